import os
import shutil
from pathlib import Path

import numpy as np

from polkapix.analysis.campaign_files import write_campaign
from polkapix.analysis.spectra import SPECTRA
from polkapix.formats.csv_files import read_csv
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import realization_paths
from polkapix.jobs.loading_campaign import map_path, realizations_in
from polkapix.jobs.loading_rings import rings_of


def main(job: Job) -> None:
    batches = job.inputs["batches"]
    with job.output_folder() as folder:
        public = folder / "public" / "monte_carlo"
        campaigns = {noise: realizations_in(files) for noise, files in batches.items()}
        nulls = {name: _null_spectra(path, name) for name, path in job.inputs["splits"].items()}
        write_campaign(public, campaigns, rings_of(job), nulls, job.settings["convention"])
        for noise, files in batches.items():
            names = ["map", "residual", *campaigns[noise][0].split_names]
            for kept in (map_path(each, n) for each in realization_paths(files) for n in names):
                if kept.exists():
                    _link_or_copy(kept, public / "maps" / noise / kept.name)


def _null_spectra(split: Path, name: str) -> np.ndarray:
    _, *rows = read_csv(split / "public" / "splits" / f"{name}_null_spectra.csv")
    return np.array(rows, float).T[1 : 1 + len(SPECTRA)]


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


run_job(main)
