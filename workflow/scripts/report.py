import json

import numpy as np

from polkapix.config.simulation import SimulationSettings
from polkapix.formats.archive import load
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import solution_in
from polkapix.jobs.loading_simulation import sky_in
from polkapix.report.campaign_sections import covariance_section, monte_carlo_section
from polkapix.report.content import Section
from polkapix.report.map_sections import maps_section, splits_section, truth_section
from polkapix.report.page import render_page
from polkapix.report.solution_sections import gains_section, rings_section
from polkapix.simulation.truth import true_gains
from polkapix.solve.diagnostics import Diagnostics
from polkapix.solve.notes import solution_notes


def main(job: Job) -> None:
    inputs, solution = job.inputs, solution_in(job.inputs["solution"])
    diagnostics = load(inputs["solution"] / "diagnostics.arrays", Diagnostics)
    sky, keywords = read_map(inputs["map"] / "public" / "map.fits")
    truth = _true_gains(job, solution.gains.names) if "simulation" in job.settings else None
    sections = [
        maps_section(sky),
        gains_section(solution, diagnostics, truth),
        rings_section(solution, diagnostics),
    ]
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
    notes = job.settings["warnings"] + solution_notes(solution, diagnostics)
    with job.output_folder() as folder:
        (folder / "notes.json").write_text(json.dumps(notes))
        page = render_page(sections, notes, job.settings["config"])
        (folder / "public" / "report.html").write_text(page, encoding="utf-8")


def _true_gains(job: Job, names: tuple[str, ...]) -> np.ndarray:
    simulation = SimulationSettings(**job.settings["simulation"])
    return np.concatenate(
        [true_gains(simulation, n, simulation.focal_plane[n].true_gain) for n in names]
    )


run_job(main)
