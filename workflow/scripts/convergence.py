import json

from polkapix.atomic import write_text
from polkapix.formats.archive import read_archive
from polkapix.jobs.iterations import change_path, gains_path
from polkapix.jobs.job import Job, run_job


def main(job: Job) -> None:
    change = read_archive(gains_path(job.output, job.iteration))["change"]
    print(f"iteration {job.iteration}: the gains moved by up to {change:.2e}")
    write_text(change_path(job.output, job.iteration), json.dumps(change))


run_job(main)
