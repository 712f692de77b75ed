import math

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import prefixed
from polkapix.formats.ring_files import write_rings
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import half_of
from polkapix.readers.read import read_timeline
from polkapix.rings.make import rings_of_chunks
from polkapix.timelines.detector import Detector


def main(job: Job) -> None:
    settings = job.settings
    reading = TimelineFiles(**{"files": job.inputs.get("timeline")} | settings["timelines"])
    source, name = (*reading.files, *(reading.pointing_files or ())), settings["detector"]
    angle = None if settings["angle_deg"] is None else math.radians(settings["angle_deg"])
    pixels = settings["nside"], settings["frame"], settings["solar_dipole"]
    with prefixed(source[0]):
        chunks = read_timeline(reading, source, name, angle)
        rings = rings_of_chunks(chunks, Detector(name), *pixels, half_of(job))
    write_rings(job.output, [] if rings is None else [rings])


run_job(main)
