"""The sky that a `sky` task's settings describe."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polkapix.config.simulation import SkySettings
from polkapix.formats.healpix_maps import read_sky
from polkapix.simulation.sky import chosen_stokes, model_sky
from polkapix.sphere.resample import reframed_stokes, resampled


def sky_arrays(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Sky`. The user's maps are taken as they are, with no beam or scaling."""
    sky, only = SkySettings(**settings["sky"]), settings.get("component")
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
