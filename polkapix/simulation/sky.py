"""The simulated sky, as a beam sees it (the paper's section 5.2)."""

from typing import Any

import healpy
import numpy as np

from polkapix.config.simulation import LARGEST_MULTIPOLE, SkySettings, beam_sigma
from polkapix.simulation.continuous import pixel_means, spline_grid
from polkapix.simulation.galaxy import galaxy_map
from polkapix.simulation.harmonics import cmb_alm
from polkapix.sphere.frames import rotation
from polkapix.sphere.resample import nside_of, resampled

# Coarser skies are made at the first nside and averaged, lest the thin plane ring. The Galaxy has
# no structure beyond the second.
_COARSEST_NSIDE, _FINEST_GALAXY_NSIDE = 128, 512
# The multipoles that the pixels of a map fix well, per unit of its nside.
_BAND = 2.5


def model_sky(
    settings: SkySettings, frequency_ghz: float, fwhm_arcmin: float, only: str | None = None
) -> np.ndarray:
    """(3, npix): the CMB and the built-in Galaxy, or `only` one of its components.

    I, Q and U are in K_CMB; Galactic, NESTED.
    """
    assert settings.nside is not None
    nside = max(settings.nside, _COARSEST_NSIDE)
    alm = model_alm(settings, frequency_ghz, min(3 * nside - 1, LARGEST_MULTIPOLE), only)
    maps = healpy.alm2map(alm, nside, fwhm=np.radians(fwhm_arcmin / 60), inplace=True)
    order = healpy.nest2ring(nside, np.arange(12 * nside**2))
    return np.array([resampled(m[order], settings.nside) for m in maps], np.float32)


def model_alm(
    settings: SkySettings, frequency_ghz: float, lmax: int, only: str | None
) -> np.ndarray:
    """T, E and B of that sky, before any beam."""
    assert settings.seed is not None
    alm = cmb_alm(settings.seed, lmax) * (settings.cmb and not only)
    if settings.galaxy:
        nside = _COARSEST_NSIDE
        while 3 * nside <= lmax and nside < _FINEST_GALAXY_NSIDE:
            nside *= 2
        band = int(_BAND * nside)
        maps = galaxy_map(settings.seed, frequency_ghz, nside, only)
        for total, part in zip(alm, healpy.map2alm(maps, band, iter=1), strict=True):
            total += healpy.resize_alm(part, band, band, lmax, lmax)
    return alm


def map_alm(iqu: np.ndarray, source: str, target: str, lmax: int) -> np.ndarray:
    """Of a whole NESTED map, whose values are those at its pixels' centres, in another frame."""
    import ducc0

    band = min(int(_BAND * nside_of(iqu)), lmax)
    alm = healpy.map2alm(healpy.reorder(iqu, n2r=True), band, iter=3)
    if source != target:
        from scipy.spatial.transform import Rotation

        angles = Rotation.from_matrix(rotation(source, target)).as_euler("zyz")
        alm = [ducc0.sht.rotate_alm(part, band, *angles) for part in alm]
    return np.array([healpy.resize_alm(part, band, band, lmax, lmax) for part in alm])


def smoothed(alm: np.ndarray, variance: float) -> np.ndarray:
    """Through a round Gaussian beam. A negative variance takes one out."""
    ell = np.arange(healpy.Alm.getlmax(alm.shape[1]) + 1)
    windows = (np.exp(-variance / 2 * (ell * (ell + 1) - spin**2)) for spin in (0, 2, 2))
    return np.array([healpy.almxfl(*pair) for pair in zip(alm, windows, strict=True)])


def continuous_sky(
    alm: np.ndarray, settings: SkySettings, nside: int, fwhm_arcmin: float, narrowest: float
) -> dict[str, Any]:
    """The fields of a `Sky` but its frame, from harmonics that hold the stated beam.

    narrowest: the grid's beam over the stated one.
    """
    lmax, sigma = healpy.Alm.getlmax(alm.shape[1]), beam_sigma(fwhm_arcmin)
    alm[~np.array([settings.intensity, settings.polarization, settings.polarization])] = 0
    grid = spline_grid(alm, lmax)
    stokes = pixel_means(grid, lmax, nside)
    if narrowest < 1:
        del grid
        grid = spline_grid(smoothed(alm, sigma**2 * (narrowest**2 - 1)), lmax)
    return {"stokes": stokes, "grid": grid, "lmax": lmax, "beams": [sigma, narrowest * sigma]}


def chosen_stokes(iqu: np.ndarray, settings: SkySettings) -> np.ndarray:
    """(npix, 3), less what the settings leave out. A pixel that lacks any of the rest is NaN."""
    stokes = np.ascontiguousarray(iqu.T, np.float32)
    stokes[:, ~np.array([settings.intensity, settings.polarization, settings.polarization])] = 0
    stokes[~np.isfinite(stokes).all(axis=1)] = np.nan
    return stokes
