from polkapix.formats.archive import save
from polkapix.pipeline.job import Job, run_job
from polkapix.pipeline.loading import rings_of
from polkapix.solve.table import sort_by_pixel


def main(job: Job) -> None:
    save(job.output, sort_by_pixel(rings_of(job), job.settings["nside"]))


run_job(main)
