"""The sky, the faults and the spectra of a campaign, from a job's settings and inputs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.archive import read_archive
from polkapix.formats.spectra_files import read_cmb_spectra
from polkapix.jobs.job import Job
from polkapix.model.templates.carried import template_map
from polkapix.model.terms import FittedTemplate
from polkapix.montecarlo.draws import Cmb, Variation
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.scene import Templates
from polkapix.rings.ringset import RingList
from polkapix.simulation.harmonics import cmb_spectra
from polkapix.sphere.resample import resampled
from polkapix.timelines.beams import BEAM_KINDS, with_beams


def cmb_of(settings: Mapping[str, Any], seed: int) -> Cmb:
    nside, file = settings["nside"], settings["spectra"]
    spectra = read_cmb_spectra(file) if file else cmb_spectra(3 * nside)
    return Cmb(spectra, nside, settings["fwhm_arcmin"], seed)


def variation_of(job: Job, ring_list: RingList) -> Variation | None:
    cmb, faults, seed = (job.settings[key] for key in ("cmb", "faults", "seed"))
    if not (cmb or faults):
        return None
    return Variation(ring_list, seed, cmb and cmb_of(cmb, seed), faults)


def estimator_of(job: Job) -> Estimator:
    settings, path = job.settings.get("estimator"), job.inputs.get("spectra_mask")
    if not settings:
        return Estimator()
    mask = read_archive(path)["weights"] if path else None
    return Estimator(mask, tuple(settings["edges"]), settings["decoupled"])


def sky_at(path: Path | None, frame: str, nside: int) -> np.ndarray:
    """A `sky` task's I, Q and U; zeros if there is none."""
    if path is None:
        return np.zeros((3, 12 * nside**2), np.float32)
    sky = read_archive(path)
    return resampled(template_map(sky["stokes"].T, sky["frame"], frame, nside), nside)


def simulated_faults(
    detectors: Sequence[Mapping[str, Any]], fwhm_arcmin: Sequence[float | None] | None
) -> Templates:
    """As templates, those of the simulated detectors' faults that act on the CMB.

    A continuous sky has the beams' widths, and counts as one more.
    """

    def each(key: str) -> np.ndarray:
        return np.array([d[key] for d in detectors], float).reshape(len(detectors), -1)

    # Together these two turn and scale Q and U exactly, whatever the angle.
    turned = (1 + each("efficiency_error")) * np.exp(2j * np.radians(each("angle_error_deg")))
    lags = [{part["time_constant_s"]: part["fraction"] for part in d["lag"]} for d in detectors]
    constants = sorted({seconds for own in lags for seconds in own})
    found: list[tuple[dict[str, Any], np.ndarray]] = [
        ({"kind": "angle"}, np.degrees(turned.imag / 2)),
        ({"kind": "efficiency"}, turned.real - 1),
        (
            {"kind": "lag", "time_constants_s": constants},
            np.array([[own.get(seconds, 0.0) for seconds in constants] for own in lags]),
        ),
        ({"kind": "nonlinearity", "about": "zero"}, each("nonlinearity_per_k")),
    ]
    if fwhm_arcmin:
        sizes = each("pointing_error_arcsec"), 100 * each("width_error"), 100 * each("ellipticity")
        settings = with_beams(({"kind": kind} for kind in BEAM_KINDS), True, fwhm_arcmin)
        found += zip(settings, (*sizes, np.ones((len(detectors), 1))), strict=True)
    return tuple(
        FittedTemplate(settings, amplitude, np.nan * amplitude)
        for settings, amplitude in found
        if amplitude.any()
    )
