"""The library's objects, from a job's settings and inputs."""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.fit.chain import StageSettings
from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.offsets import Destriper
from polkapix.formats.archive import load, read_archive
from polkapix.jobs.job import Job
from polkapix.jobs.loading_rings import rings_of
from polkapix.limits import MAX_NSIDE
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.templates.carried import template_map, with_map_columns
from polkapix.noise.measure import MeasuredNoise
from polkapix.operators.entries import SortedEntries
from polkapix.operators.shares import from_store, own_baselines
from polkapix.products.maps import SkyMap, project_rings
from polkapix.rings.ringset import RingSet


@cache
def entries_in(path: Path, cut_nside: int = MAX_NSIDE) -> SortedEntries:
    return load(path, SortedEntries).from_store(cut_nside)


def template_maps(job: Job, frame: str, nside: int) -> dict[str, np.ndarray]:
    """The maps of the `sky` templates, in that frame and no finer than that nside."""
    skies = {name: read_archive(path) for name, path in job.inputs["template_maps"].items()}
    return {
        name: template_map(s["stokes"].T, s["frame"], frame, nside) for name, s in skies.items()
    }


def rings_with_maps(job: Job, files: Mapping[str, Sequence[Path]] | None = None) -> RingSet:
    rings = rings_of(job, files)
    return with_map_columns(rings, template_maps(job, rings.frame, rings.nside))


def mask_in(path: Path | None) -> Any:
    return read_archive(path)["kept"] if path else None


def noise_in(folder: Path) -> MeasuredNoise:
    return load(folder / "noise.arrays", MeasuredNoise)


def prior_of(setting: Any, inputs: Mapping[str, Any]) -> tuple[NoiseSpectrum, ...]:
    """No spectrum, one for all detectors, or one for each."""
    if setting == "measured":
        return noise_in(inputs["noise"]).prior
    return (NoiseSpectrum(**setting),) if setting else ()


def stage_of(job: Job, name: str) -> StageSettings | None:
    if name not in job.settings:
        return None
    settings = dict(job.settings[name])
    noise = prior_of(settings.pop("noise"), job.inputs[name])
    return StageSettings(**settings, mask=mask_in(job.inputs[name]["mask"]), noise=noise)


def destriper_of(job: Job, name: str = "destriping") -> Destriper:
    stage = stage_of(job, name)
    assert stage is not None
    stages = (job.settings[each] for each in ("destriping", "calibration") if each in job.settings)
    coarsest = min(each["polarization_nside"] or each["nside"] for each in stages)
    return stage.on(entries_in(job.inputs[name]["entries"], coarsest))


def calibration_of(job: Job) -> Calibration:
    method, calibrator = job.settings["method"], job.settings["calibrator"]
    return Calibration(destriper_of(job, "calibration"), method, calibrator)


def solution_in(folder: Path) -> Solution:
    solution = load(folder / "solution.arrays", Solution)
    if not solution.ring_list.baseline_s:
        return solution
    return from_store(solution, "amplitudes", own_baselines(solution.ring_list))


def projected(job: Job, rings: RingSet, solution: Solution, keep: bool = True) -> SkyMap:
    """`keep`: whether the solar dipole may stay, if the settings keep it."""
    maps = job.settings["maps"]
    keep = keep and maps["solar_dipole"] == "keep"
    return project_rings(rings, solution, maps["nside"], keep, maps["polarization"])


def realization_paths(batches: Sequence[Path]) -> list[Path]:
    """A batch's file lists those of its realizations, from the work folder."""
    return [batch.parents[1] / name for batch in batches for name in json.loads(batch.read_text())]
