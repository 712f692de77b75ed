"""The dipole of a masked map, by generalized least squares, and its errors.

The map is averaged in large cells. These are weighted by the inverse covariance of the CMB, the
noise and the Galaxy, which lets little of the CMB's higher multipoles through the mask. That
covariance is approximate, so the errors come from the weights themselves, as a map.
"""

from functools import cache
from typing import NamedTuple

import healpy
import numpy as np
from numpy.polynomial.legendre import legval
from scipy.linalg import orth

from polkapix.errors import PolkapixError
from polkapix.simulation.harmonics import cmb_spectra
from polkapix.sphere.resample import nside_of, resampled

_CELL_NSIDE, _TRANSFORM_NSIDE = 8, 32
_ELL = np.arange(3 * _TRANSFORM_NSIDE)
# What the CMB's small scales add to the variance of a whole cell, beyond a smooth kernel's.
_CELL_ROUGHNESS_K = 6e-6
# The r.m.s. of the Galaxy's clouds over its mean at that latitude; their spectrum's slope, and the
# multipole under which it is flat. These fit the simulated Galaxy, and overstate Planck's dust.
_CLOUD_CONTRAST, _CLOUD_SLOPE, _CLOUD_MULTIPOLE = 0.7, -2.7, 12
_LARGE_SCALES = (_ELL >= 2) & (_ELL <= 8)
# Residuals have this many times their expected power in under one sky in a thousand.
_SURPRISING = 2.5
_FEWEST_CELLS = 24


class Pixels(NamedTuple):
    """A NESTED map whose pixels are kept in part. All are finite, and means over the kept part.

    share: how much of each pixel is kept.
    variance: of the noise of `value`.
    direction: (3, npix), in the frame in which the dipole is wanted.
    templates: (count, npix), each fitted with a free amplitude, as is a monopole.
    galaxy: the brightness expected of what the templates leave of the Galaxy.
    """

    share: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    direction: np.ndarray
    templates: np.ndarray
    galaxy: np.ndarray


class DipoleFit(NamedTuple):
    """vector is in K; covariances, by their source, are 3 × 3.

    excess: the residuals' power over what was expected.
    """

    vector: np.ndarray
    covariances: dict[str, np.ndarray]
    excess: float


def fit_dipole(pixels: Pixels) -> DipoleFit:
    cells = _Cells(pixels.share)
    value, direction, galaxy = map(cells.mean, (pixels.value, pixels.direction, pixels.galaxy))
    design = _design(direction, cells.mean(pixels.templates))
    noise = cells.mean(pixels.variance * cells.part)
    centre = direction / np.linalg.norm(direction, axis=0)
    angle = np.arccos(np.clip(centre.T @ centre, -1, 1))
    smoothing = np.exp(-_ELL * (_ELL + 1) * np.pi / (36 * cells.nside**2))
    covariance = _correlation(_cmb() * smoothing, angle)
    covariance += np.outer(galaxy, galaxy) * _correlation(_clouds() * smoothing, angle)
    covariance += np.diag(noise + (_CELL_ROUGHNESS_K**2 + (0.1 * galaxy) ** 2) / cells.share)
    inverse = np.linalg.inv(covariance)
    weighted = design.T @ inverse
    weights = np.linalg.solve(weighted @ design, weighted)

    of_pixel = cells.spread(weights[:3])
    covariances = {
        "noise": (weights[:3] * noise) @ weights[:3].T,
        "cmb": _through(of_pixel, pixels.share, _cmb()),
        "galaxy": _through(of_pixel * pixels.galaxy, pixels.share, _clouds()),
    }
    projector = inverse - weighted.T @ weights
    large, everywhere = _excess_power(value, projector, angle, design.shape[1])
    excess = max(large, everywhere)
    unknown = sum(covariances.values(), np.zeros((3, 3))) * (excess - 1) * (excess > _SURPRISING)
    if large > _SURPRISING:
        # Unlike the CMB, an unknown sky has a dipole of its own: continue ℓ(ℓ+1) C_ℓ to ℓ = 1.
        unknown += (large - 1) * 3 * _cmb()[2] * 3 / (4 * np.pi) * np.eye(3)
    return DipoleFit(weights[:3] @ value, covariances | {"unknown": unknown}, excess)


class _Cells:
    """The large pixels that hold any kept one. `part` is each pixel's weight in its cell's mean."""

    def __init__(self, share: np.ndarray) -> None:
        self.nside = min(nside_of(share), _CELL_NSIDE)
        grouped = share.reshape(12 * self.nside**2, -1)
        total = grouped.sum(axis=1)
        self._seen = total > 0
        self.share = total[self._seen] / grouped.shape[1]
        self.part = (grouped / np.where(self._seen, total, 1)[:, None]).ravel()

    def mean(self, values: np.ndarray) -> np.ndarray:
        shape = *values.shape[:-1], self._seen.size, self.part.size // self._seen.size
        return (values * self.part).reshape(shape).sum(axis=-1)[..., self._seen]

    def spread(self, weights: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(weights), self._seen.size))
        whole[:, self._seen] = weights
        return resampled(whole, nside_of(self.part)) * self.part


def _design(direction: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """The dipole's columns, and then independent ones that span the monopole and templates."""
    if direction.shape[1] < _FEWEST_CELLS + len(templates):
        raise PolkapixError(
            "too little of the map is solved and kept to fit a solar dipole: mask less of the sky, "
            "or use a map at nside 4 or more"
        )
    others = np.vstack([np.ones(direction.shape[1]), templates[templates.any(axis=1)]])
    others = orth(others.T / np.linalg.norm(others, axis=1), rcond=1e-6)
    apart = direction.T - others @ (others.T @ direction.T)
    if np.linalg.svd(apart, compute_uv=False)[-1] < 1e-3 * np.sqrt(len(apart)):
        raise PolkapixError(
            "on the kept pixels, the sky templates mimic the solar dipole: remove the dipole from "
            "them, or mask less of the sky"
        )
    return np.hstack([direction.T, others])


@cache
def _cmb() -> np.ndarray:
    return cmb_spectra(_ELL[-1])[0] * (_ELL >= 2)


@cache
def _clouds() -> np.ndarray:
    """Of the Galaxy over its expected brightness: a mean of order 1, and clouds."""
    power = np.hypot(_ELL, _CLOUD_MULTIPOLE) ** _CLOUD_SLOPE * (_ELL >= 1)
    power *= _CLOUD_CONTRAST**2 * 4 * np.pi / ((2 * _ELL + 1) @ power)
    return power + 4 * np.pi * (_ELL == 0)


def _correlation(spectrum: np.ndarray, angle: np.ndarray) -> np.ndarray:
    nodes = np.linspace(0, np.pi, 4096)
    table = legval(np.cos(nodes), (2 * _ELL + 1) / (4 * np.pi) * spectrum)
    return table[np.rint(angle / nodes[1]).astype(np.intp)]


def _through(weights: np.ndarray, share: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The covariance of Σ weights · sky, for an isotropic sky with this spectrum."""
    density = weights * share.size / (4 * np.pi)
    maps = healpy.reorder(resampled(density, _TRANSFORM_NSIDE), n2r=True)
    alm = healpy.map2alm(maps, _ELL[-1], iter=0, pol=False)
    ell, m = healpy.Alm.getlm(_ELL[-1])
    twice = alm * np.where(m > 0, 2, 1)
    # By Parseval's theorem, the rest of the weights' power is at scales that the transform lacks.
    finer = (density / np.where(share > 0, share, 1)) @ weights.T - (twice @ alm.conj().T).real
    values, vectors = np.linalg.eigh(finer)
    finer = (vectors * np.maximum(values, 0)) @ vectors.T
    return ((twice * spectrum[ell]) @ alm.conj().T).real + finer * spectrum[-1]


def _excess_power(
    value: np.ndarray, projector: np.ndarray, angle: np.ndarray, fitted: int
) -> tuple[float, float]:
    """Of the residuals over their expectation: at large scales, and in all modes."""
    whitened, band = projector @ value, _correlation(_cmb() * _LARGE_SCALES, angle)
    large = whitened @ band @ whitened / np.sum(projector * band)
    return float(large), float(whitened @ value / (value.size - fitted))
