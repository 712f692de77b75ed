"""The simulated sky, as a beam sees it (the paper's section 5.2)."""

import healpy
import numpy as np

from polkapix.config.simulation import SkySettings
from polkapix.simulation.galaxy import galaxy_map
from polkapix.simulation.harmonics import cmb_alm
from polkapix.sphere.resample import resampled

# Coarser skies are made at the first nside and averaged, lest the thin plane ring. The Galaxy has
# no structure beyond the second.
_COARSEST_NSIDE, _FINEST_GALAXY_NSIDE = 128, 512
_LARGEST_MULTIPOLE = 3500


def model_sky(
    settings: SkySettings, frequency_ghz: float, fwhm_arcmin: float, only: str | None = None
) -> np.ndarray:
    """(3, npix): the CMB and the built-in Galaxy, or `only` one of its components.

    I, Q and U are in K_CMB; Galactic, NESTED.
    """
    assert settings.nside is not None and settings.seed is not None
    nside = max(settings.nside, _COARSEST_NSIDE)
    lmax = min(3 * nside - 1, _LARGEST_MULTIPOLE)
    alm = cmb_alm(settings.seed, lmax) * (settings.cmb and not only)
    if settings.galaxy:
        galaxy_nside = min(nside, _FINEST_GALAXY_NSIDE)
        band = 5 * galaxy_nside // 2
        maps = galaxy_map(settings.seed, frequency_ghz, galaxy_nside, only)
        for total, part in zip(alm, healpy.map2alm(maps, band, iter=1), strict=True):
            total += healpy.resize_alm(part, band, band, lmax, lmax)
    maps = healpy.alm2map(alm, nside, fwhm=np.radians(fwhm_arcmin / 60), inplace=True)
    order = healpy.nest2ring(nside, np.arange(12 * nside**2))
    return np.array([resampled(m[order], settings.nside) for m in maps], np.float32)


def chosen_stokes(iqu: np.ndarray, settings: SkySettings) -> np.ndarray:
    """(npix, 3), less what the settings leave out. A pixel that lacks any of the rest is NaN."""
    stokes = np.ascontiguousarray(iqu.T, np.float32)
    stokes[:, ~np.array([settings.intensity, settings.polarization, settings.polarization])] = 0
    stokes[~np.isfinite(stokes).all(axis=1)] = np.nan
    return stokes
