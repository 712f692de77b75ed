"""The simulation, from a job's settings and inputs."""

from pathlib import Path

from polkapix.config.simulation import SimulatedDetector, SimulationSettings
from polkapix.formats.archive import read_archive
from polkapix.jobs.job import Job
from polkapix.simulation.observe import Horn, Sky


def horns_of(job: Job) -> list[Horn]:
    settings = SimulationSettings(**job.settings["simulation"])
    return [
        Horn(
            settings,
            job.settings["solar_dipole"],
            [SimulatedDetector(**d) for d in horn],
            sky_in(sky),
        )
        for horn, sky in zip(job.settings["horns"], job.inputs["skies"], strict=True)
    ]


def sky_in(path: Path) -> Sky:
    return Sky(**read_archive(path))
