import math
from itertools import chain

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import prefixed
from polkapix.formats.ring_files import write_rings
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import half_of
from polkapix.readers.read import read_timeline
from polkapix.rings.make import rings_of_horn
from polkapix.timelines.detector import Detector


def main(job: Job) -> None:
    settings = job.settings
    reading = TimelineFiles(**{"files": job.inputs.get("timeline")} | settings["timelines"])
    source, detectors, timelines = (*reading.files, *(reading.pointing_files or ())), [], []
    with prefixed(source[0]):
        for given in settings["detectors"]:
            angle = None if given["angle_deg"] is None else math.radians(given["angle_deg"])
            chunks = read_timeline(reading, source, given["name"], angle, settings["columns"])
            # A detector that this file lacks has no chunk.
            if (first := next(chunks, None)) is not None:
                detectors.append(Detector(given["name"], frequency_ghz=given["frequency_ghz"]))
                timelines.append(chain(iter([first]), chunks))
            del first
        pixels = settings["nside"], settings["frame"], settings["solar_dipole"], half_of(job)
        options = {
            "aberration_corrected": reading.aberration_corrected,
            "cut_spikes": settings["cut_spikes"],
            "baseline_s": settings["baseline_s"],
        }
        made = rings_of_horn(timelines, detectors, *pixels, **options) if detectors else []
    write_rings(job.output, made)


run_job(main)
