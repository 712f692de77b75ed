from polkapix.formats.archive import write_archive
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import rings_of
from polkapix.rings.middles import ring_middles


def main(job: Job) -> None:
    baselines = rings_of(job).baselines
    write_archive(job.output, {"number": baselines.ring_numbers, "middle": ring_middles(baselines)})


run_job(main)
