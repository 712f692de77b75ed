"""The simulation, from a job's settings and inputs."""

from pathlib import Path

from polkapix.config.simulation import SimulatedDetector, SimulationSettings
from polkapix.formats.archive import read_archive
from polkapix.jobs.job import Job
from polkapix.simulation.observe import Horn, Sky


def horns_of(job: Job) -> list[Horn]:
    settings = SimulationSettings(**job.settings["simulation"])
    horns = []
    for horn, sky, components in zip(
        job.settings["horns"], job.inputs["skies"], job.inputs["components"], strict=True
    ):
        detectors = [SimulatedDetector(**d) for d in horn]
        parts = {name: sky_in(path) for name, path in components.items()}
        seen = sky_in(sky), detectors[0].frequency_ghz, parts
        horns.append(Horn(settings, job.settings["solar_dipole"], detectors, *seen))
    return horns


def sky_in(path: Path) -> Sky:
    return Sky(**read_archive(path))
