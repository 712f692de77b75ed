"""Runs whose noise is known, from their configuration to their results."""

import fitsio
import numpy as np
import pytest

from polkapix.loading.configuration import merged, parse_config, read_yaml
from polkapix.planning.run import Run
from tests.flight_year import script
from tests.in_process import run_here
from tests.workflow.project import SMALL, Project

DRIFTS = {"alpha": 1.5, "f_knee": 0.1}
# No solve may take more.
FEW_STEPS = {"destriping": {"max_steps": 60}}
FEWER_RINGS = {"scan": {"ring_step": 80}}


def slow(test):
    return pytest.mark.slow(pytest.mark.data(test))


def ran(folder, config, **changes):
    project = Project(folder, config, output=str(folder / "out"), **changes)
    return project, run_here(project.config)


@pytest.fixture
def case(reference_data, tmp_path):
    def run(name, **changes):
        return ran(tmp_path, read_yaml(reference_data.parent / "cases" / f"{name}.yaml"), **changes)

    return run


@pytest.fixture
def rough(reference_data, tmp_path):
    def run(name, **changes):
        scans = script(reference_data, "rough_scans")
        columns, truth = scans.simulate()
        scans.MISHAPS[name](columns, truth)
        scans.flight.write(tmp_path, columns, truth)
        files = {"files": str(tmp_path / "tod_*.fits")}
        done = ran(tmp_path, scans.configuration(truth), timelines=files, **changes)
        for path in tmp_path.glob("tod_*.fits"):
            path.unlink()
        return *done, truth

    return run


def assert_right(project, sigma, f_knee, alpha, gains=1):
    for table in ("noise.csv", "detectors.csv"):
        assert project.column(table, "sigma") == pytest.approx(sigma, rel=0.04)
    assert project.column("noise.csv", "f_knee") == pytest.approx(f_knee, rel=0.15)
    assert project.column("noise.csv", "alpha") == pytest.approx(alpha, abs=0.1)
    miss = project.column("gains.csv", "gain") - gains
    assert np.abs(miss / project.column("gains.csv", "error")).max() < 4


@slow
def test_a_plate_on_rings(case):
    project, warnings = case("plate_on_rings")
    assert warnings == []
    assert project.column("detectors.csv", "sigma") == pytest.approx(20e-6, rel=0.015)
    rings = fitsio.read(str(project.out / "offsets.fits"), ext=1)
    assert (rings["NOISE"] == 1).all()
    assert rings["CHI2"].mean() == pytest.approx(1, abs=0.02)


@slow
def test_baselines_on_rings(case):
    project, warnings = case("baselines_on_rings")
    assert_right(project, 20e-6, 0.2, 1.5)
    assert warnings == []


@slow
def test_steep_simulated_noise(case):
    project, warnings = case("steep_noise", **FEW_STEPS)
    assert_right(project, 10e-6, 0.1, 2)
    assert warnings == []


@slow
def test_steep_noise_in_files(rough):
    project, warnings, truth = rough("steep_noise", **FEW_STEPS)
    assert_right(project, truth["sigma"], 0.05, 2, truth["gains"])
    assert warnings == []


@slow
def test_shared_noise_and_a_campaign_that_draws_other_noise(rough):
    campaign = {"realizations": 1, "stage": "destriping", "spectra": False}
    project, warnings, truth = rough("shared_noise", monte_carlo=campaign)
    sigma = np.hypot(truth["sigma"], truth["sigma"][[0, 0, 2, 2]]) / np.sqrt(2)
    assert_right(project, sigma, 0.03, 1, truth["gains"])
    assert project.column("noise.csv", "shared_in_horn") == pytest.approx(0.5, abs=0.04)
    assert project.column("noise.csv", "shared_with_others") == pytest.approx(0, abs=0.04)
    white, shared = sorted(warnings, key=str.lower)
    assert "monte_carlo.noise: white" in white and "list measured" in white
    assert "a correlation of 0.5" in shared and "those of Q and U" in shared


@slow
@pytest.mark.parametrize("noise", [{}, {"noise": "measured"}], ids=["simulated", "measured"])
def test_null_maps_lie_among_those_of_each_detectors_own_noise(case, noise):
    project, warnings = case("campaign_noise", monte_carlo=noise, simulation=FEWER_RINGS)
    chances = project.column("monte_carlo/null_tests.csv", "probability_to_exceed")
    assert chances.size == 6 and 0.2 < chances.mean() < 0.8
    assert warnings == []


@pytest.mark.parametrize(
    ("models", "warns"),
    [("white", True), (DRIFTS | {"f_knee": 0.2}, True), (["white", DRIFTS], False), (None, False)],
)
def test_a_campaign_without_the_runs_noise_is_named(tmp_path, models, warns):
    changes = {
        "output": str(tmp_path / "out"),
        "simulation": {"noise": DRIFTS},
        "monte_carlo": {"realizations": 2} | ({"noise": models} if models else {}),
    }
    warnings = Run(parse_config(merged(SMALL, changes))).warnings
    assert ["list simulated under monte_carlo.noise" in each for each in warnings] == [True] * warns
