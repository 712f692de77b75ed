"""The sky inside the pixels and the beam's dipole, against direct synthesis and closed forms."""

from functools import cache

import ducc0
import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.model.templates import template_of
from polkapix.model.templates.base import Known
from polkapix.model.views import RingView
from polkapix.operators.entries import sort_by_pixel
from polkapix.rings.ringset import RingSet
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB
from tests.numerics.precessing import pointing

NSIDE, LMAX, FWHM = 16, 64, np.radians(8.0)
SIGMA, STEP = FWHM / np.sqrt(8 * np.log(2)), 1e-3
TIME = (np.arange(6)[:, None] * 5e6 + np.arange(0, 3000, 0.5)).ravel()
THETA, PHI, PSI = pointing(TIME, 200.0, 870.0)
Z = hp.ang2vec(THETA, PHI)
_EAST = np.column_stack([-np.sin(PHI), np.cos(PHI), 0 * PHI])
X = np.cos(PSI)[:, None] * np.cross(_EAST, Z) + np.sin(PSI)[:, None] * _EAST
Y = np.cross(Z, X)
_ELL, _M = hp.Alm.getlm(LMAX)
_DRAWS = np.random.default_rng(0).standard_normal((2, _ELL.size))
ALM = 1e-4 * (_DRAWS[0] + 1j * _DRAWS[1] * (_M > 0)) * hp.gauss_beam(FWHM, LMAX)[_ELL] / (_ELL + 1)
MEANS = hp.ud_grade(hp.alm2map(ALM, 16 * NSIDE), NSIDE, order_out="NESTED")


@cache
def seen(x=0, y=0):
    """So many steps along the beam's axes."""
    at = np.column_stack(hp.vec2ang(Z + STEP * (x * X + y * Y)))
    return ducc0.sht.synthesis_general(alm=ALM[None], spin=0, lmax=LMAX, loc=at, epsilon=1e-12)[0]


def rings_of(signal, nside=NSIDE, velocity=None, **stated):
    ring = (TIME // 5e6).astype(int)
    timeline = polkapix.Timeline(TIME, ring, signal, THETA, PHI, PSI, "galactic", velocity=velocity)
    detector = polkapix.Detector("d", angle_deg=0, **stated)
    return polkapix.make_rings(timeline, detector, nside, cut_spikes=False, subpixel=True)


def true_columns(kind):
    xx, yy = (seen(*a) + seen(*b) - 2 * seen() for a, b in (((1, 0), (-1, 0)), ((0, 1), (0, -1))))
    xy = (seen(1, 1) + seen(-1, -1) - seen(1, -1) - seen(-1, 1)) / 4
    slopes = np.array([seen(1, 0) - seen(-1, 0), seen(0, 1) - seen(0, -1)]) / (2 * STEP)
    return {
        "subpixel": [seen() - MEANS[hp.ang2pix(NSIDE, THETA, PHI, nest=True)]],
        "pointing": slopes * np.radians(1 / 3600),
        "beam_width": [(xx + yy) * (SIGMA / STEP) ** 2 / 100],
        "ellipticity": np.array([xx - yy, 2 * xy]) * (SIGMA / STEP) ** 2 / 200,
    }[kind]


@pytest.mark.parametrize("nside", [NSIDE, 4 * NSIDE])
@pytest.mark.parametrize(
    ("kind", "allowed"),
    [("subpixel", 0.1), ("pointing", 0.1), ("beam_width", 0.25), ("ellipticity", 0.25)],
)
def test_columns_from_the_pixels_means_are_the_skys_own(kind, allowed, nside):
    settings = {"kind": kind, "fwhm_arcmin": [np.degrees(FWHM) * 60], "map_nside": NSIDE}
    template, rings = template_of(settings), RingSet.of([rings_of(seen(), nside)])
    sky, nothing = np.array([MEANS, 0 * MEANS, 0 * MEANS]), np.empty(0)
    learnt = template.learn(sort_by_pixel(rings, NSIDE), sky, Known(nothing, nothing, None))
    columns = template.columns(rings.ring_list, sky, learnt)
    for part, truth in enumerate(true_columns(kind)):
        own = rings_of(truth, nside)
        view = RingView(own, np.arange(len(own)))
        wanted = view.signal + own.table["level"][view.ring_row]
        assert np.std(columns(view)[part] - wanted) < allowed * wanted.std()


def test_the_dipole_comes_through_the_beams_moments():
    first, velocity = np.array([7e-3, -4e-3, 1.006]), np.array([10.0, -20.0, 18.0])
    pencil, beam = (
        rings_of(seen(), velocity=velocity, **stated).entries
        for stated in ({}, {"beam_moments": {"first": first}})
    )
    sun = 369.816 * hp.ang2vec(264.021, 48.253, lonlat=True)
    excess = (first[0] * X + first[1] * Y + (first[2] - 1) * Z) @ (sun + velocity)
    own = rings_of(excess * T_CMB / SPEED_OF_LIGHT_KM_S, velocity=velocity)
    wanted = own.entries.signal + np.repeat(own.table["level"], np.diff(own.bounds))
    found = beam.solar + beam.moving - pencil.solar - pencil.moving
    assert found == pytest.approx(wanted, abs=2e-3 * wanted.std())
