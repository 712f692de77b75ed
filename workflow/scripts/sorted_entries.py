from polkapix.formats.archive import save
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import rings_with_maps
from polkapix.operators.entries import sort_by_pixel


def main(job: Job) -> None:
    save(job.output, sort_by_pixel(rings_with_maps(job), job.settings["nside"]).to_store())


run_job(main)
