import json

from polkapix.atomic import write_text
from polkapix.formats.archive import read_archive
from polkapix.jobs.iterations import change_path, gains_path
from polkapix.jobs.job import Job, run_job
from polkapix.solve.convergence import largest_change


def main(job: Job) -> None:
    earlier, later = (
        read_archive(gains_path(job.output, i, job.inputs["first_guess"]))["value"]
        for i in (job.iteration - 1, job.iteration)
    )
    change = largest_change(later, earlier)
    print(f"iteration {job.iteration}: the gains moved by up to {change:.2e}")
    write_text(change_path(job.output, job.iteration), json.dumps(change))


run_job(main)
