"""Angular power spectra of maps that hold noise and residuals."""

from functools import lru_cache

import ducc0
import healpy
import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import thread_count
from polkapix.products.maps import UNSEEN, SkyMap

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
NULL_LMAX = 1024


def residual_map(sky: SkyMap, reference: np.ndarray) -> SkyMap:
    """The map less a (3, npix) reference, and less the arbitrary mean of I."""
    iqu = np.where(sky.solved & (reference > UNSEEN / 2), sky.iqu - reference, UNSEEN)
    return less_mean(SkyMap(sky.nside, sky.frame, iqu, sky.hits, sky.covariance))


def less_mean(sky: SkyMap) -> SkyMap:
    """Of I, in place."""
    if (known := sky.iqu[0] != UNSEEN).any():
        np.subtract(sky.iqu[0], sky.iqu[0][known].mean(), out=sky.iqu[0], where=known)
    return sky


def power_spectra(sky: SkyMap, lmax: int | None = None) -> np.ndarray:
    """C_ℓ in K², in the order of SPECTRA, up to 2 nside.

    Unsolved pixels count as 0 and the sky fraction is divided out, which suits smooth spectra.
    """
    spectra = healpy.alm2cl(harmonics_of(sky, largest_multipole(sky.nside, lmax)))
    fraction = sky.solved.mean(axis=1)[[0, 1, 1, 1, 1, 1], None]
    return spectra[[0, 1, 2, 3, 5, 4]] / np.where(fraction > 0, fraction, np.nan)


def largest_multipole(nside: int, limit: int | None = None) -> int:
    return max(min(limit or 2 * nside, 2 * nside), 2)


@lru_cache(2)
def _ring_order(nside: int) -> np.ndarray:
    return healpy.ring2nest(nside, np.arange(12 * nside**2)).astype(np.uint32)


@kernel
def _in_ring_order(iqu: np.ndarray, order: np.ndarray, maps: np.ndarray) -> None:
    """With 0 where unsolved."""
    for k in range(3):
        for p in range(order.size):
            value = iqu[k, order[p]]
            maps[k, p] = value if value != UNSEEN else 0.0


def harmonics_of(sky: SkyMap, lmax: int) -> np.ndarray:
    """T, E and B, with no iteration. ducc0 gives what healpy does, a few times faster."""
    maps = np.empty(sky.iqu.shape)
    _in_ring_order(sky.iqu, _ring_order(sky.nside), maps)
    layout = ducc0.healpix.Healpix_Base(sky.nside, "RING").sht_info()
    alm = [
        ducc0.sht.adjoint_synthesis(map=part, spin=s, lmax=lmax, nthreads=thread_count(), **layout)
        for part, s in ((maps[:1], 0), (maps[1:], 2))
    ]
    return np.concatenate(alm) * (4 * np.pi / len(maps[0]))


def nested_maps(alm: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """I, Q and U of T, E and B, in single precision."""
    nested = np.empty((3, 12 * nside**2), np.float32)
    layout = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    i, qu = (
        ducc0.sht.synthesis(alm=part, spin=s, lmax=lmax, nthreads=thread_count(), **layout)
        for part, s in ((alm[:1], 0), (alm[1:], 2))
    )
    for row, values in zip(nested, (*i, *qu), strict=True):
        row[_ring_order(nside)] = values
    return nested


def mean_variance(sky: SkyMap) -> np.ndarray:
    """Of a solved pixel's I, Q and U under white noise, in K²."""
    pairs = zip(sky.variance, sky.solved, strict=True)
    return np.array([values[solved].mean() if solved.any() else np.nan for values, solved in pairs])


def white_levels(sky: SkyMap) -> np.ndarray:
    """The C_ℓ of the map's white noise in TT, EE and BB."""
    i, q, u = mean_variance(sky)
    return np.array([i, (q + u) / 2, (q + u) / 2]) * 4 * np.pi / sky.hits.size
