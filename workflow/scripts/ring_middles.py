from polkapix.formats.archive import write_archive
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import rings_of
from polkapix.rings.cuts.levels import listed_jumps
from polkapix.rings.middles import ring_middles


def main(job: Job) -> None:
    ring_list = rings_of(job).ring_list
    times = {"number": ring_list.ring_numbers, "middle": ring_middles(ring_list)}
    for d, name in enumerate(ring_list.names):
        times[f"jumps/{name}"] = listed_jumps(ring_list.table[ring_list.of(d)])
    write_archive(job.output, times)


run_job(main)
