"""One measurement of noise, on scans that share no code with polkapix."""

from dataclasses import replace
from functools import cache

import pytest

import polkapix
from tests.flight_year import failed, script, with_warnings
from tests.numerics.precessing import NOISE, SIGMA, miss, observe, rings_of


@cache
def drifting():
    return rings_of(observe(stretches=12)[0], sigma=None)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (NOISE, None),
        (NOISE | {"f_knee": 0.04}, None),
        (NOISE | {"f_knee": 30}, "far less slow noise"),
        (NOISE | {"f_knee": 0.3}, "far less slow noise"),
        (NOISE | {"f_knee": 0.003}, "far more slow noise"),
        ("white", "far more slow noise"),
    ],
)
def test_a_given_spectrum_is_judged_in_both_directions(noise, words):
    said = failed(with_warnings(polkapix.destripe, drifting(), noise=noise)[0])
    assert words in said["noise_model"] if words else not said


def test_the_noise_that_a_horn_shares_is_measured():
    quiet, truth = observe(loudness=0, samples=3000)
    noise = [
        a.signal - b.signal
        for seed in (1, 2)
        for a, b in zip(*(observe(seed, samples=3000, loudness=x)[0] for x in (1, 0)), strict=True)
    ]
    detectors, said, left = [polkapix.Detector(n, 1.0) for n in ("1a", "1b", "2a", "2b")], {}, {}
    for share in (0, 0.5):
        mixed = [(1 - share) ** 0.5 * noise[d] + share**0.5 * noise[4 + d // 2] for d in range(4)]
        made = [replace(t, signal=t.signal + n) for t, n in zip(quiet, mixed, strict=True)]
        rings = polkapix.make_rings(made, detectors, 8, baseline_s=4)
        solution, _ = with_warnings(polkapix.destripe, rings)
        for own in solution.measured_noise.values():
            assert own.sigma == pytest.approx(SIGMA, rel=0.03)
            found = own.shared_in_horn, own.shared_with_others
            assert found == pytest.approx((share, 0), abs=0.04)
        said[share] = failed(solution)
        left[share] = miss(polkapix.project(rings, solution), truth)[1:].var()
    assert (list(said[0]), list(said[0.5])) == ([], ["shared_noise"])
    stated = float(said[0.5]["shared_noise"].split("Q and U are ")[1].split()[0])
    assert left[0.5] / left[0] == pytest.approx(stated, rel=0.1)


@pytest.fixture
def short_scan(reference_data):
    return script(reference_data, "cases.short_scan")


@pytest.mark.slow
@pytest.mark.data
@pytest.mark.parametrize("knee", [0, 0.03])
def test_sound_seeds_seldom_warn(short_scan, knee):
    found = [short_scan.solved(seed, knee) for seed in range(20)]
    assert len(said := [each["said"] for each in found if each["said"]]) <= 1, said
    assert [each["sigma"] for each in found] == pytest.approx([1] * 20, rel=0.02)
    assert [each["f_knee"] for each in found] == pytest.approx([knee] * 20, rel=0.1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.data
@pytest.mark.parametrize("case", ["gaps", "lone_detector", (1, 4) * 6, (1, 1, 1, 2) * 3], ids=str)
def test_gaps_a_lone_detector_and_changing_rates(short_scan, case):
    found = short_scan.CASES[case]() if case in short_scan.CASES else short_scan.solved(rates=case)
    assert found["said"] == ""
    assert (found["f_knee"], found["alpha"]) == pytest.approx((0.03, 1), rel=0.1)
    assert found["sigma"] == pytest.approx(1, rel=0.02)


@pytest.mark.slow
@pytest.mark.data
def test_a_knee_in_millihertz_is_named(short_scan):
    said = short_scan.knee_in_millihertz()["said"]
    assert "a knee at 30 Hz" in said and "f_knee is in Hz" in said
