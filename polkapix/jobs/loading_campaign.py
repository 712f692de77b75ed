"""A Monte Carlo campaign, from a job's settings and inputs."""

from collections.abc import Callable, Sequence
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
from polkapix.jobs.loading_scene import cmb_of, estimator_of, simulated_faults, sky_at
from polkapix.jobs.loading_simulation import sky_in
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum, for_each
from polkapix.model.terms import GRADIENT, Instrument
from polkapix.montecarlo.campaign import Campaign, Realization, known_sky, observed, rings_of_sky
from polkapix.montecarlo.draws import Draw
from polkapix.montecarlo.halves import joined_halves
from polkapix.montecarlo.maps import Split
from polkapix.montecarlo.ring_noise import check_sampling
from polkapix.montecarlo.scene import Observer, Scene, Templates, with_stand_in
from polkapix.products.splits import split_rings
from polkapix.rings.ringset import RingList, RingSet
from polkapix.simulation.truth import true_gains
from polkapix.sphere.resample import resampled
from polkapix.weights.levels import Levels, first_gains
from polkapix.weights.variances import ring_variances

# In the place of a linearization that was only a trial: why it failed.
REFUSAL = "refusal.txt"


def campaign_of(job: Job) -> Campaign:
    """A linearization's settings name no noise."""
    settings = job.settings
    rings, truth, scene = (_simulated_truth if "simulation" in settings else _solved_truth)(job)
    if scene and (cmb := settings["stand_in"]):
        kinds = [template["kind"] for template in settings["templates"]]
        rings, scene = with_stand_in(rings, truth, scene, cmb_of(cmb, 0).map(-1), kinds)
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
        scene=scene,
        estimator=estimator_of(job),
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
        if halves := split["kind"] == "half_ring":
            parts = dict.fromkeys("12", np.ones(len(ring_list), bool))
        else:
            parts = split_rings(ring_list, split["kind"], split["sets"])
        splits.append(Split(split["name"], parts, split["offsets"] == "own", project, halves))
    return splits


def _pointing(job: Job) -> RingSet:
    rings, halves = rings_with_maps(job), job.inputs.get("halves")
    return joined_halves(rings, *(rings_with_maps(job, own) for own in halves)) if halves else rings


def _scene(job: Job, standing: Templates, sky: Callable[[int], np.ndarray]) -> Scene | None:
    if not (settings := job.settings["scene"]):
        return None
    nside, standing = settings["nside"], standing if settings["varies"] else ()
    own = sky(nside).astype(np.float32) if standing or settings["faults_use_sky"] else None
    return Scene(nside, own, standing, exact=bool(standing or settings["faults"]))


def _simulated_truth(job: Job) -> tuple[RingSet, Gains, Scene | None]:
    rings, simulation = _pointing(job), SimulationSettings(**job.settings["simulation"])
    detectors = list(zip(rings.ring_list.names, job.settings["simulated"], strict=True))
    values = np.concatenate([true_gains(simulation, name, d["true_gain"]) for name, d in detectors])
    gains = Gains.by_ring(rings.ring_list, values, np.array([d["sigma"] for _, d in detectors]))
    if job.settings["by_horn"]:
        gains = replace(gains, variances=ring_variances(rings, by_horn=True, measured=False))
    if skies := job.inputs.get("skies"):
        stokes = {path: sky_in(path).stokes for path in set(skies)}
        rings = observed(rings, [stokes[path] for path in skies], Instrument(gains))
    standing = simulated_faults(**job.settings["standing"]) if "standing" in job.settings else ()
    return rings, gains, _scene(job, standing, partial(sky_at, job.inputs.get("sky"), rings.frame))


def _solved_truth(job: Job) -> tuple[RingSet, Gains, Scene | None]:
    instrument = solution_in(job.inputs["solution"]).instrument
    gains = instrument.gains
    rings = _pointing(job).only(np.isfinite(gains.of_ring))
    if "map" in job.inputs:
        sky = known_sky(read_map(job.inputs["map"] / "public" / "map.fits")[0])
        return rings_of_sky(rings, sky, instrument), gains, _scene(job, (), partial(resampled, sky))
    nside, fitted = job.settings["scene"]["nside"], instrument.templates
    sky = sky_at(job.inputs["sky"], rings.frame, nside)
    carried = tuple(each for each in fitted if not each.template.uses_sky)
    standing = tuple(f for f in fitted if f.template.uses_sky and f.settings != GRADIENT)
    rings = rings_of_sky(rings, sky, Instrument(gains, carried))
    if standing:
        rings = Observer.of(Scene(nside, sky), rings, gains).added(rings, Draw(-1, None, standing))
    return rings, gains, _scene(job, standing, partial(resampled, sky))


def realizations_in(batches: Sequence[Path]) -> list[Realization]:
    return [load(path, Realization) for path in realization_paths(batches)]


def map_path(realization: Path, name: str) -> Path:
    """Where one of a realization's maps is, if they were kept."""
    return realization.with_name(f"{name}_{realization.stem}.fits")
