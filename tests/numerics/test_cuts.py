"""Stuck stretches, jumps and glitches on bright sky, against the same data without the fault."""

from dataclasses import replace
from functools import cache

import fitsio
import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.rings.cuts.levels import listed_jumps
from polkapix.rings.make import Half, rings_of_horn
from polkapix.rings.ringset import RingSet
from tests.flight_year import Year, failed, script
from tests.in_process import run_here
from tests.numerics import precessing
from tests.numerics.circles import SIGMA, circles, plus, source
from tests.pairs.choices import Row
from tests.pairs.missions import Mission, orbit_km_s
from tests.pairs.missions import sky as true_sky

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NSIDE, RING = 8, 6000
DETECTOR = polkapix.Detector("a", efficiency=1, gain=1)
SPECTRA = {"white": (0, 0), "gentle": (1, 0.03), "steep": (2, 0.1)}
scans = pytest.mark.parametrize("scan", ["circles", "precessing", "baselines"])
plates = pytest.mark.parametrize("plate", [False, True], ids=["bare", "plate"])
noises = pytest.mark.parametrize("noise", list(SPECTRA))


@cache
def sound(scan, plate, noise="white", seed=0):
    """A timeline, and its dust: a band of 1000 σ, 8% polarized, and constant in pixels."""
    made = circles(turns=6, per_turn=1000.01, rings=6)
    time, theta, phi, psi = made.time, made.theta, made.phi, made.psi
    if scan != "circles":
        theta, phi, psi = precessing.pointing(time)
    random = np.random.default_rng(seed)
    x = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[1]
    dust = 1000 * np.exp(-np.abs(x) / 0.05 + 0.5 * random.standard_normal(x.size))
    sky = np.vstack([dust, 0.08 * dust * random.standard_normal((2, x.size))])
    sky[0] += 3 * random.standard_normal(x.size)
    pixel, psi = hp.ang2pix(NSIDE, theta, phi), psi + plate * (2 * 0.618 * time % np.pi)
    i, q, u = sky[:, pixel]
    alpha, knee = SPECTRA[noise]
    drawn = precessing.noise(random, time.size, alpha, knee, 1e-5, "additive")
    signal = SIGMA * (i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + drawn)
    return replace(made, signal=signal, theta=theta, phi=phi, psi=psi), dust[pixel]


def rings_of(timeline, scan, nside=NSIDE, **options):
    baseline_s = 4 if scan == "baselines" else None
    return polkapix.make_rings(timeline, DETECTOR, nside, baseline_s=baseline_s, **options)


def counts(rings):
    table = RingSet.of(rings).ring_list.table
    return {name: n for name in ("spikes", "frozen", "jumps") if (n := table[name].sum())}


def assert_alike(made, timeline, dropped, scan, within=0.01):
    """The rings are those of this timeline with these samples flagged, to so many σ."""
    flag = np.isin(np.arange(len(timeline)), dropped)
    wanted = rings_of(replace(timeline, flag=flag), scan, cut_spikes=False)
    sums = []
    for rings in (made, wanted):
        ring = np.repeat(np.arange(len(rings)), np.diff(rings.bounds))
        key, hits = ring * 12 * NSIDE**2 + rings.entries.pixel, rings.entries.hits * 1.0
        signal = rings.entries.signal + rings.table["level"][ring]
        sums.append((np.bincount(key, hits), np.bincount(key, hits * signal)))
    assert sums[0][0].tolist() == sums[1][0].tolist()
    assert np.abs((sums[0][1] - sums[1][1]) / sums[0][0].clip(1)).max() < within * SIGMA


def timeline_of(mission, d):
    time, ring = mission.time.ravel(), np.indices(mission.time.shape)[0].ravel()
    values = map(np.ravel, (mission.signal(d), mission.theta, mission.phi, mission.psi(d)))
    flag = mission.flag[d].ravel()
    return polkapix.Timeline(time, ring, *values, "ecliptic", flag, orbit_km_s(time))


def in_chunks(timeline, at):
    return [timeline[:at], timeline[at:]]


@scans
@plates
@noises
def test_sound_data_lose_nothing(scan, plate, noise):
    for seed in range(3):
        for nside in (2, NSIDE, 64):
            assert not counts(rings_of(sound(scan, plate, noise, seed)[0], scan, nside))


@scans
@plates
@pytest.mark.parametrize("fwhm_deg", [1.5, 3, 8])
def test_sources_are_left_alone(scan, plate, fwhm_deg):
    timeline = sound(scan, plate)[0]
    sources = sum(source(timeline, sample, fwhm_deg) for sample in range(50, len(timeline), 1511))
    for height in (30, 100, -300, 1e4):
        assert not counts(rings_of(plus(timeline, height * SIGMA * sources), scan))


@scans
@plates
@pytest.mark.parametrize("length", [12, 1500, 5500])
@pytest.mark.parametrize("value", ["zero", "last"])
def test_a_stuck_stretch_is_dropped(scan, plate, length, value):
    timeline, stuck = sound(scan, plate, "gentle")[0], RING + 300 + np.arange(length)
    signal = timeline.signal.copy()
    signal[stuck] = 0 if value == "zero" else signal[stuck[0]]
    spoilt = replace(timeline, signal=signal)
    for given in (spoilt, in_chunks(spoilt, stuck[length // 2])):
        made = rings_of(given, scan)
        assert counts(made) == {"frozen": length}
        assert_alike(made, timeline, stuck, scan)


@scans
@pytest.mark.parametrize("step", [0.5, 2, 5])
def test_coarse_digits_are_not_stuck(scan, step):
    timeline = sound(scan, False)[0]
    digits = np.round(timeline.signal / (step * SIGMA))
    assert not counts(rings_of(replace(timeline, signal=digits), scan))


def dim_places(dust, near):
    """The first samples from these on that lie far from the dust."""
    dim = np.flatnonzero(np.convolve(dust, np.ones(301), "same") < 100)
    return dim[np.searchsorted(dim, near)]


def with_jumps(timeline, places, sizes):
    after = np.arange(len(timeline))[:, None] >= places
    return plus(timeline, SIGMA * (after & (timeline.ring[:, None] == places // RING)) @ sizes)


@scans
@plates
@noises
@pytest.mark.parametrize("sizes", [(300, -500), (-1e5, 1e5)])
def test_jumps_are_taken_out(scan, plate, noise, sizes):
    timeline, dust = sound(scan, plate, noise)
    places = dim_places(dust, [2 * RING + 2000, 2 * RING + 4000])
    made = rings_of(with_jumps(timeline, places, sizes), scan)
    assert counts(made) == {"jumps": 2}
    assert made.table["jump_time"][2, :2].tolist() == places.tolist()
    if noise == "white":
        flanks = places[:, None] + np.arange(-2, 2)
        assert_alike(made, timeline, flanks, scan, 15 if scan == "baselines" else 1)


@scans
@plates
@pytest.mark.parametrize("place", [0, 1, -700, 700])
def test_a_jump_is_found_wherever_a_file_ends(scan, plate, place):
    timeline, dust = sound(scan, plate)
    places = dim_places(dust, [RING + 3000])
    made = rings_of(in_chunks(with_jumps(timeline, places, [300]), places[0] + place), scan)
    assert counts(made)["jumps"] == 1
    assert made.table["stepped"].sum() == pytest.approx(300 * SIGMA, rel=0.05)


@plates
def test_a_faint_jump_on_a_circle_is_found(plate):
    timeline, dust = sound("circles", plate)
    made = rings_of(with_jumps(timeline, dim_places(dust, [RING + 3000]), [10]), "circles")
    assert counts(made) == {"jumps": 1}
    assert made.table["stepped"].sum() == pytest.approx(10 * SIGMA, rel=0.02)


def rough_sky(timeline):
    """It steps by 14 σ from pixel to pixel."""
    sky = 10 * SIGMA * np.random.default_rng(1).standard_normal(12 * NSIDE**2)
    return plus(timeline, sky[hp.ang2pix(NSIDE, timeline.theta, timeline.phi)])


@plates
@pytest.mark.parametrize("scan", ["precessing", "baselines"])
def test_jumps_as_small_as_the_skys_steps_are_found_where_the_scan_crosses(scan, plate):
    timeline, dust = sound(scan, plate, "gentle")
    places, sizes = dim_places(dust, [RING + 3000, 3 * RING + 2200]), np.array([30, -30])
    made = rings_of(with_jumps(rough_sky(timeline), places, sizes), scan)
    assert counts(made) == {"jumps": 2}
    assert made.table["jump_time"][[1, 3], 0].tolist() == places.tolist()
    assert made.table["stepped"][[1, 3]] == pytest.approx(sizes * SIGMA, rel=0.1)


def test_such_a_jump_is_found_where_a_file_ends():
    timeline, places = sound("precessing", False)[0], np.array([RING + 3000])
    noise = precessing.noise(np.random.default_rng(0), len(timeline), **precessing.NOISE)
    spoilt = with_jumps(rough_sky(replace(timeline, signal=SIGMA * noise)), places, [30])
    made = rings_of(in_chunks(spoilt, places[0]), "precessing")
    assert made.table["stepped"].sum() == pytest.approx(30 * SIGMA, rel=0.1)


@plates
@noises
def test_drifts_on_a_rough_sky_are_no_jumps(plate, noise):
    for seed in range(3):
        timeline = rough_sky(sound("precessing", plate, noise, seed)[0])
        assert not counts(rings_of(timeline, "precessing"))


def test_half_rings_lose_the_jumps_of_the_whole():
    timeline, dust = sound("circles", False)
    spoilt = with_jumps(timeline, dim_places(dust, [RING + 1000]), [300])
    middles = {ring: (ring + 0.5) * RING for ring in range(6)}
    jumps = {"a": listed_jumps(rings_of(spoilt, "circles").table)}
    levels = [
        rings_of_horn([[given]], [DETECTOR], NSIDE, None, "planck2018", half)[0].table["level"]
        for given, half in ((spoilt, Half(1, middles, jumps)), (timeline, Half(1, middles)))
    ]
    assert levels[0] == pytest.approx(levels[1], abs=0.2 * SIGMA)


@scans
@plates
@pytest.mark.parametrize("noise", ["white", "gentle"])
@pytest.mark.parametrize("size", [100, -300, 3000])
def test_glitches_on_the_brightest_dust_are_cut(scan, plate, noise, size):
    """Each lies between two samples of its own pixel, which show what the sky is there."""
    timeline, dust = sound(scan, plate, noise)
    inside = np.flatnonzero(np.convolve(np.diff(dust) != 0, np.ones(6), "same") == 0)
    glitches = np.sort(inside[np.argsort(dust[inside])[-1400:]])[::35]
    made = rings_of(plus(timeline, size * SIGMA * np.isin(timeline.time, glitches)), scan)
    assert counts(made) == {"spikes": 40}
    assert_alike(made, timeline, glitches, scan)


@scans
@plates
def test_a_glitch_on_bright_dust_loses_its_tail_too(scan, plate):
    timeline, dust = sound(scan, plate)
    start = np.argmax(np.convolve(dust, np.ones(13), "same"))
    added = np.zeros(len(timeline))
    added[start : start + 3] = 400, 120, 36
    made = rings_of(plus(timeline, SIGMA * added), scan)
    assert counts(made) == {"spikes": 3}
    assert_alike(made, timeline, np.flatnonzero(added), scan)


@pytest.mark.data
def test_forty_glitches_leave_the_map_and_the_angles_right(reference_data):
    year = Year(reference_data, spoil=glitches_on_dust)
    solution = polkapix.calibrate(rings := year.rings(), templates=["angle"])
    assert list(failed(solution)) == ["spikes"]
    assert_angles_and_map_right(rings, solution, year.truth)


def assert_angles_and_map_right(rings, solution, truth, where=True):
    angle, sky = solution.templates["angle"], polkapix.project(rings, solution)
    assert np.abs(angle.amplitude / angle.error).max() < 4
    miss = sky.iqu - hp.reorder(truth["sky"], r2n=True)
    miss[0] -= np.median(miss[0][sky.solved[0]])
    assert np.abs(miss / np.sqrt(sky.covariance[[0, 3, 5]]))[sky.solved & where].max() < 5


def faulty(fault, timeline):
    """In the fourth stretch, or all along for glitches."""
    place = np.arange(len(timeline)) - 3 * RING
    if fault == "dropout":
        return replace(timeline, signal=np.where(abs(place - 2500) < 700, 0, timeline.signal))
    where = (place > 2500) & (place < RING) if fault == "jump" else place % 3601 == 300
    return plus(timeline, 3e-3 * where)


@plates
@scans
def test_each_fault_gives_one_warning_and_leaves_the_map(scan, plate):
    made, sky = precessing.observe(stretches=24, plate=plate, loudness=scan == "baselines")
    ring, random = np.arange(len(made[0])) // RING, np.random.default_rng(0)
    if scan == "circles":
        turns = circles(turns=6, per_turn=1000.01, rings=24)
        i, q, u = sky[:, hp.ang2pix(NSIDE, turns.theta, turns.phi, nest=True)]
        for d, angle in enumerate(precessing.ANGLES):
            psi = angle + plate * (2 * 0.618 * turns.time % np.pi)
            made[d] = replace(turns, psi=psi, signal=i + q * np.cos(2 * psi) + u * np.sin(2 * psi))
    noise = (scan != "baselines") * SIGMA * random.standard_normal((4, ring.size))
    made = [replace(plus(t, own), ring=ring) for t, own in zip(made, noise, strict=True)]

    def solved(first):
        rings = precessing.rings_of(
            [first, *made[1:]], NSIDE, None, 4 * (scan == "baselines") or None
        )
        solution = polkapix.destripe(rings)
        return solution, polkapix.project(rings, solution)

    right, wanted = solved(made[0])
    assert not failed(right)
    errors = np.sqrt(wanted.covariance[[0, 3, 5]][wanted.solved])
    for fault, check, words in (
        ("dropout", "left_out", "1399 unflagged samples"),
        ("jump", "jumps", "d0 rings 3"),
        ("glitches", "spikes", "40 of d0"),
    ):
        solution, found = solved(faulty(fault, made[0]))
        assert list(failed(solution)) == [check]
        assert words in failed(solution)[check]
        assert solution.gains.sigma == pytest.approx(right.gains.sigma, rel=0.01)
        miss = (found.iqu - wanted.iqu)[wanted.solved] / errors
        assert np.sqrt(np.mean(miss**2)) < 0.3


def glitches_on_dust(c, truth):
    dust = truth["dust"][0][hp.ang2pix(32, c["theta"], c["phi"])]
    c["signal"][0, np.random.default_rng(0).choice(np.argsort(dust)[-600:], 40, False)] += 1e-3


def faint_jump(c, truth):
    c["signal"][0, (c["ring"] == 3) & (c["time"] % 86400 > 40000)] += 3e-4


@pytest.mark.data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "warned"),
    [
        (["dropout"], ["left_out"]),
        (["jump"], ["jumps"]),
        ([faint_jump, glitches_on_dust], ["spikes", "jumps"]),
    ],
    ids=["dropout", "jump", "faint jump and glitches"],
)
def test_the_rough_scans_give_their_gains_and_noise(reference_data, faults, warned):
    rough = script(reference_data, "rough_scans")
    c, truth = rough.simulate()
    for fault in faults:
        rough.MISHAPS.get(fault, fault)(c, truth)
    rings = []
    for d, name in enumerate(truth["names"]):
        psi = c["psi"][d] + 2 * (c["plate"] - np.radians(truth["angle_deg"][d]))
        samples = c["time"], c["ring"], c["signal"][d], c["theta"], c["phi"], psi
        timeline = polkapix.Timeline(*samples, "galactic", velocity=c["velocity"])
        rings.append(polkapix.make_rings(timeline, polkapix.Detector(name, 1), 32, baseline_s=4))
    solution = polkapix.calibrate(rings, templates=["angle"] * (glitches_on_dust in faults))
    assert list(failed(solution)) == warned
    if glitches_on_dust in faults:
        assert rings[0].table["spikes"].sum() == 40
        # The 1/f noise leaves more in I than its white variance says.
        assert_angles_and_map_right(rings, solution, truth, np.array([[False], [True], [True]]))
    assert solution.gains.sigma == pytest.approx(truth["sigma"], rel=0.02)
    pulls = (solution.gains.value[:, 0] - truth["gains"]) / solution.gains.error[:, 0]
    assert np.abs(pulls).max() < 4


@pytest.mark.parametrize(
    ("row", "seed"),
    [
        ("plate gentle efficiency half_ring linear", 0),
        ("plate harmonics steep random none detector_sets full", 1),
    ],
)
def test_a_small_polarized_pixel_and_a_drift_through_a_gap_are_no_faults(row, seed):
    mission = Mission(Row(row.split()), seed)
    for d in range(4):
        assert not counts(rings_of(timeline_of(mission, d), "circles", 16))


@pytest.mark.slow
def test_a_run_counts_a_jump_and_keeps_it_out_of_the_half_rings(tmp_path):
    class Jumping(Mission):
        def signal(self, d):
            values = super().signal(d)
            values[40, 500:] += 0.03 * (d == 0)
            return values

    mission = Jumping(Row(["none", "half_ring"]))
    mission.write(tmp_path)
    (warning,) = run_here(mission.configuration(tmp_path))
    assert "1a rings 40." in warning
    rings = fitsio.read(str(tmp_path / "out" / "offsets.fits"), ext=1)
    assert np.flatnonzero(rings["JUMPS"]).tolist() == [40] and not rings["STUCK"].any()
    for half in (1, 2):
        made = fitsio.read(str(tmp_path / "out" / "splits" / f"half_ring_{half}.fits"), ext=1)
        solved = made["I_STOKES"] > -1e30
        miss = (made["I_STOKES"] - true_sky()[0][0])[solved]
        assert np.max(np.abs(miss - np.median(miss)) / np.sqrt(made["II_COV"][solved])) < 5
