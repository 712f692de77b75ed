from polkapix.formats.map_files import write_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import projected, rings_with_maps, solution_in
from polkapix.products.maps import require_solved


def main(job: Job) -> None:
    sky = require_solved(projected(job, rings_with_maps(job), solution_in(job.inputs["solution"])))
    with job.output_folder() as folder:
        if job.is_first:
            write_map(folder / "public" / "map.fits", sky, job.settings["maps"])


run_job(main)
