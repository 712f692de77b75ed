"""The map of the moment, which some templates are made from."""

from dataclasses import dataclass

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import over_ranges
from polkapix.solve.sky_fit import span
from polkapix.solve.sky_model import SkyModel
from polkapix.solve.stokes import MAX_CONDITION
from polkapix.sphere.pixels import pixel_count
from polkapix.sphere.resample import resampled

# Noise in a regressor shrinks the fitted amplitude, and its error, by about its share.
_MOST_NOISE_SHARE = 0.05


@dataclass(frozen=True)
class CurrentSky:
    """NESTED, in K, and 0 where unknown.

    iqu: with no mask, since a masked source still lags into the pixels beside it.
    smooth_qu: Q and U of the pixels that the mask keeps, at the finest nside at which they are
        well above their noise; None if there is no such nside.
    """

    iqu: np.ndarray
    smooth_qu: np.ndarray | None


def current_sky(
    sky: SkyModel, weight: np.ndarray, values: np.ndarray, smooth_nside: int | None = None
) -> CurrentSky:
    """From the entries' values less all other terms. `smooth_nside` overrides that choice."""
    entries = sky.entries
    sums = np.zeros((pixel_count(entries.nside), 9))
    inputs = entries.geometry, entries.pixels, entries.start, weight, values, sums
    over_ranges(lambda a, b: _sum_pixels(*inputs, a, b), entries.pixels.size)
    (mean_q, mean_u, mean), by_patch = sums[:, :3].T, sums[:, 3:]
    if not sky.polarized:
        return CurrentSky(np.array([mean, 0 * mean, 0 * mean], np.float32), None)
    assert sky.polarization_nside is not None
    q, u = resampled(_fitted_qu(_merged(by_patch, sky.polarization_nside)), entries.nside)
    iqu = np.array([mean - mean_q * q - mean_u * u, q, u], np.float32)
    if sky.mask is not None:
        by_patch[~sky.mask] = 0
    nside = smooth_nside or sky.polarization_nside
    while nside:
        qu = _fitted_qu(by_patch := _merged(by_patch, nside))
        power, of_noise = np.sum(qu * by_patch[:, 4:].T), np.count_nonzero(qu)
        if smooth_nside or 0 < of_noise < _MOST_NOISE_SHARE * power:
            return CurrentSky(iqu, qu.astype(np.float32))
        nside //= 2
    return CurrentSky(iqu, None)


def _merged(sums: np.ndarray, nside: int) -> np.ndarray:
    same = len(sums) == pixel_count(nside)
    return sums if same else sums.reshape(pixel_count(nside), -1, sums.shape[1]).sum(axis=1)


def _fitted_qu(sums: np.ndarray) -> np.ndarray:
    weight, qq, qu, uu, qy, uy = sums.T
    determinant = qq * uu - qu * qu
    solved = (determinant * MAX_CONDITION > weight * (qq + uu)) & (qq > 0)
    fitted = np.array([uu * qy - qu * uy, qq * uy - qu * qy])
    return np.divide(fitted, determinant, out=np.zeros_like(fitted), where=solved)


@kernel
def _sum_pixels(
    geometry: np.ndarray,
    pixels: np.ndarray,
    start: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    first: int,
    last: int,
) -> None:
    """The means of q, u and y; then Σw, and the sums of qq, qu, uu, qy and uy about the means."""
    for p in range(first, last):
        w = wq = wu = wy = qq = qu = uu = qy = uy = 0.0
        for e in span(start, p):
            entry, y = geometry[e], values[e]
            own, per_hit = weight[entry.segment], 1.0 / entry.hits
            q, u = own * entry.hits_q, own * entry.hits_u
            w, wq, wu, wy = w + own * entry.hits, wq + q, wu + u, wy + own * entry.hits * y
            qq, qu = qq + q * entry.hits_q * per_hit, qu + q * entry.hits_u * per_hit
            uu, qy, uy = uu + u * entry.hits_u * per_hit, qy + q * y, uy + u * y
        if w > 0:
            q, u, y, row = wq / w, wu / w, wy / w, sums[pixels[p]]
            row[0], row[1], row[2], row[3] = q, u, y, w
            row[4], row[5], row[6] = qq - wq * q, qu - wq * u, uu - wu * u
            row[7], row[8] = qy - wq * y, uy - wu * y
