"""`destriping.noise: measured`, through every rule that takes the prior."""

import csv

import fitsio
import pytest

from tests.workflow.project import Project

KNEES = {"143-1a": 0.1, "143-1b": 0.05, "143-3a": 0.1, "143-3b": 0.1}
CONFIG = {
    "output": "out",
    "simulation": {
        "scan": {"ring_step": 60, "sample_rate_hz": 2.0103},
        "noise": {"alpha": 1.5, "f_knee": 0.1},
        "focal_plane": {"143-1b": {"noise": {"alpha": 1.5, "f_knee": 0.05}}},
        "sky": {"nside": 16},
    },
    "rings": {"nside": 16},
    "calibration": {"tolerance": 1e-4},
}


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_prior_is_measured_from_the_run_without_it(tmp_path):
    project = Project(tmp_path, CONFIG)
    project.run()
    white = rows(project.out / "gains.csv")
    outcome = project.configure(
        destriping={"noise": "measured"},
        maps={"splits": ["odd_even", "half_ring"], "split_offsets": "own"},
        covariance={"offsets": True, "bin_rings": 100},
        monte_carlo={"realizations": 1},
    ).run()
    assert outcome.jobs["noise"] == outcome.jobs["first_guess"] == outcome.jobs["solution"] == 1
    assert not outcome.warnings

    noise = rows(project.out / "noise.csv")
    assert list(noise[0])[:4] == ["detector", "sigma", "f_knee", "alpha"]
    assert [row["detector"] for row in noise] == list(KNEES)
    for row in noise:
        for name, truth in {"f_knee": KNEES[row["detector"]], "alpha": 1.5}.items():
            error = float(row[f"{name}_error"])
            assert abs(float(row[name]) - truth) < 3 * error < 0.6 * truth
    assert {r["check"]: r["status"] for r in rows(project.out / "checks.csv")}[
        "noise_model"
    ] == "ok"
    assert "The noise of each detector" in (project.out / "report.html").read_text()
    for table in ("gains.csv", "monte_carlo/gains.csv"):
        for before, after in zip(white, rows(project.out / table), strict=True):
            assert float(after["error"]) > 2 * float(before["error"])
    assert fitsio.read_header(project.out / "splits/half_ring_null.fits", 1)["OFFSETS"] == "own"
