from polkapix.formats.ring_files import write_rings
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_rings import half_of
from polkapix.jobs.loading_simulation import horns_of


def main(job: Job) -> None:
    (horn,), settings = horns_of(job), job.settings
    pixels = settings["nside"], settings["frame"], half_of(job)
    cuts = {"cut_spikes": settings["cut_spikes"], "horns": settings["shared_flags"]}
    cuts |= {key: settings[key] for key in ("subpixel", "beam_moments")}
    rings = horn.rings(
        range(*settings["range"]), *pixels, **cuts, baseline_s=settings["baseline_s"]
    )
    write_rings(job.output, rings)


run_job(main)
