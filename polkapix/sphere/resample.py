"""NESTED maps at another resolution or in another frame."""

import math

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.frames import rotation


def nside_of(values: np.ndarray, what: str = "a map") -> int:
    npix = values.shape[-1] if values.ndim else 0
    nside = math.isqrt(npix // 12)
    if not nside or nside & (nside - 1) or 12 * nside**2 != npix:
        raise PolkapixError(f"{what} must be a whole HEALPix map, but it has {npix} pixels")
    return nside


def resampled(values: np.ndarray, nside: int) -> np.ndarray:
    """Average or repeat the pixels along the last axis."""
    npix, given = 12 * nside**2, values.shape[-1]
    if given <= npix:
        return values if given == npix else np.repeat(values, npix // given, axis=-1)
    return values.reshape(*values.shape[:-1], npix, -1).mean(axis=-1, dtype=float)


def reframed(values: np.ndarray, source: str, target: str, nside: int) -> np.ndarray:
    """A scalar map at `nside` in another frame, averaging four points in each pixel."""
    if source == target:
        return resampled(values, nside)
    import healpy

    given = min(nside_of(values), 2 * nside)
    values, result = resampled(values, given), np.empty((*values.shape[:-1], 12 * nside**2))
    step = min(12 * nside**2, 3 << 16)
    for first in range(0, result.shape[-1], step):
        points = healpy.pix2vec(2 * nside, np.arange(4 * first, 4 * (first + step)), nest=True)
        found = values[..., healpy.vec2pix(given, *rotation(target, source) @ points, nest=True)]
        result[..., first : first + step] = found.reshape(*values.shape[:-1], step, 4).mean(-1)
    return result


def reframed_stokes(iqu: np.ndarray, source: str, target: str, nside: int) -> np.ndarray:
    """As `reframed`, for I, Q and U in the COSMO convention: Q and U turn with the meridians."""
    if source == target:
        return resampled(iqu, nside)
    import healpy

    given, back = min(nside_of(iqu), 2 * nside), rotation(target, source)
    iqu, result = resampled(iqu, given), np.empty((3, 12 * nside**2))
    step = min(12 * nside**2, 3 << 16)
    for first in range(0, result.shape[1], step):
        points = healpy.pix2vec(2 * nside, np.arange(4 * first, 4 * (first + step)), nest=True)
        i, q, u = iqu[:, healpy.vec2pix(given, *back @ points, nest=True)]
        # The source's south is at this angle from the target's south, towards its east.
        (x, y, z), pole = points, back[2]
        turn = pole[2] - z * (pole @ points) - 1j * (x * pole[1] - y * pole[0])
        turned = (q + 1j * u) * np.exp(2j * np.angle(turn))
        found = np.array([i, turned.real, turned.imag])
        result[:, first : first + step] = found.reshape(3, step, 4).mean(-1)
    return result


def gradient_size(values: np.ndarray) -> np.ndarray:
    """Each pixel's r.m.s. difference from its neighbours."""
    import healpy

    neighbours = healpy.get_all_neighbours(nside_of(values), np.arange(values.size), nest=True)
    squares, count = np.zeros(values.size), np.zeros(values.size)
    for neighbour in neighbours:
        difference = np.where(neighbour >= 0, values[neighbour] - values, np.nan)
        squares, count = squares + np.nan_to_num(difference) ** 2, count + np.isfinite(difference)
    return np.sqrt(np.divide(squares, count, out=np.full(values.size, np.nan), where=count > 0))
