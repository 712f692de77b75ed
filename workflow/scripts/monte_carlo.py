import json
import os
import shutil
from pathlib import Path

import numpy as np

from polkapix.formats.csv_files import read_csv
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import noise_in, realization_paths
from polkapix.jobs.loading_campaign import map_path, realizations_in
from polkapix.jobs.loading_rings import rings_of
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.files import write_campaign
from polkapix.montecarlo.noise_match import noise_warnings
from polkapix.products.spectra import SPECTRA


def main(job: Job) -> None:
    batches = job.inputs["batches"]
    with job.output_folder() as folder:
        public = folder / "public" / "monte_carlo"
        campaigns = {noise: realizations_in(files) for noise, files in batches.items()}
        nulls = {name: _null_spectra(path, name) for name, path in job.inputs["splits"].items()}
        write_campaign(public, campaigns, rings_of(job), nulls, job.settings["convention"])
        (folder / "notes.json").write_text(json.dumps(_against_measured(job)))
        for noise, files in batches.items():
            names = ["map", "residual", *campaigns[noise][0].split_names]
            for kept in (map_path(each, n) for each in realization_paths(files) for n in names):
                if kept.exists():
                    _link_or_copy(kept, public / "maps" / noise / kept.name)


def _against_measured(job: Job) -> list[str]:
    if not job.inputs["noise"]:
        return []
    found, models = noise_in(job.inputs["noise"]).detectors, job.settings["models"]
    drawn = {label: [NoiseSpectrum(**keys) for keys in own] for label, own in models.items()}
    errors = [own.alpha * own.f_knee_error / own.f_knee if own.f_knee else 0 for own in found]
    doubt = [3 * e if own.sigma > 0 else np.inf for own, e in zip(found, errors, strict=True)]
    names, actual = [own.detector for own in found], [own.prior for own in found]
    return noise_warnings(drawn, names, actual, "measured", np.array(doubt))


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
