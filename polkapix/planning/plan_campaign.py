"""The tasks of a Monte Carlo campaign."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

from polkapix.config.noise import NoiseShape, OwnNoise
from polkapix.config.stages import Split
from polkapix.errors import PolkapixError, listing
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.noise_match import noise_warnings
from polkapix.planning import costs
from polkapix.planning.campaign_costs import GROUP, CampaignCosts
from polkapix.planning.plan import Plan
from polkapix.planning.plan_rings import SimulatedRings, dump
from polkapix.planning.tasks import Task

_STAGES = {"destriping": ["destriping"], "calibration": ["calibration"]}
_DRAWS = {"seed", "noise_scale", "spectra", "keep_maps", "keep_offsets", "covariance_nside"}
# In the seconds of `Cost`: a job's work stays within these, and aims at this many jobs in all.
_LEAST_S, _MOST_S, _JOBS = 30, 1200, 32


def batches(plan: Plan, noise: NoiseShape | OwnNoise) -> list[Task]:
    """Each realization has a file of its own, named by the campaign and its index alone.

    So a batch skips those that an earlier one made, whatever the count and batch size were then.
    """
    wanted, linear = plan.config.monte_carlo, plan.config.monte_carlo.method == "linear"
    names = _STAGES.get(wanted.stage, plan.stage_names)
    settings, inputs = _truth(plan, linear)
    stages: dict[str, Any] = {name: plan.stage(name) for name in names}
    stages["maps"] = plan.projection if wanted.makes_maps else None
    stages["splits"] = [dump(split) for split in _splits(plan)]
    settings |= plan.method("tolerance", "max_iterations") if "calibration" in names else {}
    settings |= stages | {
        "stage": wanted.stage,
        "gain_steps": plan.config.calibration.gain_steps,
        "templates": plan.templates,
        "by_horn": plan.config.destriping.weights == "horn",
    }
    inputs |= {name: plan.settings_inputs(name) for name in names}
    inputs["template_maps"] = plan.template_maps
    cost = partial(CampaignCosts, config=plan.config, stages=names, dense=plan.dense)
    if linear:
        needs = plan.spread(lambda size: cost(size).linearization())
        shared = Task("linearization", wanted.stage, settings, inputs, needs)
        settings = stages
        inputs = {name: inputs[name] for name in names} | {"linearization": shared}
    if noise.label == "measured":
        inputs = inputs | {"noise": measured_noise(plan)}
    settings = settings | dump(wanted, include=_DRAWS) | {"linear": linear}
    settings["noise"] = _spectra(plan, noise)
    campaign, tasks = Task("campaign", noise.label, settings, inputs), []
    for first, last in _ranges(plan, cost(plan.size), GROUP if linear else 1):
        own = settings | {"campaign": campaign.path, "range": [first, last]}
        needs = plan.spread(lambda size, span=(first, last): cost(size).realizations(*span))  # type: ignore[misc]
        tasks.append(Task("realizations", f"{noise.label}_{first}", own, inputs, needs))
    return tasks


def measured_noise(plan: Plan) -> Task:
    """The run's own measurement, or else the one that it would make for a prior."""
    method = plan.config.calibration.method.replace("per_detector", "joint")
    changes = {"destriping": {"noise": "measured"}, "calibration": {"method": method}}
    task = plan.noise or plan.variation(**changes).noise
    assert task is not None
    return task


def _spectra(plan: Plan, noise: NoiseShape | OwnNoise) -> str | list[dict[str, Any]]:
    """`measured`, or else the keys of one spectrum for all detectors, or of one for each."""
    if isinstance(noise, NoiseShape):
        shapes = [noise]
    elif noise.label == "measured":
        return noise.label
    elif simulation := plan.config.simulation:
        entries = (simulation.focal_plane[d.name] for d in plan.config.detectors)
        shapes = [entry.noise or simulation.noise.shape for entry in entries]
    else:
        raise PolkapixError("monte_carlo.noise: only a simulation has `simulated`: give measured")
    return [{"alpha": 0} if shape.is_white else dump(shape) for shape in shapes]


def _given_models(plan: Plan) -> dict[str, Any]:
    """The keys of each model's spectra; none if the campaign cannot contradict the run's noise."""
    wanted = plan.config.monte_carlo
    models = {noise.label: _spectra(plan, noise) for noise in wanted.noise or []}
    return models if wanted.realizations and wanted.noise_scale and "measured" not in models else {}


def _known_noise(plan: Plan) -> tuple[str, Any] | None:
    """The run's noise, and where it comes from, if that is known before it is measured."""
    if plan.config.simulation:
        return "simulated", _spectra(plan, OwnNoise("simulated"))
    prior = plan.config.destriping.noise
    return ("given", _spectra(plan, prior)) if isinstance(prior, NoiseShape) else None


def campaign_warnings(plan: Plan) -> list[str]:
    if not ((models := _given_models(plan)) and (known := _known_noise(plan))):
        return []
    drawn = {label: [NoiseSpectrum(**keys) for keys in own] for label, own in models.items()}
    actual = [NoiseSpectrum(**keys) for keys in known[1]]
    return noise_warnings(drawn, [d.name for d in plan.config.detectors], actual, known[0])


def _ranges(plan: Plan, cost: CampaignCosts, group: int) -> list[tuple[int, int]]:
    """Of about equal work. Unless `batch_size` says otherwise, they do not cut a group."""
    wanted = plan.config.monte_carlo
    start, end = wanted.first_index, wanted.first_index + wanted.realizations
    if wanted.batch_size:
        cuts = [*range(start, end, wanted.batch_size), end]
    else:
        low, count = start // group, -(-end // group) - start // group
        work = count * cost.realizations(0, group).seconds
        share = min(max(work * len(wanted.noise or []) / _JOBS, _LEAST_S), _MOST_S)
        jobs = min(math.ceil(work / share), count)
        cuts = [start, *(group * (low + count * k // jobs) for k in range(1, jobs)), end]
    return list(pairwise(cuts))


def _splits(plan: Plan) -> list[Split]:
    return [s for s in plan.config.maps.splits if s.name in plan.config.monte_carlo.splits]


def _truth(plan: Plan, linear: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """What gives noiseless rings, their gains and their white noise."""
    if not isinstance(plan.origin, SimulatedRings):
        inputs = {"rings": plan.rings, "solution": plan.solution, "map": _solved_sky(plan)}
        return plan.detectors("gain"), inputs
    simulated = [plan.origin.simulated(detector) for detector in plan.config.detectors]
    if silent := [detector.name for detector in simulated if not detector.sigma]:
        raise PolkapixError(
            f"monte_carlo: {listing(silent)} would have no noise: raise simulation.noise.sigma, "
            "and use monte_carlo.noise_scale: 0 for a noiseless realization"
        )
    quiet = {"noise": {"sigma": 0}, "ring_offset_rms_k": 0, "write_timelines": False}
    settings = plan.detectors("gain", "horn") | {
        "simulation": dump(plan.origin.settings, include={"seed", "scan", "gain_drift"}),
        "simulated": [dump(detector, include={"sigma", "true_gain"}) for detector in simulated],
    }
    if linear and _follows_from_sky(plan):
        skies = [plan.origin.sky(detector.name) for detector in simulated]
        return settings, {"rings": plan.rings, "skies": skies}
    return settings, {"rings": plan.variation(simulation=quiet).rings}


def _follows_from_sky(plan: Plan) -> bool:
    """Whether the run's own pointing and the simulated sky give each entry's signal exactly."""
    simulation, rings = plan.config.simulation, plan.config.rings
    assert simulation is not None
    faulty = any(
        entry.angle_error_deg or entry.efficiency_error or entry.lag or entry.bandpass
        for entry in simulation.focal_plane.values()
    )
    if faulty or simulation.sky.map or simulation.solar_dipole:
        return False
    return rings.frame == "galactic" and (simulation.sky.nside or 0) <= rings.nside


def _solved_sky(plan: Plan) -> Task:
    """The map without its solar dipole, which the rings supply."""
    return plan.variation(maps={"solar_dipole": "remove", "convention": "cosmo"}).map


def campaign_products(plan: Plan) -> Task | None:
    wanted = plan.config.monte_carlo
    if not wanted.realizations:
        return None
    inputs = {noise.label: batches(plan, noise) for noise in plan.config.monte_carlo.noise or []}
    disk = 1e6 * sum(task.cost.disk_mb for tasks in inputs.values() for task in tasks)
    rows = 36 * (wanted.covariance_nside or 0) ** 2
    memory = min(disk, 1e9) + 8 * rows * (3 * rows + 4 * wanted.realizations)
    cost = costs.small(1, memory, disk + 8 * rows**2 * len(inputs))
    names = ["gains.csv", "summary.csv"]
    names += ["templates.csv"] if plan.templates else []
    names += ["spectra.csv"] if wanted.makes_maps else []
    names += ["split_spectra.csv", "null_bands.csv", "null_tests.csv"] if wanted.splits else []
    maps = ["map", "residual", *(f"{name}_*" for name in wanted.splits)]
    for noise in inputs:
        names += [f"offsets_{noise}.fits"] if wanted.keep_offsets else []
        names += [f"spectra_covariance_{noise}.fits"] if wanted.makes_maps else []
        names += [f"map_covariance_{noise}.fits"] if rows else []
        names += [f"maps/{noise}/{name}_#.fits" for name in maps if wanted.keep_maps]
    splits = {split.name: plan.split(split) for split in _splits(plan)}
    models = _given_models(plan)
    measured = plan.noise if models and not _known_noise(plan) else None
    return Task(
        "monte_carlo",
        "products",
        plan.detectors() | {"convention": plan.config.maps.convention, "models": models},
        {"batches": inputs, "rings": plan.rings, "splits": splits, "noise": measured},
        cost,
        public=[f"monte_carlo/{name}" for name in names],
    )
