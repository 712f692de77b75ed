"""A Monte Carlo campaign, from a job's settings and inputs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from polkapix.config.simulation import SimulationSettings
from polkapix.fit.chain import Chain
from polkapix.formats.archive import load
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job
from polkapix.jobs.loading import (
    noise_in,
    projected,
    realization_paths,
    rings_with_maps,
    solution_in,
    stage_of,
)
from polkapix.jobs.loading_simulation import sky_in
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum, for_each
from polkapix.model.terms import Instrument
from polkapix.montecarlo.campaign import Campaign, Realization, observed, rings_of_sky
from polkapix.montecarlo.maps import Split
from polkapix.montecarlo.ring_noise import check_sampling
from polkapix.products.splits import split_rings
from polkapix.rings.ringset import RingList, RingSet
from polkapix.simulation.truth import true_gains
from polkapix.weights.levels import Levels, first_gains
from polkapix.weights.variances import ring_variances


def campaign_of(job: Job) -> Campaign:
    """A linearization's settings name no noise."""
    settings = job.settings
    rings, truth = _simulated_truth(job) if "simulation" in settings else _solved_truth(job)
    levels = Levels(truth.sigma, first_gains(rings))
    guess = Gains.first_guess(rings.ring_list, levels, settings["gain_steps"])
    keys = ("method", "calibrator", "tolerance", "max_iterations")
    method = {key: settings[key] for key in keys if key in settings}
    return Campaign(
        rings,
        truth,
        replace(guess, variances=truth.variances),
        Chain(stage_of(job, "destriping"), stage_of(job, "calibration"), **method),
        partial(projected, job),
        spectra_of(job, rings.ring_list, truth) if "noise" in settings else (),
        settings.get("seed", 0),
        guess_is_used=settings["stage"] != "destriping",
        noise_scale=settings.get("noise_scale", 0),
        templates=settings["templates"],
        splits=splits_of(job, rings.ring_list),
    )


def spectra_of(job: Job, ring_list: RingList, truth: Gains) -> tuple[NoiseSpectrum, ...]:
    """What each detector draws. A measured spectrum has the measured white level too."""
    if job.settings["noise"] == "measured":
        measured = zip(noise_in(job.inputs["noise"]).detectors, truth.sigma, strict=True)
        return tuple(
            replace(own.prior, level=float(own.sigma / sigma) ** 2 if own.sigma > 0 else 1.0)
            for own, sigma in measured
        )
    given = for_each([NoiseSpectrum(**own) for own in job.settings["noise"]], len(ring_list.names))
    for d, name in enumerate(ring_list.names):
        check_sampling(name, ring_list.table[ring_list.of(d)], given[d])
    return given


def splits_of(job: Job, ring_list: RingList) -> list[Split]:
    splits = []
    for split in job.settings["splits"]:
        maps = job.settings["maps"] | {"polarization": split["polarization"]}
        project = partial(projected, replace(job, settings={"maps": maps}), keep=False)
        parts = split_rings(ring_list, split["kind"], split["sets"])
        splits.append(Split(split["name"], parts, split["offsets"] == "own", project))
    return splits


def _simulated_truth(job: Job) -> tuple[RingSet, Gains]:
    rings, simulation = rings_with_maps(job), SimulationSettings(**job.settings["simulation"])
    detectors = list(zip(rings.ring_list.names, job.settings["simulated"], strict=True))
    values = np.concatenate([true_gains(simulation, name, d["true_gain"]) for name, d in detectors])
    gains = Gains.by_ring(rings.ring_list, values, np.array([d["sigma"] for _, d in detectors]))
    if job.settings["by_horn"]:
        gains = replace(gains, variances=ring_variances(rings, by_horn=True, measured=False))
    if skies := job.inputs.get("skies"):
        stokes = {path: sky_in(path).stokes for path in set(skies)}
        rings = observed(rings, [stokes[path] for path in skies], Instrument(gains))
    return rings, gains


def _solved_truth(job: Job) -> tuple[RingSet, Gains]:
    instrument = solution_in(job.inputs["solution"]).instrument
    sky, _ = read_map(job.inputs["map"] / "public" / "map.fits")
    rings = rings_with_maps(job).only(np.isfinite(instrument.gains.of_ring))
    return rings_of_sky(rings, sky, instrument), instrument.gains


def realizations_in(batches: Sequence[Path]) -> list[Realization]:
    return [load(path, Realization) for path in realization_paths(batches)]


def map_path(realization: Path, name: str) -> Path:
    """Where one of a realization's maps is, if they were kept."""
    return realization.with_name(f"{name}_{realization.stem}.fits")
