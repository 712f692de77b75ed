from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_simulation import horns_of
from polkapix.progress import progress
from polkapix.readers.native import write_timelines


def main(job: Job) -> None:
    horns, rings = horns_of(job), range(*job.settings["range"])
    together = zip(*(horn.timelines(rings) for horn in horns), strict=True)
    chunks = ({name: t for horn in ring for name, t in horn.items()} for ring in together)
    scan = horns[0].scan
    velocity = horns[0].velocity.between(scan.start[rings[0]], scan.stop[rings[-1]], "ecliptic")
    samples = int(scan.samples[rings.start : rings.stop].sum())
    write_timelines(
        job.output, progress(chunks, "timelines", len(rings)), velocity, samples=samples
    )


run_job(main)
