"""A continuous sky through a faulty beam, for the rows that have one. None of it is polkapix's."""

from functools import cache

import ducc0
import healpy as hp
import numpy as np

FWHM_ARCMIN, LMAX = 480.0, 64
BEAM_KINDS = ["pointing", "beam_width", "ellipticity"]
# By detector, in each template's unit. The first two sum to 0 over two detectors, and over all.
FAULTS = {
    "pointing": [(200, -120), (-200, 120), (-90, 160), (90, -160)],
    "beam_width": [1.5, -1.5, -1.0, 1.0],
    "ellipticity": [(3, 0), (-1, 2), (0, -3), (2, 2)],
    "nonlinearity": [0.05, 0.03, -0.04, 0.06],
}
# By harmonic, of cos kh and sin kh in K.
_PLATE = {1: (1e-3, 0), 2: (0.02, -0.01), 3: (0, 0), 4: (0, 0)}
_SIGMA_RAD = np.radians(FWHM_ARCMIN / 60) / np.sqrt(8 * np.log(2))


@cache
def _sky():
    """The a_lm of a CMB and of dust, before the beam. A brighter sky would bias σ at this coarse
    sampling, as docs/optics.md states."""
    rng, look = np.random.default_rng(0), np.array(hp.pix2vec(32, np.arange(12 * 32**2)))
    height = hp.Rotator(coord="EG")(look)[2]
    bright = 1.2e-4 * np.exp(-np.abs(height) / 0.15 + 0.5 * rng.standard_normal(height.size))
    dust = bright * np.array([1 + 0 * height, 0.3 * look[0], 0.3 * look[1]])
    cmb = rng.standard_normal((3, height.size)) * [[1e-4], [3e-6], [3e-6]]
    return hp.map2alm(cmb, LMAX, iter=0), hp.map2alm(dust, LMAX, iter=0)


def _smoothed(alm, variance):
    ell = np.arange(LMAX + 1)
    return np.array([hp.almxfl(each, np.exp(-ell * (ell + 1) * variance / 2)) for each in alm])


def dust_map(nside):
    """The means in NESTED pixels."""
    fine = hp.alm2map(_smoothed(_sky()[1], _SIGMA_RAD**2), 8 * nside, lmax=LMAX)
    return hp.ud_grade(fine, nside, order_out="NESTED")


def stokes(path, excess_dust, shift_arcsec, width, stretch):
    """`path` has θ, φ and the bearing. A long beam is a round one at two points along its axis."""
    (theta, phi, bearing), (cmb, dust) = (each.ravel() for each in path), _sky()
    excess, axis = np.hypot(*stretch) / 100 * _SIGMA_RAD**2, np.arctan2(*stretch[::-1]) / 2
    alm = _smoothed(cmb + (1 + excess_dust) * dust, (_SIGMA_RAD * (1 + width / 100)) ** 2 - excess)
    look = hp.ang2vec(theta, phi)
    east = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    x = np.cos(bearing)[:, None] * np.cross(east, look) + np.sin(bearing)[:, None] * east
    y, seen = np.cross(look, x), []
    for step in np.sqrt(2 * excess) * np.array([-1, 1]) if excess else [0]:
        dx, dy = np.radians(shift_arcsec / 3600) + step * np.array([np.cos(axis), np.sin(axis)])
        at = np.column_stack(hp.vec2ang(look + dx * x + dy * y))
        place = {"lmax": LMAX, "loc": at, "epsilon": 1e-7}
        parts = (alm[:1], 0), (alm[1:], 2)
        seen.append(
            np.vstack([ducc0.sht.synthesis_general(alm=a, spin=s, **place) for a, s in parts])
        )
    return np.mean(seen, axis=0).reshape(3, *path[0].shape)


def plate_signal(angle):
    return sum(c * np.cos(k * angle) + s * np.sin(k * angle) for k, (c, s) in _PLATE.items())


def true_amplitudes(name, d):
    """NaN for those that are not judged. There is no zodiacal light."""
    return FAULTS[name][d] if name in FAULTS else 0 if name == "zodiacal" else np.nan
