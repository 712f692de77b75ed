"""Angular power spectra of maps that hold noise and residuals."""

import healpy
import numpy as np

from polkapix.solve.maps import UNSEEN, SkyMap

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")


def residual_map(sky: SkyMap, reference: np.ndarray) -> SkyMap:
    """The map less a (3, npix) reference, and less the arbitrary mean of I."""
    known = sky.solved & (reference > UNSEEN / 2)
    iqu = np.where(known, sky.iqu - reference, UNSEEN)
    if known[0].any():
        iqu[0, known[0]] -= iqu[0, known[0]].mean()
    return SkyMap(sky.nside, sky.frame, iqu, sky.hits, sky.covariance)


def power_spectra(sky: SkyMap, lmax: int | None = None) -> np.ndarray:
    """C_ℓ in K², in the order of SPECTRA, up to 2 nside.

    Unsolved pixels count as 0 and the sky fraction is divided out, which suits smooth spectra.
    """
    solved, order = sky.solved, healpy.ring2nest(sky.nside, np.arange(sky.hits.size))
    maps = np.where(solved, sky.iqu, 0)[:, order]
    lmax = max(min(lmax or 2 * sky.nside, 2 * sky.nside), 2)
    spectra = healpy.anafast(maps, lmax=lmax, iter=0)[[0, 1, 2, 3, 5, 4]]
    fraction = solved.mean(axis=1)[[0, 1, 1, 1, 1, 1], None]
    return np.divide(spectra, fraction, out=np.full_like(spectra, np.nan), where=fraction > 0)


def mean_variance(sky: SkyMap) -> np.ndarray:
    """Of a solved pixel's I, Q and U under white noise, in K²."""
    pairs = zip(sky.variance, sky.solved, strict=True)
    return np.array([values[solved].mean() if solved.any() else np.nan for values, solved in pairs])


def white_levels(sky: SkyMap) -> np.ndarray:
    """The C_ℓ of the map's white noise in TT, EE and BB."""
    i, q, u = mean_variance(sky)
    return np.array([i, (q + u) / 2, (q + u) / 2]) * 4 * np.pi / sky.hits.size
