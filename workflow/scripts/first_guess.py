from polkapix.formats.archive import save
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import entries_in, mask_in
from polkapix.jobs.loading_rings import rings_of
from polkapix.solve.first_guess import first_guess
from polkapix.solve.per_detector import check_separable
from polkapix.solve.sky_model import SkyModel


def main(job: Job) -> None:
    if stage := job.inputs["calibration"]:
        check_separable(SkyModel(entries_in(stage["entries"]), None, mask_in(stage["mask"])))
    save(job.output, first_guess(rings_of(job), **job.settings["first_guess"]))


run_job(main)
