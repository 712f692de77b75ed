from polkapix.formats.ring_files import write_rings
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import half_of
from polkapix.jobs.loading_simulation import horns_of


def main(job: Job) -> None:
    (horn,), settings = horns_of(job), job.settings
    rings = horn.rings(
        range(*settings["range"]), settings["nside"], settings["frame"], half_of(job)
    )
    write_rings(job.output, rings)


run_job(main)
