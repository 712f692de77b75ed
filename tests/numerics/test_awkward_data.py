"""What the Python interface says about data that it cannot use, in whole or in part."""

import re
from dataclasses import replace

import numpy as np
import pytest

import polkapix
from polkapix import PolkapixError
from polkapix.fit.diagnostics import outliers
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.rings.ringset import RingSet
from tests.numerics import toy
from tests.numerics.missions import WHITE, Mission

# The toy's orbit and angles are random, as no satellite's are.
pytestmark = pytest.mark.filterwarnings("ignore:The velocity is about", "ignore:The angle ψ")
MADE, SKY = toy.timelines()
RINGS = toy.rings_of(MADE)
FIRST, DETECTOR = MADE[0], toy.detectors()[0]


def changed(values, where, value):
    values = values.copy()
    values[where] = value
    return values


def with_first(**columns):
    return toy.rings_of([replace(FIRST, **columns), *MADE[1:]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(FIRST, psi=FIRST.psi[1:]), "psi has shape"),
        (lambda: replace(FIRST, frame="horizon"), "unknown frame"),
        (lambda: replace(FIRST, velocity=np.array([300.0, 200, 0])), "includes the Sun's motion"),
        (lambda: with_first(theta=np.degrees(FIRST.theta)), "d0, ring 7: the angles"),
        (
            lambda: with_first(time=changed(FIRST.time, 700, 0), velocity=None),
            "times must increase",
        ),
        (lambda: with_first(ring=FIRST.ring[::-1]), "ring 25 comes after ring 28"),
        (lambda: with_first(ring=0 * FIRST.ring - 1), "no sample has a ring number"),
        (lambda: polkapix.make_rings([FIRST, FIRST], DETECTOR, 2), "times overlap or repeat"),
        (lambda: polkapix.make_rings(FIRST, DETECTOR, 48), "power of 2"),
        (lambda: polkapix.Detector("a", efficiency=83), "efficiency"),
        (lambda: polkapix.destripe(RINGS, 4), "finer than the rings'"),
        (lambda: polkapix.destripe(RINGS, 1, polarization_nside=2), "finer than the intensity's"),
        (lambda: polkapix.destripe(RINGS + RINGS[:1]), "a name of its own"),
        (lambda: polkapix.destripe(RINGS, mask=np.zeros(48)), "keeps no pixel"),
        (lambda: polkapix.destripe(RINGS, mask=np.ones(50)), "whole HEALPix map"),
        (lambda: polkapix.destripe(with_first(velocity=None)), "must share"),
        (lambda: polkapix.calibrate(with_first(velocity=None)[:1]), "only destripe applies"),
        (lambda: polkapix.calibrate(RINGS, method="per_detector", gain_steps=2), "gain_steps"),
        (lambda: polkapix.calibrate(RINGS, gain_steps=9), "only 8 rings"),
        (
            lambda: polkapix.calibrate(RINGS, max_iterations=1),
            "did not converge to 1e-07 in 1 iter",
        ),
        (lambda: polkapix.destripe(RINGS, tolerance=1e-40), "tolerance must be"),
        (lambda: polkapix.project(RINGS, polkapix.destripe(RINGS[1:])), "no ring 7 of d0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(PolkapixError, match=re.escape(message)):
        call()


def test_a_flagged_ring_has_no_offset_and_stays_out_of_the_map():
    rings = with_first(flag=FIRST.flag | (FIRST.ring == 10))
    with pytest.warns(UserWarning, match="no offset, and left out: d0 rings 10"):
        solution = polkapix.destripe(rings)
    assert np.flatnonzero(np.isnan(solution.offsets.value)).tolist() == [1]
    sky = polkapix.project(rings, solution)
    assert np.abs((sky.iqu - SKY) / np.sqrt(sky.variance))[1:].max() < 5


def test_a_ring_inside_the_mask_stays_out_of_the_map():
    inside = FIRST.ring == 10
    rings = with_first(theta=changed(FIRST.theta, inside, 0.1), phi=changed(FIRST.phi, inside, 0.1))
    with pytest.warns(UserWarning, match="d0 rings 10"):
        solution = polkapix.destripe(rings, mask=np.arange(48) != 3)
    hits = sum(r.table["hits"].sum() for r in rings) - rings[0].table["hits"][1]
    assert polkapix.project(rings, solution).hits.sum() == hits


def test_a_dead_ring_or_detector_changes_nothing():
    with pytest.warns(UserWarning, match="constant: d0 rings 10"):
        stuck = polkapix.calibrate(with_first(signal=changed(FIRST.signal, FIRST.ring == 10, 0.3)))
    with pytest.warns(UserWarning, match="d0 rings 10"):
        flagged = polkapix.calibrate(with_first(flag=FIRST.flag | (FIRST.ring == 10)))
    assert stuck.gains.value == pytest.approx(flagged.gains.value, rel=1e-12)
    for method in ("joint", "per_detector"):
        with pytest.warns(UserWarning, match="d0 has no usable sample"):
            dead = polkapix.calibrate(
                with_first(signal=0 * FIRST.signal), method=method
            ).gains.value
        assert np.isnan(dead[0])
        assert dead[1:] == pytest.approx(
            polkapix.calibrate(RINGS[1:], method=method).gains.value, rel=1e-9
        )


def test_without_a_dipole_a_constant_signal_is_dead_unless_all_are():
    def rings(constant):
        made = [
            replace(t, velocity=None, signal=1.0 * t.ring if d in constant else t.signal)
            for d, t in enumerate(MADE)
        ]
        return toy.rings_of(made)

    with pytest.warns(UserWarning, match="d0 has no usable sample"):
        sky = polkapix.project(rings({0}), polkapix.destripe(rings({0})))
    alive = rings({})[1:]
    assert sky.iqu == pytest.approx(
        polkapix.project(alive, polkapix.destripe(alive)).iqu, abs=1e-10
    )
    levels = np.outer(1 / toy.GAINS, np.unique(FIRST.ring)).ravel()
    assert polkapix.destripe(rings({0, 1, 2})).offsets.value == pytest.approx(
        levels - levels.mean()
    )


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_groups_that_share_no_pixel_are_named(solver):
    south = FIRST.ring > 20
    theta = np.where(south, np.pi - FIRST.theta / 4, FIRST.theta / 4)
    rings = polkapix.make_rings(replace(FIRST, theta=theta), DETECTOR, 2)
    with pytest.warns(UserWarning, match="share no pixel with the rest.*d0 rings 22, 25, 28"):
        offsets = polkapix.destripe(rings, polarization_nside=None, solver=solver).offsets
    assert offsets.group.tolist() == [0] * 5 + [1] * 3
    assert np.bincount(offsets.group, offsets.value) == pytest.approx([0, 0], abs=1e-15)


def test_a_gain_step_with_no_data_is_named():
    rings = with_first(flag=FIRST.flag | (FIRST.ring >= 25))
    with pytest.warns(
        UserWarning, match=re.escape("cannot fix the gain of d0 step 3 (rings 25-28)")
    ):
        gains = polkapix.calibrate(rings, gain_steps=4).gains
    assert np.argwhere(np.isnan(gains.value)).tolist() == [[0, 3]]


def test_a_gain_step_that_sees_one_place_is_refused():
    late = FIRST.ring >= 25
    rings = with_first(**{n: changed(getattr(FIRST, n), late, 1) for n in ("theta", "phi", "psi")})
    with pytest.raises(PolkapixError, match=re.escape("cannot fix the gain of d0 step 3")):
        polkapix.calibrate(rings, gain_steps=4)


@pytest.mark.parametrize("method", ["joint", "per_detector"])
def test_short_data_are_named_and_can_still_be_mapped(method):
    rings = Mission.of(16, scan={"days": 60}).rings()
    with pytest.raises(PolkapixError, match="too short to separate the orbital dipole"):
        polkapix.calibrate(rings, method=method)
    assert 0.2 < polkapix.project(rings, polkapix.destripe(rings)).solved.mean() < 0.5


def test_a_noisy_ring_is_an_outlier():
    mission = Mission.of(32, noise=WHITE)
    rings = mission.rings()
    own = slice(*rings[1].bounds[40:42])
    rings[1].entries.signal[own] += np.random.default_rng(0).normal(
        0, mission.sigma / 2, own.stop - own.start
    )
    sky = SkyModel(sort_by_pixel(RingSet.of(rings), 32), 32)
    with pytest.warns(UserWarning, match="Outliers in χ², kept in the map: 143-1b rings 1600"):
        solution = polkapix.calibrate(rings)
    residuals = Residuals.of(Destriper(sky), solution.instrument, solution.offsets)
    assert np.flatnonzero(outliers(residuals)).tolist() == [len(rings[0]) + 40]
    assert np.median(residuals.chi_square) == pytest.approx(1, abs=0.02)


def test_the_scale_of_the_signal_does_not_matter():
    made = [replace(t, signal=t.signal * 1e12) for t in MADE]
    scaled = [polkapix.Detector(d.name, d.efficiency, d.sigma * 1e12) for d in toy.detectors()]
    rings = [polkapix.make_rings(t, d, 2) for t, d in zip(made, scaled, strict=True)]
    assert polkapix.calibrate(rings).gains.value == pytest.approx(
        1e12 * polkapix.calibrate(RINGS).gains.value, rel=1e-7
    )
