import numpy as np

from polkapix.config.inputs import MapFile
from polkapix.errors import prefixed
from polkapix.formats.archive import read_archive, write_archive
from polkapix.formats.healpix_maps import read_mask, read_sky
from polkapix.jobs.job import Job, run_job
from polkapix.model.masks import kept_pixels, ranked_mask
from polkapix.sphere.resample import reframed


def main(job: Job) -> None:
    settings, nside = job.settings, job.settings["nside"]
    with prefixed(settings["file"]["file"] if "file" in settings else "mask"):
        values, frame = _from_file(job) if "file" in settings else _ranked(job)
        values = reframed(values, frame, settings["frame"], nside)
        kept = kept_pixels(values, nside)
    write_archive(job.output, {"kept": kept, "weights": values.clip(0, 1).astype(np.float32)})


def _from_file(job: Job) -> tuple[np.ndarray, str]:
    given = read_mask(MapFile(**job.settings["file"]))
    return given.values, given.frame


def _ranked(job: Job) -> tuple[np.ndarray, str]:
    if "sky" in job.inputs:
        sky = read_archive(job.inputs["sky"])
        iqu, frame = sky["stokes"].T, sky["frame"]
    else:
        made = read_sky(MapFile(file=job.inputs["map"] / "public" / "map.fits"))
        iqu, frame = made.values, made.frame
    ranking = job.settings["rank_by"], job.settings["masked_fraction"], job.settings["nside"]
    return ranked_mask(iqu, *ranking).astype(float), frame


run_job(main)
