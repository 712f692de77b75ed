"""The last tasks of a run: its studies, its report, and the copy to the results folder."""

from collections.abc import Iterable
from typing import Any

from polkapix.config.frequencies import frequency_warnings
from polkapix.errors import PolkapixError
from polkapix.jobs.code import stage_digest
from polkapix.jobs.ownership import CONFIG, PROVENANCE
from polkapix.jobs.trees import leaves
from polkapix.loading.configuration import config_text
from polkapix.loading.unused import unused_settings
from polkapix.planning import costs
from polkapix.planning.plan import Plan
from polkapix.planning.plan_campaign import batches, campaign_products, campaign_warnings
from polkapix.planning.plan_rings import SimulatedRings, dump
from polkapix.planning.tasks import Task, fingerprint
from polkapix.readers.finding import source_warnings
from polkapix.studies.variations import STUDIES, Variation
from polkapix.version import __version__


def study_results(name: str) -> list[str]:
    return [f"studies/{name}/*.csv", f"studies/{name}/*.png"]


def study(plan: Plan, name: str) -> Task:
    simulation = plan.config.simulation
    if simulation is None or simulation.sky.map or simulation.dipole != "total":
        raise PolkapixError(
            "studies vary the simulation, with its own sky and both dipoles: start from "
            "`polkapix init studies`"
        )
    variations = STUDIES[name](plan.config)
    inputs = {"variations": [_product(Plan(v.config), v) for v in variations]}
    settings = {"study": name, "facts": [v.facts for v in variations]}
    largest = max((task.cost.disk_mb for task in leaves(inputs)), default=0)
    cost = costs.small(1, 3e8 + 6e6 * largest, 3e6)
    return Task("study", name, settings, inputs, cost, public=study_results(name))


def _product(plan: Plan, variation: Variation) -> Any:
    if variation.product == "campaign":
        (noise,) = plan.config.monte_carlo.noise or []
        return batches(plan, noise)
    if variation.product == "covariance":
        return plan.covariance
    return {"solution": plan.solution, "map": plan.map}


def publication(plan: Plan, studies: Iterable[Task]) -> Task:
    config, nside = plan.config, plan.projection["nside"]
    products = {
        "solution": plan.solution,
        "noise": plan.noise,
        "map": plan.map,
        "solar_dipole": plan.solar_dipole,
        "splits": [plan.split(split) for split in config.maps.splits],
        "covariance": plan.covariance,
        "monte_carlo": campaign_products(plan),
        "studies": list(studies),
    }
    settings: dict[str, Any] = {
        "config": config_text(config),
        "warnings": warnings(plan),
        "shared_splits": [split.name for split in config.maps.splits if split.offsets == "shared"],
        "version": __version__,
    }
    truth, timelines = {}, []
    if isinstance(origin := plan.origin, SimulatedRings):
        settings["simulation"] = dump(
            origin.settings, include={"seed", "scan", "sky", "gain_drift", "focal_plane"}
        )
        settings |= plan.detectors()
        skies = {sky.name: sky for sky, _ in origin.horns}
        truth = {"sky": skies.popitem()[1]} if len(skies) == 1 else {}
        timelines = origin.timelines if origin.settings.write_timelines else []
    npix = 12 * max(nside, ((config.simulation and config.simulation.sky.nside) or 0) // 2) ** 2
    cost = costs.small(npix, 330, 5e6)
    report = Task(
        "report", "page", settings, products | truth, cost, public=["report.html", "checks.csv"]
    )

    earlier = report.with_prerequisites().values()
    files = [file for task in earlier for file in task.files]
    files += [fingerprint(config.detector_table)] if config.detector_table else []
    seeds = {"monte_carlo": config.monte_carlo.seed if config.monte_carlo.realizations else None}
    if config.simulation:
        seeds |= {"simulation": config.simulation.seed, "sky": config.simulation.sky.seed}
    inputs = products | {"report": report, "timelines": timelines}
    return Task(
        "publish",
        "results",
        {
            "config": settings["config"],
            "seeds": seeds,
            "products": {task.path: task.public for task in leaves(inputs)},
            "code": {stage: stage_digest(stage) for stage in sorted({t.stage for t in earlier})},
        },
        inputs,
        costs.small(disk=1e6 * sum(task.cost.disk_mb for task in leaves(inputs))),
        sorted({file["path"]: file for file in files}.values(), key=lambda file: file["path"]),
        public=[CONFIG, PROVENANCE],
    )


def warnings(plan: Plan) -> list[str]:
    config = plan.config
    found = source_warnings(config.timelines) if config.timelines else []
    found += [warning for source in plan.sources for warning in source.warnings]
    found += [*unused_settings(config), *frequency_warnings(config), *campaign_warnings(plan)]
    if (
        not plan.calibrated
        and config.dipole != "none"
        and any(d.gain is None for d in config.detectors)
    ):
        found.append(
            "With calibration.method: none, a detector with no gain given keeps its first guess: a "
            "fit to the dipole that the Galaxy can bias by a percent or more."
        )
    return found
