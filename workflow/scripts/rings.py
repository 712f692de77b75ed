import math

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import prefixed
from polkapix.formats.ring_files import write_rings
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import half_of
from polkapix.readers.read import read_sources
from polkapix.rings.make import rings_of_horn
from polkapix.timelines.detector import Detector


def main(job: Job) -> None:
    settings = job.settings
    reading = TimelineFiles(**{"files": job.inputs.get("timeline")} | settings["timelines"])
    sources = [given.get("sources", [reading.files]) for given in settings["detectors"]]
    ends = dict.fromkeys(source[0] for source in (sources[0][0], sources[0][-1]))
    detectors, timelines = [], []
    with prefixed(" to ".join(ends)):
        for given, own in zip(settings["detectors"], sources, strict=True):
            angle = None if given["angle_deg"] is None else math.radians(given["angle_deg"])
            detectors.append(Detector(**{key: given[key] for key in given if key != "sources"}))
            timelines.append(read_sources(reading, own, given["name"], angle, settings["columns"]))
        pixels = settings["nside"], settings["frame"], settings["solar_dipole"], half_of(job)
        options = {
            "aberration_corrected": reading.aberration_corrected,
            "cut_spikes": settings["cut_spikes"],
            "baseline_s": settings["baseline_s"],
            "subpixel": settings["subpixel"],
            "plate": settings["plate"],
        }
        made = rings_of_horn(timelines, detectors, *pixels, **options)
    write_rings(job.output, made)


run_job(main)
