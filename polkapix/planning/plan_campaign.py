"""The tasks of a Monte Carlo campaign."""

from typing import Any

from polkapix.config.simulation import NoiseShape
from polkapix.errors import PolkapixError, listing
from polkapix.planning import costs
from polkapix.planning.plan import Plan
from polkapix.planning.plan_rings import SimulatedRings, dump
from polkapix.planning.tasks import Task

_STAGES = {"destriping": ["destriping"], "calibration": ["calibration"]}


def batches(plan: Plan, noise: NoiseShape) -> list[Task]:
    """Each realization has a file of its own, named by the campaign and its index alone.

    So a batch skips those that an earlier one made, whatever the count and batch size were then.
    """
    wanted, size = plan.config.monte_carlo, plan.size
    names = _STAGES.get(wanted.stage, plan.stage_names)
    mapped = wanted.spectra or wanted.keep_maps
    settings, inputs = _truth(plan)
    settings |= {name: plan.stage(name) for name in names}
    settings |= plan.method("tolerance", "max_iterations") if "calibration" in names else {}
    settings |= dump(wanted, exclude={"realizations", "first_index", "batch_size", "noise"}) | {
        "noise": {"alpha": 0} if noise.is_white else dump(noise),
        "gain_steps": plan.config.calibration.gain_steps,
        "templates": plan.templates,
        "by_horn": plan.config.destriping.weights == "horn",
        "maps": plan.projection if mapped else None,
    }
    inputs |= {name: plan.settings_inputs(name) for name in names}
    inputs["template_maps"] = plan.template_maps
    campaign = Task("campaign", noise.label, settings, inputs)

    map_nside = plan.projection["nside"] * mapped
    kept = (
        8 * size.baselines * wanted.keep_offsets
        + 3 * size.map_file_bytes(map_nside) * wanted.keep_maps
    )
    problem = {settings[name]["nside"] for name in names}, map_nside, settings["gain_steps"]
    tasks, end = [], wanted.first_index + wanted.realizations
    for first in range(wanted.first_index, end, wanted.batch_size):
        last = min(first + wanted.batch_size, end)
        own = settings | {"campaign": campaign.path, "range": [first, last]}
        cost = size.realizations(last - first, *problem, plan.dense, kept)
        tasks.append(Task("realizations", f"{noise.label}_{first}", own, inputs, cost))
    return tasks


def _truth(plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """Settings and inputs that give noiseless rings, their gains and their white-noise level."""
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
    return settings, {"rings": plan.variation(simulation=quiet).rings}


def _solved_sky(plan: Plan) -> Task:
    """The map without its solar dipole, which the rings supply."""
    return plan.variation(maps={"solar_dipole": "remove", "convention": "cosmo"}).map


def campaign_products(plan: Plan) -> Task | None:
    wanted = plan.config.monte_carlo
    if not wanted.realizations:
        return None
    inputs = {noise.label: batches(plan, noise) for noise in plan.config.monte_carlo.noise or []}
    disk = 1e6 * sum(task.cost.disk_mb for tasks in inputs.values() for task in tasks)
    cost = costs.small(1, min(disk, 1e9), disk)
    names = ["gains.csv", "summary.csv"]
    names += ["spectra.csv"] if wanted.spectra or wanted.keep_maps else []
    for noise in inputs:
        names += [f"offsets_{noise}.fits"] if wanted.keep_offsets else []
        names += [f"maps/{noise}/map_#.fits", f"maps/{noise}/residual_#.fits"] * wanted.keep_maps
    return Task(
        "monte_carlo",
        "products",
        plan.detectors(),
        {"batches": inputs, "rings": plan.rings},
        cost,
        public=[f"monte_carlo/{name}" for name in names],
    )
