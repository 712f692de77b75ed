"""The sky that a `sky` task's settings describe."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polkapix.config.inputs import MapFile
from polkapix.config.simulation import SkySettings, beam_sigma
from polkapix.errors import PolkapixError
from polkapix.formats.healpix_maps import HealpixMap, read_sky
from polkapix.simulation.sky import (
    chosen_stokes,
    continuous_sky,
    map_alm,
    model_alm,
    model_sky,
    smoothed,
)
from polkapix.sphere.resample import reframed_stokes, resampled


def sky_arrays(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Sky`. The user's maps are taken as they are, with no beam or scaling."""
    sky, only = SkySettings(**settings["sky"]), settings.get("component")
    if sky.continuous:
        return _continuous(sky, settings)
    if sky.map:
        given = read_sky(sky.map, settings.get("any_unit", False))
        iqu = resampled(given.values, min(sky.nside or given.nside, given.nside))
        return {"stokes": chosen_stokes(iqu, sky), "frame": given.frame}
    assert sky.nside is not None
    beam = settings["frequency_ghz"], settings["fwhm_arcmin"]
    if not (sky.galaxy and sky.components):
        iqu = model_sky(sky, *beam, only)
    elif sky.cmb and not only:
        iqu = model_sky(sky.model_copy(update={"galaxy": False}), *beam)
    else:
        iqu = np.zeros((3, 12 * sky.nside**2), np.float32)
    for name, file in sky.components.items():
        if sky.galaxy and only in (None, name):
            given = read_sky(file)
            iqu += reframed_stokes(given.values, given.frame, "galactic", sky.nside)
    return {"stokes": chosen_stokes(iqu, sky), "frame": "galactic"}


def _continuous(sky: SkySettings, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The user's maps count as seen through the stated beam."""
    only, fwhm = settings.get("component"), settings["fwhm_arcmin"]
    lmax, nside, frame = sky.band_limit(fwhm), sky.nside, "galactic"
    if sky.map:
        given = _whole_sky(sky.map)
        nside, frame, lmax = nside or given.nside, given.frame, min(lmax, 3 * given.nside)
        alm = map_alm(given.values, frame, frame, lmax)
    else:
        model = sky.model_copy(update={"galaxy": sky.galaxy and not sky.components})
        alm = smoothed(
            model_alm(model, settings["frequency_ghz"], lmax, only), beam_sigma(fwhm) ** 2
        )
    for name, file in sky.components.items():
        if sky.galaxy and only in (None, name):
            given = _whole_sky(file)
            alm += map_alm(given.values, given.frame, frame, lmax)
    assert nside is not None
    return continuous_sky(alm, sky, nside, fwhm, settings["narrowest_beam"]) | {"frame": frame}


def _whole_sky(file: MapFile) -> HealpixMap:
    given = read_sky(file)
    if not np.isfinite(given.values).all():
        raise PolkapixError(
            f"{file.file}: has unseen pixels, but a continuous sky needs them all: fill them, or "
            "set simulation.sky.continuous: false"
        )
    return given
