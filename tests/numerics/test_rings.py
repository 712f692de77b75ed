from dataclasses import replace
from itertools import pairwise

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polkapix
from polkapix.rings import batches
from polkapix.rings.degrade import degrade
from polkapix.rings.rings import COUPLING_UNIT_K
from polkapix.rings.ringset import RingSet
from polkapix.weights.levels import detector_levels
from tests.numerics import toy
from tests.numerics.missions import NOISELESS, WHITE, Mission

TIMELINE, DETECTOR = toy.timelines(samples=700)[0][0], toy.detectors()[0]


def assert_rings_are(rings, wanted, precision=1e-9):
    entries, sizes = rings.entries, np.diff(rings.bounds)
    assert np.repeat(rings.table["number"], sizes).tolist() == wanted["ring"].tolist()
    assert entries.pixel.tolist() == wanted["pixel"].tolist()
    assert entries.hits.tolist() == wanted["hits"].tolist()
    signal = entries.signal + np.repeat(rings.table["level"], sizes)
    assert signal == pytest.approx(wanted["signal"], abs=precision)
    assert entries.cos + 1j * entries.sin == pytest.approx(
        wanted["cos"] + 1j * wanted["sin"], abs=1e-6
    )
    assert entries.solar == pytest.approx(wanted["solar"], abs=1e-9)
    assert entries.moving == pytest.approx(wanted["non_stationary"], abs=1e-10)
    assert entries.moving - entries.coupling * COUPLING_UNIT_K == pytest.approx(
        wanted["orbital"], abs=3e-10
    )


@pytest.mark.parametrize("nside", [1, 4, 128, 256, 8192])
def test_entries_are_means_over_good_samples(nside):
    rings = polkapix.make_rings(TIMELINE, DETECTOR, nside)
    assert_rings_are(rings, toy.entries(TIMELINE, nside))
    assert rings.table["flagged"].sum() == TIMELINE.flag.sum()


def test_a_ring_that_fills_the_sphere_outgrows_its_hash_table():
    timeline = toy.timelines(rings=1, samples=30_000)[0][0]
    assert_rings_are(polkapix.make_rings(timeline, DETECTOR, 256), toy.entries(timeline, 256))


def test_degraded_rings_are_those_of_the_coarser_nside():
    assert_rings_are(
        degrade(polkapix.make_rings(TIMELINE, DETECTOR, 64), 2), toy.entries(TIMELINE, 2)
    )


@given(st.lists(st.integers(0, len(TIMELINE)), max_size=12))
def test_rings_do_not_depend_on_chunks(cuts):
    edges = [0, *sorted(cuts), len(TIMELINE)]
    chunks = [TIMELINE[a:b] for a, b in pairwise(edges)]
    assert_rings_are(polkapix.make_rings(chunks, DETECTOR, 2), toy.entries(TIMELINE, 2), 2e-9)


def test_a_ring_longer_than_a_batch_is_joined(monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_SAMPLES", 100)
    monkeypatch.setattr(batches, "_LONGEST_BATCH", 300)
    assert_rings_are(polkapix.make_rings(TIMELINE, DETECTOR, 2), toy.entries(TIMELINE, 2), 2e-9)


def test_a_large_constant_costs_no_digits():
    raised = replace(TIMELINE, signal=TIMELINE.signal + 1000)
    assert_rings_are(polkapix.make_rings(raised, DETECTOR, 2), toy.entries(raised, 2))


def test_repointing_and_samples_that_are_not_numbers_are_dropped():
    ring, signal, theta = TIMELINE.ring.copy(), TIMELINE.signal.copy(), TIMELINE.theta.copy()
    bad = np.flatnonzero(~TIMELINE.flag)[[0, 300, 301, 900, 2000]]
    ring[bad[:2]], signal[bad[2]], signal[bad[3]], theta[bad[4]] = -1, np.nan, np.inf, np.nan
    theta[TIMELINE.flag] = 99
    rings = polkapix.make_rings(
        replace(TIMELINE, ring=ring, signal=signal, theta=theta), DETECTOR, 2
    )
    flag = TIMELINE.flag.copy()
    flag[bad] = True
    assert_rings_are(rings, toy.entries(replace(TIMELINE, flag=flag), 2))
    assert rings.table["not_finite"].sum() == 3


def test_big_endian_single_precision_is_read_as_numbers():
    columns = {
        name: getattr(TIMELINE, name).astype(">f4") for name in ("signal", "theta", "phi", "psi")
    }
    swapped = replace(TIMELINE, **columns)
    assert_rings_are(polkapix.make_rings(swapped, DETECTOR, 2), toy.entries(swapped, 2))


@pytest.mark.parametrize("frame", ["galactic", "equatorial"])
def test_streaming_gives_the_rings_of_the_timelines(frame):
    horn = Mission.of(32, sky={"nside": 64}, ring_offset_rms_k=1e-3).horns[1]
    streamed = horn.rings(range(3, 40), 32, frame)[1]
    chunks = (each["143-3b"] for each in horn.timelines(range(3, 40)))
    through = polkapix.make_rings(chunks, streamed.detector, 32, frame)
    for name in ("sample_interval", "spin_rate"):
        assert through.table[name] == pytest.approx(streamed.table[name], rel=3e-5)
    for name in ("number", "start", "stop", "hits", "flagged", "level", "scatter"):
        assert through.table[name] == pytest.approx(streamed.table[name], rel=1e-12, abs=0)
    for ours, theirs, precision in zip(
        streamed.entries, through.entries, [0, 0, 0, 1e-6, 1e-6, 1e-9, 1e-10, 1], strict=True
    ):
        assert np.abs(ours.astype(float) - theirs).max() <= precision


def test_results_do_not_depend_on_threads_or_ranges(monkeypatch):
    mission, results = Mission.of(32), []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        rings = mission.rings()
        solution = polkapix.calibrate(rings, 16)
        results.append(
            (solution.gains.value, solution.offsets.value, polkapix.project(rings, solution).iqu)
        )
    for one, three in zip(*results, strict=True):
        assert np.array_equal(one, three)
    alone = mission.horns[0].rings(range(100, 103), 32, "galactic")[0]
    assert np.array_equal(alone.entries.signal, rings[0].part(100, 103).entries.signal)


@pytest.mark.parametrize("noise", [WHITE, {"alpha": 2, "f_knee": 0.1}, {"alpha": 1, "f_knee": 0.1}])
@pytest.mark.parametrize("gain", [1, -4e5])
def test_levels_are_estimated_despite_drifts_and_gradients(noise, gain):
    scan = {"sample_rate_hz": 5.0103, "ring_step": 60}
    truth = {"143-1a": {"true_gain": gain}}
    mission = Mission.of(8, ["143-1a"], scan=scan, sky={"nside": 8}, noise=noise, focal_plane=truth)
    levels = detector_levels(RingSet.of(mission.rings()))
    assert levels.sigma == pytest.approx(abs(gain) * mission.sigma, rel=0.03)
    assert levels.gain == pytest.approx(gain, rel=0.03)


def test_the_dipoles_gradient_is_not_noise():
    mission = Mission.of(2, ["143-1a"], noise=NOISELESS, sky={"polarization": False})
    assert detector_levels(RingSet.of(mission.rings())).sigma < 1e-8
