"""The tasks of a Monte Carlo campaign."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple

from polkapix.config.campaign import Fault, GainDriftFault, TemplateFault
from polkapix.config.noise import NoiseShape, OwnNoise
from polkapix.config.simulation import Faults
from polkapix.config.stages import Split
from polkapix.errors import PolkapixError, listing
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.noise_match import noise_warnings
from polkapix.planning import costs
from polkapix.planning.campaign_costs import GROUP, CampaignCosts
from polkapix.planning.campaign_draws import Draws
from polkapix.planning.plan import Plan
from polkapix.planning.plan_rings import SimulatedRings, dump, map_task
from polkapix.planning.tasks import Cost, Task

_STAGES = {"destriping": ["destriping"], "calibration": ["calibration"]}
_KEPT = {"spectra", "keep_maps", "keep_offsets", "covariance_nside"}
Costs = Callable[[costs.Size], CampaignCosts]
# Of the realizations first:last.
Needs = Callable[[CampaignCosts, int, int], Cost]
_MOST_TRIED_STEPS = 64
# In the seconds of `Cost`: a job's work stays within these, and aims at this many jobs in all.
_LEAST_S, _MOST_S, _JOBS = 30, 1200, 32


class _Analysis(NamedTuple):
    """What a campaign fits. The budget tries others than the configuration's."""

    templates: list[dict[str, Any]]
    gain_steps: int


def batches(plan: Plan, noise: NoiseShape | OwnNoise, draws: Draws | None = None) -> list[Task]:
    """Each realization has a file of its own, named by the campaign and its index alone.

    So a batch skips those that an earlier one made, whatever the count and batch size were then.
    """
    wanted, draws = plan.config.monte_carlo, draws or Draws(plan)
    settings, inputs, cost = _method(plan, draws, _usual(plan))
    own, needed = _drawing(plan, draws, noise)
    # The transfer function is that of the signal, so one model's realizations give it for all.
    transfer = bool(draws.cmb and wanted.makes_maps and noise == (wanted.noise or [])[0])
    settings |= own | dump(wanted, include=_KEPT) | {"faults": draws.faults, "transfer": transfer}
    needs = partial(CampaignCosts.realizations, transfer=transfer)
    return _batched(Task("campaign", noise.label, settings, inputs | needed), draws, cost, needs)


def budget_batches(plan: Plan, draws: Draws) -> dict[str, list[Task]]:
    """For the noise and for each fault, with the first noise model."""
    wanted, found = plan.config.monte_carlo, {}
    own, needed = _drawing(plan, draws, (wanted.noise or [])[0])
    lines: dict[str, Any] = {"noise": ([], {"unfitted": _usual(plan)})}
    for fault, settings in zip(wanted.faults, draws.faults, strict=True):
        lines[fault.label] = [settings], _cases(plan, draws, fault)
    for label, (faults, cases) in lines.items():
        methods = {name: _method(plan, draws, analysis) for name, analysis in cases.items()}
        settings = own | {"faults": faults, "cases": {name: m[0] for name, m in methods.items()}}
        inputs = needed | {name: method[1] for name, method in methods.items()}
        needs = partial(CampaignCosts.budget, cases=len(cases) if faults else 0)
        campaign = Task("campaign", f"budget_{label}", settings, inputs)
        found[label] = _batched(
            campaign, draws, methods[[*cases][-1]][2], needs, wanted.budget_realizations
        )
    return found


def _usual(plan: Plan) -> _Analysis:
    return _Analysis(plan.templates, plan.config.calibration.gain_steps)


def _cases(plan: Plan, draws: Draws, fault: Fault) -> dict[str, _Analysis]:
    """The analysis without a fit for the fault, and with one if its method can have that."""
    usual, method = _usual(plan), plan.config.calibration.method
    if isinstance(fault, GainDriftFault):
        days = plan.size.pace.seconds / 86400 if plan.config.timelines else 0
        days = plan.config.simulation.scan.days if plan.config.simulation else days
        steps = min(max(round(days / fault.correlation_days), 2), _MOST_TRIED_STEPS)
        unfitted, can_fit = usual._replace(gain_steps=1), method == "joint"
        fitted = usual if usual.gain_steps > 1 else usual._replace(gain_steps=steps)
    elif name := draws.fitted_as(fault):
        others = [each for each in usual.templates if each != draws.template(name)]
        unfitted, fitted, can_fit = usual._replace(templates=others), usual, True
    else:
        added = [*usual.templates, draws.template(draws.drawn_as(fault))]
        unfitted, fitted, can_fit = usual, usual._replace(templates=added), method != "per_detector"
    can_fit &= plan.config.monte_carlo.stage != "destriping"
    return {"unfitted": unfitted} | ({"fitted": fitted} if can_fit else {})


def _method(
    plan: Plan, draws: Draws, analysis: _Analysis
) -> tuple[dict[str, Any], dict[str, Any], Costs]:
    """The settings and inputs of a job that makes realizations, but for what they draw."""
    config, wanted = plan.config, plan.config.monte_carlo
    fits = any(each.get("amplitude") is None for each in analysis.templates)
    usual = ["destriping", "calibration"] if plan.calibrated or fits else ["destriping"]
    names, linear = _STAGES.get(wanted.stage, usual), wanted.method == "linear"
    settings, inputs = _truth(plan, draws, linear)
    stages: dict[str, Any] = {name: plan.stage(name) for name in names}
    stages["maps"] = plan.projection if wanted.makes_maps else None
    stages["splits"] = [dump(split) for split in _splits(plan)]
    if "calibration" in names:
        keys = {"method", "calibrator", "tolerance", "max_iterations"}
        settings |= dump(config.calibration, include=keys)
    settings |= stages | analysis._asdict()
    settings |= {"stage": wanted.stage, "by_horn": config.destriping.weights == "horn"}
    settings |= {"scene": draws.scene, "stand_in": draws.cmb if fits else None}
    inputs |= {name: plan.settings_inputs(name) for name in names}
    inputs["template_maps"] = draws.carrier.template_maps
    cost = partial(
        CampaignCosts, config=config, stages=names, dense=plan.dense, sky_nside=draws.sky_nside
    )
    if linear:
        settings |= {} if analysis == _usual(plan) else {"trial": True}
        files = draws.files if settings["stand_in"] else []
        needs = draws.carrier.spread(lambda size: cost(size).linearization())
        shared = Task("linearization", wanted.stage, settings, inputs, needs, files)
        settings = stages
        inputs = {name: inputs[name] for name in names} | {"linearization": shared}
    return settings | {"linear": linear}, inputs, cost


def _drawing(
    plan: Plan, draws: Draws, noise: NoiseShape | OwnNoise
) -> tuple[dict[str, Any], dict[str, Any]]:
    settings = dump(plan.config.monte_carlo, include={"seed", "noise_scale"})
    settings |= {"noise": _spectra(plan, noise), "cmb": draws.cmb, "estimator": draws.estimator}
    inputs = {"noise": measured_noise(plan)} if noise.label == "measured" else {}
    return settings, inputs | {"spectra_mask": draws.mask}


def _batched(
    campaign: Task, draws: Draws, cost: Costs, needs: Needs, most: int | None = None
) -> list[Task]:
    plan, path = draws.carrier, replace(campaign, files=draws.files).path

    def task(first: int, last: int) -> Task:
        own = campaign.settings | {"campaign": path, "range": [first, last]}
        label = f"{campaign.label}_{first}"
        spread = plan.spread(lambda size: needs(cost(size), first, last))
        return Task("realizations", label, own, campaign.inputs, spread, draws.files)

    return list(starmap(task, _ranges(plan, partial(needs, cost(plan.size)), most)))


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
    found = Draws(plan).warnings() if plan.config.monte_carlo.realizations else []
    if not ((models := _given_models(plan)) and (known := _known_noise(plan))):
        return found
    drawn = {label: [NoiseSpectrum(**keys) for keys in own] for label, own in models.items()}
    actual = [NoiseSpectrum(**keys) for keys in known[1]]
    return found + noise_warnings(drawn, [d.name for d in plan.config.detectors], actual, known[0])


def _ranges(
    plan: Plan, needs: Callable[[int, int], Cost], most: int | None
) -> list[tuple[int, int]]:
    """Of about equal work. Unless `batch_size` says otherwise, they do not cut a group."""
    wanted = plan.config.monte_carlo
    start, group = wanted.first_index, GROUP if wanted.method == "linear" else 1
    end = start + min(wanted.realizations, most or wanted.realizations)
    if wanted.batch_size:
        cuts = [*range(start, end, wanted.batch_size), end]
    else:
        low, count = start // group, -(-end // group) - start // group
        work = count * needs(0, group).seconds
        share = min(max(work * len(wanted.noise or []) / _JOBS, _LEAST_S), _MOST_S)
        jobs = min(math.ceil(work / share), count)
        cuts = [start, *(group * (low + count * k // jobs) for k in range(1, jobs)), end]
    return list(pairwise(cuts))


def _splits(plan: Plan) -> list[Split]:
    return [s for s in plan.config.maps.splits if s.name in plan.config.monte_carlo.splits]


def _truth(plan: Plan, draws: Draws, linear: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """What gives noiseless rings, their gains and their white noise."""

    def rings(source: Plan) -> dict[str, Any]:
        halved = any(split.kind == "half_ring" for split in _splits(plan))
        return {"rings": source.rings} | ({"halves": source.halves} if halved else {})

    if not isinstance(plan.origin, SimulatedRings):
        inputs = rings(draws.carrier) | {"solution": plan.solution}
        if not draws.cmb:
            return plan.detectors("gain"), inputs | {"map": _solved_sky(plan)}
        given = plan.config.monte_carlo.foregrounds
        return plan.detectors("gain"), inputs | {"sky": given and map_task(given)}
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
    fixed: dict[str, Any] = {"cmb": False} if draws.cmb and not plan.origin.settings.sky.map else {}
    skies = [plan.origin.sky(detector.name, **fixed) for detector in simulated]
    inputs = {"sky": skies[0]} if draws.scene else {}
    if draws.cmb:
        settings["standing"] = {
            "detectors": [dump(each, include=set(Faults.model_fields)) for each in simulated],
            "fwhm_arcmin": [*plan.config.beam_widths.values()] if draws.is_continuous else None,
        }
    if linear and _follows_from_sky(plan):
        return settings, inputs | rings(draws.carrier) | {"skies": skies}
    return settings, inputs | rings(draws.carrier.variation(simulation=quiet | {"sky": fixed}))


def _follows_from_sky(plan: Plan) -> bool:
    """Whether the run's own pointing and the simulated sky give each entry's signal exactly."""
    simulation, rings = plan.config.simulation, plan.config.rings
    assert simulation is not None
    kinds = Faults.model_fields.keys() - {"noise"}
    faulty = any(
        dump(d, include=kinds, exclude_defaults=True) for d in simulation.focal_plane.values()
    )
    if faulty or simulation.sky.map or simulation.sky.continuous or simulation.solar_dipole:
        return False
    return rings.frame == "galactic" and (simulation.sky.nside or 0) <= rings.nside


def _solved_sky(plan: Plan) -> Task:
    """The map without its solar dipole, which the rings supply."""
    return plan.variation(maps={"solar_dipole": "remove", "convention": "cosmo"}).map


def campaign_products(plan: Plan) -> Task | None:
    wanted = plan.config.monte_carlo
    if not wanted.realizations:
        return None
    draws = Draws(plan)
    inputs = {noise.label: batches(plan, noise, draws) for noise in wanted.noise or []}
    budget = budget_batches(plan, draws) if wanted.has_budget else {}
    disk = 1e6 * sum(task.cost.disk_mb for tasks in inputs.values() for task in tasks)
    rows = 36 * (wanted.covariance_nside or 0) ** 2
    memory = min(disk, 1e9) + 8 * rows * (3 * rows + 4 * wanted.realizations)
    memory += 12 * 300 * plan.projection["nside"] ** 2 * bool(wanted.splits or wanted.keep_maps)
    cost = costs.small(1, memory, disk + 8 * rows**2 * len(inputs))
    names = ["gains.csv", "summary.csv"]
    names += ["templates.csv"] if plan.templates else []
    names += ["spectra.csv"] if wanted.makes_maps else []
    names += ["split_spectra.csv", "null_bands.csv", "null_tests.csv"] if wanted.splits else []
    names += ["transfer.csv", "leak.csv"] if draws.cmb and wanted.makes_maps else []
    names += ["faults.csv"] if any(isinstance(f, TemplateFault) for f in wanted.faults) else []
    names += ["budget.csv"] if budget else []
    names += ["bands.csv"] if draws.estimator else []
    names += ["maps.csv", "mask.fits"] if wanted.keep_maps else []
    maps = ["map", "residual", "cmb", *(f"{name}_*" for name in wanted.splits)]
    for noise in inputs:
        names += [f"offsets_{noise}.fits"] if wanted.keep_offsets else []
        names += [f"spectra_covariance_{noise}.fits"] if wanted.makes_maps else []
        names += [f"map_covariance_{noise}.fits"] if rows else []
        names += [f"maps/{noise}/{name}_#.fits" for name in maps if wanted.keep_maps]
    splits = {split.name: plan.split(split) for split in _splits(plan)}
    models = _given_models(plan)
    measured = plan.noise if models and not _known_noise(plan) else None
    settings = plan.detectors() | {"convention": plan.config.maps.convention, "models": models}
    made = {"batches": inputs, "budget": budget, "spectra_mask": draws.mask}
    return Task(
        "monte_carlo",
        "products",
        settings | {"estimator": draws.estimator, "keep_maps": wanted.keep_maps},
        made | {"rings": plan.rings, "splits": splits, "noise": measured},
        cost,
        public=[f"monte_carlo/{name}" for name in names],
    )
