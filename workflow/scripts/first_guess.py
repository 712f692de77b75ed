from polkapix.formats.archive import save
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import entries_in, mask_in, prior_of
from polkapix.jobs.loading_rings import rings_of
from polkapix.solve.first_guess import first_guess, with_white_sigma
from polkapix.solve.per_detector import check_separable
from polkapix.solve.sky_model import SkyModel


def main(job: Job) -> None:
    if stage := job.inputs["calibration"]:
        check_separable(SkyModel(entries_in(stage["entries"]), None, mask_in(stage["mask"])))
    rings, prior = rings_of(job), prior_of(job.settings.get("noise"), job.inputs)
    prior *= len(rings.detectors) if len(prior) == 1 else 1
    start = first_guess(rings, **job.settings["first_guess"])
    save(job.output, with_white_sigma(start, rings, prior))


run_job(main)
