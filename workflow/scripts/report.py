import json

import numpy as np
import yaml

from polkapix.checks.check import Check, without_symptoms
from polkapix.checks.maps import check_null_maps, check_solved
from polkapix.config.simulation import SimulationSettings
from polkapix.fit.diagnostics import Diagnostics
from polkapix.fit.iteration import Solution
from polkapix.formats.archive import load, read_archive
from polkapix.formats.csv_files import write_csv
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import noise_in, solution_in
from polkapix.jobs.loading_simulation import sky_in
from polkapix.report.campaign_sections import covariance_section, monte_carlo_section
from polkapix.report.content import Section
from polkapix.report.map_sections import maps_section, splits_section, truth_section
from polkapix.report.noise_sections import noise_section
from polkapix.report.overview import detectors_section, summary
from polkapix.report.page import render_page
from polkapix.report.solution_sections import gains_section, rings_section
from polkapix.report.template_sections import (
    solar_dipole_ratio,
    solar_dipole_section,
    templates_section,
)
from polkapix.simulation.truth import true_amplitudes, true_gains


def main(job: Job) -> None:
    inputs, solution = job.inputs, solution_in(job.inputs["solution"])
    diagnostics = load(inputs["solution"] / "diagnostics.arrays", Diagnostics)
    sky, keywords = read_map(inputs["map"] / "public" / "map.fits")
    truth = _true_gains(job, solution.gains.names) if "simulation" in job.settings else None
    sharing = job.settings["shared_splits"]
    checks = [
        *without_symptoms(_checks(job)),
        check_solved(sky),
        *check_null_maps(solution, sharing),
    ]
    config = job.settings["config"]
    opening = summary(yaml.safe_load(config), solution, diagnostics, sky)
    sections = [
        maps_section(sky),
        detectors_section(solution, diagnostics, checks),
        gains_section(solution, diagnostics, truth),
        rings_section(solution, diagnostics),
    ]
    if inputs["noise"]:
        sections.append(noise_section(noise_in(inputs["noise"])))
    if solution.templates:
        removed = read_archive(inputs["solution"] / "removed.arrays")
        sections.append(templates_section(solution, removed, _true_amplitudes(job, solution)))
    if inputs["solar_dipole"]:
        found = json.loads((inputs["solar_dipole"] / "summary.json").read_text())
        sections.append(solar_dipole_section(found))
        opening |= {"Solar dipole": ratio} if (ratio := solar_dipole_ratio(found)) else {}
    if "sky" in inputs:
        sections.append(truth_section(sky, sky_in(inputs["sky"]), keywords["SOLARDIP"] == "keep"))
    del sky
    if inputs["splits"]:
        sections.append(splits_section(inputs["splits"]))
    if inputs["monte_carlo"]:
        sections.append(monte_carlo_section(inputs["monte_carlo"] / "public" / "monte_carlo"))
    if inputs["covariance"] and (inputs["covariance"] / "offsets.arrays").exists():
        sections.append(covariance_section(inputs["covariance"] / "offsets.arrays"))
    sections += map(Section.load, inputs["studies"])
    with job.output_folder() as folder:
        (folder / "notes.json").write_text(json.dumps([c.message for c in checks if c.failed]))
        write_csv(folder / "public" / "checks.csv", ["check", "status", "message"], checks)
        page = render_page(opening, sections, checks, config)
        (folder / "public" / "report.html").write_text(page, encoding="utf-8")


def _checks(job: Job) -> list[Check]:
    """The planner's warnings, and then the solution's checks."""
    planned = [Check.warning("inputs", text) for text in job.settings["warnings"]]
    if (campaign := job.inputs["monte_carlo"]) and (notes := campaign / "notes.json").exists():
        planned += [Check.warning("inputs", text) for text in json.loads(notes.read_text())]
    sound = [Check.ok("inputs", "The settings and the input files agree.")]
    solved = json.loads((job.inputs["solution"] / "checks.json").read_text())
    return (planned or sound) + [Check(*check) for check in solved]


def _true_amplitudes(job: Job, solution: Solution) -> dict[str, np.ndarray] | None:
    if "simulation" not in job.settings:
        return None
    simulation = SimulationSettings(**job.settings["simulation"])
    efficiencies = {d["name"]: d["efficiency"] for d in job.settings["detectors"]}
    return {
        name: true_amplitudes(
            simulation,
            efficiencies,
            fitted.settings["kind"],
            name,
            fitted.template.parts,
            fitted.template.part_names,
        ).T
        for name, fitted in solution.templates.items()
    }


def _true_gains(job: Job, names: tuple[str, ...]) -> np.ndarray:
    simulation = SimulationSettings(**job.settings["simulation"])
    return np.concatenate(
        [true_gains(simulation, n, simulation.focal_plane[n].true_gain) for n in names]
    )


run_job(main)
