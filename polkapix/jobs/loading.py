"""The library's objects, from a job's settings and inputs."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from polkapix.formats.archive import load, read_archive
from polkapix.jobs.job import Job
from polkapix.rings.ringset import RingSet
from polkapix.solve.chain import StageSettings
from polkapix.solve.entries import SortedEntries
from polkapix.solve.iteration import Calibration, Solution
from polkapix.solve.maps import SkyMap, project_rings
from polkapix.solve.offsets import Destriper


@cache
def table_in(path: Path) -> SortedEntries:
    return load(path, SortedEntries)


def mask_in(path: Path | None) -> Any:
    return read_archive(path)["kept"] if path else None


def stage_of(job: Job, name: str) -> StageSettings | None:
    if name not in job.settings:
        return None
    return StageSettings(**job.settings[name], mask=mask_in(job.inputs[name]["mask"]))


def destriper_of(job: Job, name: str = "destriping") -> Destriper:
    stage = stage_of(job, name)
    assert stage is not None
    return stage.on(table_in(job.inputs[name]["table"]))


def calibration_of(job: Job) -> Calibration:
    method, calibrator = job.settings["method"], job.settings["calibrator"]
    return Calibration(destriper_of(job, "calibration"), method, calibrator)


def solution_in(folder: Path) -> Solution:
    return load(folder / "solution.arrays", Solution)


def projected(job: Job, rings: RingSet, solution: Solution) -> SkyMap:
    maps = job.settings["maps"]
    keep = maps["solar_dipole"] == "keep"
    return project_rings(rings, solution, maps["nside"], keep, maps["polarization"])


def realization_paths(batches: Sequence[Path]) -> list[Path]:
    """A batch's file lists those of its realizations, from the work folder."""
    return [batch.parents[1] / name for batch in batches for name in json.loads(batch.read_text())]
