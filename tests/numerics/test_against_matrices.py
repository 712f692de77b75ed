"""The solvers against the paper's equations, written out in tests/numerics/toy.py."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import polkapix
from polkapix.fit.offsets import Destriper
from polkapix.fit.per_detector import fit_per_detector, pixel_gains
from polkapix.model.gains import Gains
from polkapix.model.stokes import well_conditioned
from polkapix.model.terms import Instrument
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.interface import in_lanes
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.operators.sky_model import SkyModel
from polkapix.products.covariance import map_covariance, offset_covariance
from polkapix.rings.ringset import RingSet
from polkapix.weights.levels import detector_levels
from tests.numerics import toy
from tests.numerics.toy import GAINS, SIGMAS, Dense, marginalizer, one_hot

# The toy's orbit and angles are random, as no satellite's are.
pytestmark = pytest.mark.filterwarnings("ignore:The velocity is about", "ignore:The angle ψ")
MADE, _ = toy.timelines()
RINGS = toy.rings_of(MADE, 4)
MASK = np.arange(48) % 7 > 0
SKY_MODELS = [(2, 2, None), (2, 1, MASK), (2, None, MASK), (1, 1, None)]


def problem(nside, polarization_nside, mask=None, rings=RINGS):
    rings = RingSet.of(rings)
    gains = Gains.first_guess(rings.ring_list, detector_levels(rings))
    return SkyModel(sort_by_pixel(rings, nside), polarization_nside, mask), gains


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize(("nside", "polarization_nside", "mask"), SKY_MODELS)
def test_offsets(solver, nside, polarization_nside, mask):
    found = polkapix.destripe(
        RINGS, nside, polarization_nside=polarization_nside, mask=mask, solver=solver
    )
    wanted = Dense.of(MADE, nside, polarization_nside, mask).offsets(GAINS)
    assert found.offsets.value == pytest.approx(wanted, abs=1e-10)
    assert abs(found.offsets.value.sum()) < 1e-16


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(SKY_MODELS))
def test_the_operator_is_the_matrix(seed, model):
    made, _ = toy.timelines(seed)
    sky, gains = problem(*model, rings=toy.rings_of(made))
    operator, dense = OffsetOperator(sky, gains.weight(2)), Dense.of(made, *model)
    wanted = dense.gamma.T @ marginalizer(dense.pointing, dense.weight(GAINS)) @ dense.gamma
    columns = np.array([operator(column) for column in np.eye(len(wanted))])
    assert columns == pytest.approx(wanted, abs=1e-7 * wanted.max())
    assert in_lanes(operator, np.eye(len(wanted))) == pytest.approx(
        columns, abs=1e-13 * wanted.max()
    )


@given(st.integers(0, 10**6), st.floats(0.02, 0.6))
def test_the_condition_cut_is_numpys(seed, spread):
    for angles in np.random.default_rng(seed).normal(0.4, spread, (30, 6)):
        response = np.column_stack([np.ones(6), 0.8 * np.cos(2 * angles), 0.8 * np.sin(2 * angles)])
        (qq, qu), (_, uu) = np.cov(response[:, 1:].T, ddof=0)
        wanted = np.linalg.cond(response.T @ response) < 1e3
        assert well_conditioned.py_func(*response[:, 1:].mean(axis=0), qq, qu, uu) == wanted


@pytest.mark.parametrize("calibrator", ["total", "non_stationary", "orbital"])
def test_one_per_detector_step(calibrator):
    sky, gains = problem(2, 2, MASK)
    offsets, dense = Destriper(sky).offsets(Instrument(gains)), Dense.of(MADE, 2, 2, MASK)
    found = fit_per_detector(sky, calibrator, gains, offsets)
    maps = pixel_gains(sky, calibrator, gains, offsets)
    corrected = dense["signal"] - GAINS[dense["detector"]] * (dense.gamma @ dense.offsets(GAINS))
    for d, (gain, weight) in enumerate(maps):
        own = dense["detector"] == d
        z = marginalizer(one_hot(dense["pixel"][own]), dense["hits"][own] / SIGMAS[d] ** 2)
        t = dense[calibrator][own]
        assert found.value[d, 0] == pytest.approx(t @ z @ corrected[own] / (t @ z @ t), rel=1e-6)
        assert found.error[d, 0] == pytest.approx((t @ z @ t) ** -0.5, rel=1e-6)
        assert np.nansum(gain * weight) / weight.sum() == pytest.approx(found.value[d, 0], rel=1e-6)
        assert not weight[~MASK].any()


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize("steps", [1, 4])
def test_joint_gains_are_the_least_squares_ones(solver, steps):
    dense = Dense.of(MADE, 2, 1, MASK)
    step = dense["detector"] * steps + (dense["ring"] - 7) // 3 * steps // 8
    nuisance, count = np.hstack([dense.pointing, dense.gamma[:, 1:]]), 3 * steps
    root_weight = np.sqrt(dense["hits"]) / SIGMAS[dense["detector"]]

    def misfit(p):
        return root_weight * (p[step] * (nuisance @ p[count:] + dense["total"]) - dense["signal"])

    def jacobian(p):
        model = nuisance @ p[count:] + dense["total"]
        return root_weight[:, None] * np.hstack(
            [one_hot(step) * model[:, None], p[step, None] * nuisance]
        )

    start = np.concatenate([np.repeat(GAINS, steps), np.zeros(nuisance.shape[1])])
    best = least_squares(
        misfit, start, jacobian, method="lm", xtol=1e-15, ftol=1e-15, x_scale="jac"
    )
    covariance = np.linalg.inv(best.jac.T @ best.jac)[:count, :count]
    rings = toy.rings_of(MADE, 2, GAINS * [1.05, 0.95, 1.02])
    found = polkapix.calibrate(
        rings, polarization_nside=1, mask=MASK, gain_steps=steps, solver=solver
    ).gains
    assert found.value.ravel() == pytest.approx(best.x[:count], rel=1e-7)
    assert found.covariance == pytest.approx(covariance, abs=1e-4 * covariance.max())


@pytest.mark.parametrize("dipole", ["remove", "keep"])
def test_the_map_and_its_pixel_covariance(dipole):
    solution, dense = polkapix.destripe(RINGS, 2), Dense.of(MADE, 2, 2)
    sky = polkapix.project(RINGS, solution, 2, solar_dipole=dipole)
    weighted = dense.pointing.T * dense.weight(GAINS)
    covariance = np.linalg.inv(weighted @ dense.pointing)
    clean = (
        dense.calibrated(GAINS)
        - dense.gamma @ dense.offsets(GAINS)
        + dense["solar"] * (dipole == "keep")
    )
    assert sky.iqu.ravel() == pytest.approx(covariance @ weighted @ clean, abs=1e-9)
    blocks = np.einsum("ipjp->ijp", covariance.reshape(3, 48, 3, 48))[np.triu_indices(3)]
    assert sky.covariance == pytest.approx(blocks, abs=1e-6 * blocks.max())
    assert sky.hits.tolist() == np.bincount(dense["pixel"], dense["hits"]).tolist()


@pytest.mark.parametrize("polarization_nside", [2, None])
def test_covariances(polarization_nside):
    sky, gains = problem(2, polarization_nside)
    destriper, dense = Destriper(sky), Dense.of(MADE, 2, polarization_nside)
    wanted = dense.offset_covariance(GAINS)
    assert offset_covariance(destriper, gains).matrix == pytest.approx(
        wanted, abs=1e-6 * wanted.max()
    )
    mean = one_hot(np.arange(24) // 8 * 10 + np.arange(24) % 8 // 3)
    mean /= mean.sum(axis=0)
    assert offset_covariance(destriper, gains, 3).matrix == pytest.approx(
        mean.T @ wanted @ mean, abs=1e-6 * wanted.max()
    )

    weighted = dense.pointing.T * dense.weight(GAINS)
    white = np.linalg.inv(weighted @ dense.pointing)
    transfer = white @ weighted @ dense.gamma
    found = map_covariance(destriper, gains, sky.entries, polarization_nside is not None).matrix
    assert found == pytest.approx(white + transfer @ wanted @ transfer.T, abs=1e-6 * white.max())
