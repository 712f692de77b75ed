"""The map of the moment, which some templates are made from."""

from dataclasses import dataclass

import numpy as np

from polkapix.model.stokes import MAX_CONDITION
from polkapix.sphere.pixels import pixel_count
from polkapix.sphere.resample import nside_of, resampled

# Noise in a regressor shrinks the fitted amplitude, and its error, by about its share.
_MOST_NOISE_SHARE = 0.05


@dataclass(frozen=True)
class CurrentSky:
    """NESTED, in K, and 0 where unknown.

    iqu: with no mask, since a masked source still lags into the pixels beside it.
    smooth_qu: Q and U of the pixels that the mask keeps, at the finest nside at which they are
        well above their noise; None if there is no such nside.
    weight: in rows, each pixel's inverse variance: in I, and in Q and U if it has its own.
    """

    iqu: np.ndarray
    smooth_qu: np.ndarray | None
    weight: np.ndarray


def current_sky(
    moments: np.ndarray,
    polarization_nside: int | None,
    mask: np.ndarray | None = None,
    smooth_nside: int | None = None,
) -> CurrentSky:
    """From the `pixel_moments` of the entries' values less all other terms, which it overwrites.

    `smooth_nside` overrides that choice.
    """
    (mean_q, mean_u, mean), by_patch = moments[:, :3].T, moments[:, 3:]
    weight = by_patch[None, :, 0].astype(np.float32)
    if polarization_nside is None:
        return CurrentSky(np.array([mean, 0 * mean, 0 * mean], np.float32), None, weight)
    q, u = resampled(_fitted_qu(_merged(by_patch, polarization_nside)), nside_of(mean))
    iqu = np.array([mean - mean_q * q - mean_u * u, q, u], np.float32)
    if polarization_nside == nside_of(mean):
        _, qq, qu, uu = by_patch[:, :4].T
        own = np.divide(2 * (qq * uu - qu * qu), qq + uu, out=0 * qq, where=q != 0)
        weight = np.array([weight[0], own, own], np.float32)
    if mask is not None:
        by_patch[~mask] = 0
    nside = smooth_nside or polarization_nside
    while nside:
        qu = _fitted_qu(by_patch := _merged(by_patch, nside))
        power, of_noise = np.sum(qu * by_patch[:, 4:].T), np.count_nonzero(qu)
        if smooth_nside or 0 < of_noise < _MOST_NOISE_SHARE * power:
            return CurrentSky(iqu, qu.astype(np.float32), weight)
        nside //= 2
    return CurrentSky(iqu, None, weight)


def _merged(sums: np.ndarray, nside: int) -> np.ndarray:
    same = len(sums) == pixel_count(nside)
    return sums if same else sums.reshape(pixel_count(nside), -1, sums.shape[1]).sum(axis=1)


def _fitted_qu(sums: np.ndarray) -> np.ndarray:
    weight, qq, qu, uu, qy, uy = sums.T
    determinant = qq * uu - qu * qu
    solved = (determinant * MAX_CONDITION > weight * (qq + uu)) & (qq > 0)
    fitted = np.array([uu * qy - qu * uy, qq * uy - qu * qy])
    return np.divide(fitted, determinant, out=np.zeros_like(fitted), where=solved)
