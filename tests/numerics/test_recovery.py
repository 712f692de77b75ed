"""Simulated gains and skies come back."""

import numpy as np
import pytest
from scipy import stats

import polkapix
from polkapix.fit.iteration import destripe_once
from polkapix.fit.offsets import Destriper
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.products.maps import project_rings
from polkapix.products.splits import chi_square_per_pixel, null_map, split_rings
from polkapix.rings.make import Half
from polkapix.rings.middles import ring_middles
from polkapix.rings.ringset import RingSet
from polkapix.simulation.truth import true_gains
from tests.numerics.missions import NO_SKY, NOISELESS, WHITE, Mission, map_error

WRONG_GAINS = [1.05, 0.95, 0.96, 1.04]
QUIET = {"noise": NOISELESS, "ring_offset_rms_k": 1e-3}
# Entries hold a 4 mK dipole in single precision.
STORED_K = 1e-9


def test_per_detector_recovers_an_unpolarized_sky():
    mission = Mission.of(32, **QUIET, sky={"polarization": False})
    rings = mission.rings(WRONG_GAINS)
    solution = polkapix.calibrate(rings, method="per_detector")
    assert np.abs(solution.gains.value - 1).max() < 1e-7
    assert solution.iterations <= 6
    assert np.abs(map_error(polkapix.project(rings, solution), mission.sky)).max() < STORED_K


def test_known_gains_recover_a_polarized_sky():
    mission = Mission.of(32, **QUIET)
    rings = mission.rings([1] * 4)
    sky = polkapix.project(rings, polkapix.destripe(rings))
    assert np.abs(map_error(sky, mission.sky)).max() < STORED_K


@pytest.mark.parametrize(
    "names", [["143-1a", "143-1b", "143-3a", "143-3b"], ["143-1a", "143-3b", "217-1"], ["217-1"]]
)
def test_joint_has_no_bias_on_a_polarized_sky(names):
    mission = Mission.of(16, names, **QUIET)
    solution = polkapix.calibrate(mission.rings(WRONG_GAINS[: len(names)], mission.sigma))
    assert np.abs(solution.gains.value - 1).max() < 1e-7
    assert solution.iterations <= 5


@pytest.mark.filterwarnings("ignore:No usable entry")
def test_joint_takes_one_polarized_detector():
    mission = Mission.of(16, ["143-1a"], **QUIET)
    gains = polkapix.calibrate(mission.rings([1.05], mission.sigma)).gains
    assert abs(gains.value[0, 0] - 1) < 1e-3 * gains.error[0, 0]


def test_per_detector_takes_polarization_for_gain():
    mission = Mission.of(32, **QUIET)
    assert (
        np.abs(polkapix.calibrate(mission.rings(), method="per_detector").gains.value - 1).max()
        > 1e-4
    )


def test_only_the_total_calibrator_knows_the_dipoles_gradient():
    rings = Mission.of(32, **QUIET, sky=NO_SKY).rings()
    bias = {
        name: np.abs(
            polkapix.calibrate(rings, method="per_detector", calibrator=name).gains.value - 1
        ).max()
        for name in ("total", "non_stationary")
    }
    assert bias["total"] < 1e-7 < 1e-6 < bias["non_stationary"] < 1e-3


def test_the_gain_error_at_the_papers_depth():
    mission = Mission.of(32, noise=WHITE)
    gains = polkapix.calibrate(mission.rings(), method="per_detector", mask=mission.mask(0.2)).gains
    assert gains.error == pytest.approx(4.5e-5, rel=0.05)


def test_a_drift_comes_back_with_its_covariance():
    mission = Mission.of(
        32, noise=WHITE, scan={"ring_step": 20}, gain_drift={"amplitude": 0.01, "steps": 32}
    )
    rings = mission.rings()
    solution = polkapix.calibrate(rings, gain_steps=32)
    gains, table = solution.gains, solution.ring_list.table
    truth = np.concatenate([true_gains(mission.origin.settings, name, 1) for name in gains.names])
    deviation = (gains.value - gains.step_means(truth, table["hits"])).ravel()
    assert (
        0.001 < stats.chi2.sf(deviation @ np.linalg.solve(gains.covariance, deviation), 128) < 0.999
    )

    def chi_square(solved):
        sky = polkapix.project(rings, solved)
        return np.mean(map_error(sky, mission.sky) ** 2 / sky.variance, axis=1)

    assert chi_square(solution) == pytest.approx(1, abs=0.1)
    assert chi_square(polkapix.calibrate(rings)).min() > 10


@pytest.fixture(scope="module")
def white_run():
    mission = Mission.of(32, noise=WHITE, scan={"ring_step": 20, "sample_rate_hz": 2.0103})
    rings = mission.rings()
    return mission, RingSet.of(rings), polkapix.calibrate(rings)


@pytest.mark.parametrize("own_offsets", [False, True])
@pytest.mark.parametrize(
    "kind", ["half_ring", "half_mission", "survey", "odd_even", "detector_sets"]
)
def test_null_maps_hold_white_noise(white_run, kind, own_offsets):
    mission, rings, solution = white_run
    if kind == "half_ring":
        middles = dict(
            zip(rings.ring_list.ring_numbers, ring_middles(rings.ring_list), strict=True)
        )
        parts = [RingSet.of(mission.rings(half=Half(which, middles))) for which in (0, 1)]
        first, second = (part.ring_list.table["hits"] for part in parts)
        assert (first + second == rings.ring_list.table["hits"]).all()
        assert first == pytest.approx(second, rel=0.03)
    else:
        sets = {"a": ["143-1a", "143-3a"], "b": ["143-1b", "143-3b"]}
        parts = [
            rings.only(chosen) for chosen in split_rings(rings.ring_list, kind, sets).values()
        ][:2]
    solutions = [
        destripe_once(Destriper(SkyModel(sort_by_pixel(part, 32), 32)), solution.instrument)
        if own_offsets
        else solution
        for part in parts
    ]
    null = null_map(
        *(project_rings(part, solved, 32) for part, solved in zip(parts, solutions, strict=True))
    )
    assert null.solved.mean() > 0.5
    assert chi_square_per_pixel(null) == pytest.approx([1, 1, 1], abs=0.05)
