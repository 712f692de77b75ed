"""A spinning, precessing scan with 1/f noise, in a few lines that share nothing with polkapix."""

import healpy as hp
import numpy as np

import polkapix
from tests.numerics.toy import SOLAR, doppler

YEAR_S, SIGMA = 365.25 * 86400, 1e-5
ANGLES = np.radians([0, 90, 45, 135])
NOISE = {"alpha": 1.0, "f_knee": 0.03, "f_min": 1e-5, "form": "additive"}


def turned(vectors, axis, angle):
    a, b = (axis + 1) % 3, (axis + 2) % 3
    out = vectors.copy()
    out[..., a] = np.cos(angle) * vectors[..., a] - np.sin(angle) * vectors[..., b]
    out[..., b] = np.sin(angle) * vectors[..., a] + np.cos(angle) * vectors[..., b]
    return out


def pointing(time, spin_s=600.0, precession_s=5770.0):
    """θ, φ and the scan's ψ."""
    pair = np.broadcast_to(np.array([[[1.0, 0, 0]], [[0, 1.0, 0]]]), (2, time.size, 3))
    for axis, angle in (
        (1, np.radians(50)),
        (0, 2 * np.pi * time / spin_s),
        (1, np.radians(45)),
        (0, 2 * np.pi * time / precession_s),
        (2, 2 * np.pi * time / YEAR_S),
    ):
        pair = turned(pair, axis, angle)
    (x, y, z), (px, py, pz) = pair.transpose(0, 2, 1)
    return np.arccos(z), np.arctan2(y, x), np.arctan2(x * py - y * px, -pz)


def noise(random, size, alpha, f_knee, f_min, form):
    """At 1 Hz."""
    f = np.fft.rfftfreq(4 * size)
    power = (f**alpha + f_knee**alpha) / (f**alpha + f_min**alpha)
    return np.fft.irfft(np.fft.rfft(random.standard_normal(4 * size)) * np.sqrt(power))[:size]


def observe(
    seed=0, stretches=36, samples=6000, nside=8, plate=False, loudness=1.0, gains=None, jump=0.0
):
    """Each detector's timeline, and the sky. With `gains`, the signal holds a dipole."""
    random = np.random.default_rng(seed)
    sky = random.standard_normal((3, 12 * nside**2)) * [[5e-5], [2e-6], [2e-6]]
    starts = np.arange(stretches) * (365 // stretches) * 86400.0 + 1001
    time = (starts[:, None] + np.arange(samples)).ravel()
    theta, phi, psi = pointing(time)
    i, q, u = sky[:, hp.ang2pix(nside, theta, phi, nest=True)]
    velocity, year = None, 2 * np.pi * time / YEAR_S
    if gains is not None:
        velocity = 30 * np.column_stack([-np.sin(year), np.cos(year), 0 * year])
        solar = hp.Rotator(coord="GE").mat @ SOLAR
        i = i + doppler(hp.ang2vec(theta, phi), solar + velocity)
    made = []
    for angle, gain in zip(ANGLES, np.ones(4) if gains is None else gains, strict=True):
        own = psi + angle + plate * (2 * 0.618 * time % np.pi)
        signal = i + q * np.cos(2 * own) + u * np.sin(2 * own)
        drifts = np.concatenate([noise(random, samples, **NOISE) for _ in starts])
        signal += loudness * SIGMA * drifts
        signal += jump * np.repeat(random.standard_normal(stretches), samples)
        angles = {"theta": theta, "phi": phi, "psi": own, "frame": "ecliptic"}
        made.append(polkapix.Timeline(time=time, signal=gain * signal, velocity=velocity, **angles))
    return made, sky


def rings_of(made, nside=8, sigma=SIGMA, baseline_s=4, cut=True):
    detectors = [polkapix.Detector(f"d{d}", 1.0, sigma, 1.0) for d in range(len(made))]
    return polkapix.make_rings(made, detectors, nside, baseline_s=baseline_s, cut_spikes=cut)


def miss(sky, truth):
    """The map less the truth and its mean intensity, in the pixels that are solved."""
    left = (sky.iqu - truth)[:, sky.solved.all(axis=0)]
    left[0] -= left[0].mean()
    return left
