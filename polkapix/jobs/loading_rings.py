"""Rings, from a job's settings and inputs. Ring jobs use this, so it imports no solver."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from polkapix.formats.archive import read_archive
from polkapix.formats.ring_files import open_rings
from polkapix.jobs.job import Job
from polkapix.operators.shares import OWN
from polkapix.rings.make import Half
from polkapix.rings.ringset import RingSet
from polkapix.timelines.detector import Detector


def rings_of(job: Job, files: Mapping[str, Sequence[Path]] | None = None) -> RingSet:
    detectors = [Detector(**detector) for detector in job.settings["detectors"]]
    return open_rings(detectors, files or job.inputs["rings"], OWN)


def half_of(job: Job) -> Half | None:
    if job.settings["half"] is None:
        return None
    times = read_archive(job.inputs["middles"])
    middles = dict(zip(times.pop("number"), times.pop("middle"), strict=True))
    jumps = {key.removeprefix("jumps/"): listed for key, listed in times.items()}
    return Half(job.settings["half"], middles, jumps)
