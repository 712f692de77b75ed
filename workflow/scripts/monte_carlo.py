import os
import shutil
from pathlib import Path

from polkapix.analysis.campaign_files import write_campaign
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import realization_paths
from polkapix.jobs.loading_campaign import map_paths, realizations_in
from polkapix.jobs.loading_rings import rings_of


def main(job: Job) -> None:
    batches = job.inputs["batches"]
    with job.output_folder() as folder:
        public = folder / "public" / "monte_carlo"
        campaigns = {noise: realizations_in(files) for noise, files in batches.items()}
        write_campaign(public, campaigns, rings_of(job).baselines)
        for noise, files in batches.items():
            for kept in (path for each in realization_paths(files) for path in map_paths(each)):
                if kept.exists():
                    _link_or_copy(kept, public / "maps" / noise / kept.name)


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


run_job(main)
