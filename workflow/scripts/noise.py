from polkapix.formats.archive import save
from polkapix.formats.csv_files import write_csv
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import destriper_of, solution_in
from polkapix.noise.measure import COLUMNS, measure_noise


def main(job: Job) -> None:
    measured = measure_noise(destriper_of(job), solution_in(job.inputs["solution"]))
    with job.output_folder() as folder:
        save(folder / "noise.arrays", measured)
        if job.is_first:
            write_csv(folder / "public" / "noise.csv", COLUMNS, measured.rows)


run_job(main)
