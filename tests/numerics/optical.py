"""A small precessing year behind a plate, with the effects that have templates of their own."""

from functools import cache

import healpy as hp
import numpy as np

import polkapix
from polkapix.sphere.zodiacal import reference_levels, zodiacal_light
from tests.numerics.precessing import pointing
from tests.numerics.toy import SOLAR, doppler

NSIDE, STRETCHES, SAMPLES, SIGMA = 4, 24, 900, 2e-6
GAINS, BENDS = np.array([1.04, 0.97, 2.0]), np.array([0.05, -0.02, 0.03])
# By harmonic, of cos kh and sin kh, in K.
PLATE = {1: (1e-3, -2e-4), 2: (0.06, 0.08), 4: (4e-5, -3e-5)}
DAY_S, YEAR_S = 86400.0, 365.25 * 86400
# The Earth passes the longitude 0 so long after J2000.
EQUINOX_S = 265 * DAY_S
TIME = (np.linspace(0, YEAR_S, STRETCHES, endpoint=False)[:, None] + np.arange(SAMPLES)).ravel()
RING = np.repeat(np.arange(STRETCHES), SAMPLES)
THETA, PHI, SCAN = pointing(TIME, 200.0, 870.0)
SIGHT, ANGLE = hp.ang2vec(THETA, PHI), 0.618 * TIME % (2 * np.pi)
VELOCITY = 29.8 * np.column_stack(
    [-np.sin(2 * np.pi * TIME / YEAR_S), np.cos(2 * np.pi * TIME / YEAR_S), 0 * TIME]
)
SKY = np.random.default_rng(0).standard_normal((3, 12 * NSIDE**2)) * [[2e-6], [1e-6], [1e-6]]
LEVEL = 0.02 * np.sin(2 * np.pi * TIME[::SAMPLES] / (500 * DAY_S) + 1)[RING]


@cache
def zodiacal(frequency_ghz=217.0):
    """At the pixels' centres, with the levels that the template should find."""
    pixel = hp.ang2pix(NSIDE, THETA, PHI, nest=True).reshape(STRETCHES, -1)
    centres, values = np.transpose(hp.pix2vec(NSIDE, np.arange(SKY.shape[1]), nest=True)), []
    for start, own in zip(TIME[::SAMPLES], pixel, strict=True):
        values.append(zodiacal_light(EQUINOX_S + start, centres, frequency_ghz)[own])
    levels = reference_levels(frequency_ghz)
    return np.concatenate(values), np.array([levels["cloud"], levels["bands"]])


def timelines(effects=(), seed=0, origin_s=EQUINOX_S, velocity=VELOCITY, spoil=None):
    random = np.random.default_rng(seed)
    i, q, u = SKY[:, hp.ang2pix(NSIDE, THETA, PHI, nest=True)]
    common = i + doppler(SIGHT, hp.Rotator(coord="GE").mat @ SOLAR + VELOCITY) + LEVEL
    if "zodiacal" in effects:
        common += zodiacal()[0]
    if "plate" in effects:
        common += sum(c * np.cos(k * ANGLE) + s * np.sin(k * ANGLE) for k, (c, s) in PLATE.items())
    made = []
    for d, gain in enumerate(GAINS):
        twice = 2 * (SCAN + d + 2 * ANGLE)
        seen = common + q * np.cos(twice) + u * np.sin(twice)
        seen += SIGMA * random.standard_normal(TIME.size)
        signal = gain * (seen + BENDS[d] * seen**2 * ("nonlinearity" in effects))
        if spoil:
            spoil(d, signal)
        samples = origin_s + TIME, RING, signal, THETA, PHI, SCAN + d, "ecliptic"
        made.append(polkapix.Timeline(*samples, velocity=velocity, hwp_angle=ANGLE))
    return made


def rings_of(made, **options):
    detectors = [polkapix.Detector(f"d{d}") for d in range(len(made))]
    return polkapix.make_rings(made, detectors, NSIDE, **options)
