import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from polkapix.formats.archive import load
from polkapix.formats.csv_files import write_csv
from polkapix.formats.map_files import read_map, write_healpix
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import noise_in, realization_paths
from polkapix.jobs.loading_campaign import map_path, realizations_in
from polkapix.jobs.loading_rings import rings_of
from polkapix.jobs.loading_scene import estimator_of
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.budget import BudgetShare
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.files import write_campaign
from polkapix.montecarlo.noise_match import noise_warnings
from polkapix.montecarlo.sky_files import write_budget
from polkapix.products.spectra import NULL_LMAX


def main(job: Job) -> None:
    batches, estimator = job.inputs["batches"], estimator_of(job)
    with job.output_folder() as folder:
        public, convention = folder / "public" / "monte_carlo", job.settings["convention"]
        campaigns = {noise: realizations_in(files) for noise, files in batches.items()}
        nulls = {
            name: estimator.spectra(
                read_map(path / "public" / "splits" / f"{name}_null.fits")[0], NULL_LMAX
            )
            for name, path in job.inputs["splits"].items()
        }
        write_campaign(public, campaigns, rings_of(job), nulls, convention, estimator)
        notes = _against_measured(job) + _budget(job, public, estimator)
        (folder / "notes.json").write_text(json.dumps(notes))
        if job.settings["keep_maps"]:
            _publish_maps(job, public, campaigns, estimator)


def _budget(job: Job, public: Path, estimator: Estimator) -> list[str]:
    """Returns the warnings."""
    shares = {
        name: [load(path, BudgetShare) for path in realization_paths(files)]
        for name, files in job.inputs["budget"].items()
    }
    if shares:
        write_budget(public / "budget.csv", shares, estimator)
    refused = {name: share for name, own in shares.items() for share in own if share.refusal}
    return [
        f"monte_carlo.faults: the budget lacks {name}"
        f"{'' if share.unfitted is None else ' when it is fitted'}, because a trial of that "
        f"analysis ended with: {share.refusal}."
        for name, share in refused.items()
    ]


def _publish_maps(
    job: Job, public: Path, campaigns: Mapping[str, Sequence[Realization]], estimator: Estimator
) -> None:
    rows = []
    for noise, files in job.inputs["batches"].items():
        for path, made in zip(realization_paths(files), campaigns[noise], strict=True):
            for name in ("map", "residual", "cmb", *made.split_names):
                if (kept := map_path(path, name)).exists():
                    rows.append((noise, made.index, name, f"maps/{noise}/{kept.name}"))
                    _link_or_copy(kept, public / rows[-1][-1])
    write_csv(public / "maps.csv", ["noise", "realization", "map", "file"], rows)
    sky, _ = read_map(public / rows[0][-1])
    mask = sky.solved[0] * (1.0 if estimator.mask is None else estimator.mask)
    write_healpix(public / "mask.fits", sky.nside, sky.frame, {"MASK": (mask, "f8", "")}, {})


def _against_measured(job: Job) -> list[str]:
    if not job.inputs["noise"]:
        return []
    found, models = noise_in(job.inputs["noise"]).detectors, job.settings["models"]
    drawn = {label: [NoiseSpectrum(**keys) for keys in own] for label, own in models.items()}
    errors = [own.alpha * own.f_knee_error / own.f_knee if own.f_knee else 0 for own in found]
    doubt = [3 * e if own.sigma > 0 else np.inf for own, e in zip(found, errors, strict=True)]
    names, actual = [own.detector for own in found], [own.prior for own in found]
    return noise_warnings(drawn, names, actual, "measured", np.array(doubt))


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


run_job(main)
