import json
from functools import partial
from pathlib import Path

from polkapix.atomic import write_text
from polkapix.errors import prefixed
from polkapix.formats.archive import save
from polkapix.formats.map_files import write_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_campaign import campaign_of, map_paths
from polkapix.progress import progress
from polkapix.solve.maps import SkyMap


def main(job: Job) -> None:
    settings = job.settings
    names = {i: f"{settings['campaign']}/{i:06d}.arrays" for i in range(*settings["range"])}
    if missing := [i for i, name in names.items() if not (job.work / name).exists()]:
        campaign = campaign_of(job)
        for index in progress(missing, "realizations", len(missing)):
            path = job.work / names[index]
            keep = partial(_keep, job, path) if settings["keep_maps"] else None
            with prefixed(f"realization {index}"):
                made = campaign.realize(index, settings["spectra"], settings["keep_offsets"], keep)
            save(path, made)
    write_text(job.output, json.dumps(list(names.values())))


def _keep(job: Job, realization: Path, *maps: SkyMap) -> None:
    for path, sky in zip(map_paths(realization), maps, strict=True):
        write_map(path, sky, job.settings["maps"])


run_job(main)
