from polkapix.formats.archive import write_archive
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_sky import sky_arrays


def main(job: Job) -> None:
    write_archive(job.output, sky_arrays(job.settings))


run_job(main)
