"""The map of the moment, which some templates are made from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polkapix.model.stokes import MAX_CONDITION
from polkapix.sphere.pixels import pixel_count
from polkapix.sphere.resample import nside_of, resampled

# Noise in a regressor shrinks the fitted amplitude, and its error, by about its share.
_MOST_NOISE_SHARE = 0.05
_LEAST_WEIGHT = 0.1


class NoisySky(NamedTuple):
    """Rows of I, and of Q and U if each pixel has its own; and their inverse variances.

    Q and U are shrunk where few angles fix them. Otherwise the errors of what is made from this
    map would come back into it, larger.
    """

    stokes: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class CurrentSky:
    """NESTED, in K, and 0 where unknown.

    iqu: with no mask, since a masked source still lags into the pixels beside it.
    smooth_qu: Q and U of the pixels that the mask keeps, at the finest nside at which they are
        well above their noise; None if there is no such nside.
    noisy: for rings with subpixel; else None.
    """

    iqu: np.ndarray
    smooth_qu: np.ndarray | None
    noisy: NoisySky | None = None


def current_sky(
    moments: np.ndarray,
    polarization_nside: int | None,
    mask: np.ndarray | None = None,
    smooth_nside: int | None = None,
    with_noise: bool = False,
) -> CurrentSky:
    """From the `pixel_moments` of the entries' values less all other terms, which it overwrites.

    `smooth_nside` overrides that choice.
    """
    noisy = _noisy(moments, polarization_nside) if with_noise else None
    iqu, by_patch = _stokes(moments, polarization_nside), moments[:, 3:]
    if mask is not None:
        by_patch[~mask] = 0
    nside = polarization_nside and (smooth_nside or polarization_nside)
    while nside:
        qu = _fitted_qu(by_patch := _merged(by_patch, nside))
        power, of_noise = np.sum(qu * by_patch[:, 4:].T), np.count_nonzero(qu)
        if smooth_nside or 0 < of_noise < _MOST_NOISE_SHARE * power:
            return CurrentSky(iqu, qu.astype(np.float32), noisy)
        nside //= 2
    return CurrentSky(iqu, None, noisy)


def _stokes(moments: np.ndarray, polarization_nside: int | None, floor: float = 0) -> np.ndarray:
    (mean_q, mean_u, mean), by_patch = moments[:, :3].T, moments[:, 3:]
    if polarization_nside is None:
        return np.array([mean, 0 * mean, 0 * mean], np.float32)
    q, u = resampled(_fitted_qu(_merged(by_patch, polarization_nside), floor), nside_of(mean))
    return np.array([mean - mean_q * q - mean_u * u, q, u], np.float32)


def _noisy(moments: np.ndarray, polarization_nside: int | None) -> NoisySky:
    iqu, (weight, qq, qu, uu) = (
        _stokes(moments, polarization_nside, _LEAST_WEIGHT),
        moments[:, 3:7].T,
    )
    if polarization_nside != nside_of(weight):
        return NoisySky(iqu[:1], weight[None].astype(np.float32))
    own = np.divide(2 * (qq * uu - qu * qu), qq + uu, out=0 * qq, where=iqu[1] != 0).clip(0)
    return NoisySky(iqu, np.array([weight, own, own], np.float32))


def _merged(sums: np.ndarray, nside: int) -> np.ndarray:
    same = len(sums) == pixel_count(nside)
    return sums if same else sums.reshape(pixel_count(nside), -1, sums.shape[1]).sum(axis=1)


def _fitted_qu(sums: np.ndarray, floor: float = 0) -> np.ndarray:
    """`floor` is the least that a combination of Q and U counts for, as a share of I's weight."""
    weight, qq, qu, uu, qy, uy = sums.T
    if floor:
        added = (floor * weight - (qq + uu) / 2 + np.hypot((qq - uu) / 2, qu)).clip(0)
        qq, uu = qq + added, uu + added
    determinant = qq * uu - qu * qu
    solved = (determinant * MAX_CONDITION > weight * (qq + uu)) & (qq > 0)
    fitted = np.array([uu * qy - qu * uy, qq * uy - qu * qy])
    return np.divide(fitted, determinant, out=np.zeros_like(fitted), where=solved)
