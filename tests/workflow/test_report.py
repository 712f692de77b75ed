"""The report of a whole focal plane, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Annotation

import polkapix
from polkapix.checks.check import Check
from polkapix.fit.diagnostics import Diagnostics
from polkapix.formats.archive import load
from polkapix.jobs.loading import solution_in
from polkapix.noise.measure import MeasuredNoise
from polkapix.readers.native import write_timelines
from polkapix.report.content import Section
from polkapix.report.noise_sections import noise_section
from polkapix.report.overview import detectors_section
from polkapix.report.solution_sections import gains_section
from tests.workflow.conftest import made_once
from tests.workflow.project import SMALL, Project

pytestmark = pytest.mark.slow
FAULTY, MARKUP = "W137-a-long-name-of-a-bolometer", "<img src=x onerror=f()>"
NAMES = [f"W{d}" for d in range(200)]
NAMES[137], NAMES[3] = FAULTY, MARKUP


@pytest.fixture(scope="module")
def focal_plane(tmp_path_factory):
    """A user's file of 200 detectors, one of them four times as noisy as the others."""

    def make(folder):
        gains = np.random.default_rng(1).uniform(0.95, 1.05, len(NAMES)).tolist()
        plane = {n: {"angle_deg": 45 * d, "true_gain": gains[d]} for d, n in enumerate(NAMES)}
        scan = {"ring_step": 300, "sample_rate_hz": 0.1103}
        simulated = polkapix.simulate(
            {
                "detectors": [
                    {"name": n, "efficiency": 1, "sigma": 8e-5 if n == FAULTY else 2e-5}
                    for n in NAMES
                ],
                "simulation": SMALL["simulation"] | {"scan": scan, "focal_plane": plane},
                "rings": {"nside": 4},
            }
        )
        project = Project(
            folder,
            {key: SMALL[key] for key in ("output", "calibration")},
            detectors=[{"name": name, "efficiency": 1} for name in NAMES],
            timelines={"files": "tod.fits"},
            rings={"nside": 4},
            calibration={"gain_steps": 2},
            templates=["angle"],
        )
        rings = [
            dict(zip(NAMES, ring, strict=True)) for ring in zip(*simulated.values(), strict=True)
        ]
        samples = sum(len(ring[FAULTY]) for ring in rings)
        write_timelines(folder / "tod.fits", rings, rings[0][FAULTY].velocity, samples=samples)
        project.run()
        return project

    return made_once(tmp_path_factory, "focal_plane", make)


@pytest.fixture
def figures(monkeypatch):
    shown = {}
    monkeypatch.setattr(Section, "show", lambda _, name, figure, __: shown.update({name: figure}))
    return shown


def solved(project):
    (folder,) = project.out.glob("work/solution/*")
    return solution_in(folder), load(folder / "diagnostics.arrays", Diagnostics)


def named_by_panel(figure):
    return {
        axis.get_title(): [text.get_text() for text in axis.texts if isinstance(text, Annotation)]
        for axis in figure.axes
    }


def test_the_first_figure_of_detectors_names_the_faulty_one(focal_plane, figures):
    detectors_section(*solved(focal_plane), [])
    named = named_by_panel(figures["detectors"])
    assert named["white noise (µK a sample)"] == [FAULTY] and named["gain"] == []
    drawn = [axis for axis in figures["detectors"].axes if axis.get_visible()]
    assert [len(axis.lines[0].get_xdata()) for axis in drawn] == [200] * 7

    detectors_section(*solved(focal_plane), [Check.warning("lag", "The dipole of W150 is late.")])
    assert named_by_panel(figures["detectors"])["gain"] == ["W150"]

    page = (focal_plane.out / "report.html").read_text()
    assert len(page.encode()) < 15e6
    assert re.findall(r"<h2.*>(.*)</h2>", page)[:2] == ["Maps", "Detectors"]
    assert "200 detectors in 38 rings, from tod.fits" in page and "on 2020-09-13" in page
    assert "from unknown" not in page


def test_the_gains_of_a_users_data_are_drawn_as_they_are(first_run, figures):
    solution, diagnostics = solved(first_run)
    value = np.array([[1.05], [0.9], [1.0], [1.2]])
    gains = replace(solution.gains, value=value)
    gains_section(replace(solution, gains=gains), diagnostics, None)
    assert figures["gains"].axes[0].lines[0].get_ydata() == pytest.approx(value[:, 0])


def test_the_noise_of_many_detectors_shows_the_least_typical(figures):
    scan = {"ring_step": 150, "sample_rate_hz": 1.0103}
    timelines = polkapix.simulate({"simulation": {"scan": scan}, "rings": {"nside": 16}})
    rings = [polkapix.make_rings(t, d, 16, "galactic") for d, t in timelines.items()]
    usual = polkapix.calibrate(rings, noise="measured").measured_noise["143-1a"]
    knees = {name: usual.f_knee * (10 if name == FAULTY else 1) for name in NAMES}
    noise_section(MeasuredNoise(tuple(replace(usual, detector=n, f_knee=knees[n]) for n in NAMES)))
    assert named_by_panel(figures["knees"])["knee (Hz)"] == [FAULTY]
    titles = [axis.get_title().split("\n")[0] for axis in figures["noise"].axes]
    assert len(titles) == 12 and FAULTY in titles


WATCH = """<script>
const seen = {errors: []};
addEventListener("error", (event) => seen.errors.push(event.message || "a failed load"), true);
addEventListener("securitypolicyviolation", (event) => seen.errors.push(event.blockedURI));
addEventListener("load", () => {
  const table = [...document.querySelectorAll("table")].find((t) => t.rows.length > 200);
  const shown = () => [...table.tBodies[0].rows].filter((row) => row.offsetHeight);
  const column = (k) => shown().map((row) => row.cells[k].textContent);
  const click = (k) => table.tHead.rows[0].cells[k].querySelector("button").click();
  click(2); seen.rising = column(2);
  click(2); seen.noisiest = column(0)[0];
  click(0); seen.names = column(0);
  const input = table.parentNode.previousElementSibling;
  input.value = "w19"; input.dispatchEvent(new Event("input")); seen.filtered = column(0);
  seen.images = [...document.images].map((image) => image.naturalWidth);
  document.body.textContent = JSON.stringify(seen);
});
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_browser_sorts_and_filters_a_table(focal_plane, tmp_path):
    page = (focal_plane.out / "report.html").read_text().replace("<title>", WATCH + "<title>")
    (file := tmp_path / "report.html").write_text(page)
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + ["--dump-dom", file.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
    assert seen["errors"] == []
    assert len(seen["images"]) == page.count("data:image/png") and min(seen["images"]) > 0
    rising = [float(text) for text in seen["rising"]]
    assert len(rising) == 200 and rising == sorted(rising) and seen["noisiest"] == FAULTY
    assert seen["names"][:5] == [MARKUP, "W0", "W1", "W2", "W4"]
    assert seen["filtered"] == ["W19", *(f"W{d}" for d in range(190, 200))]
