from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polkapix
from polkapix.rings.ringset import RingSet
from polkapix.rings.samples import median, quantile
from tests.numerics import toy
from tests.numerics.circles import DETECTOR, NSIDE, SIGMA, circles, pixel_hits, plus, source
from tests.numerics.missions import NOISELESS, Mission

SOUND = circles()
PRECESSING = circles(precession=0.05, per_turn=1500.3, turns=3)
CROWDED = np.flatnonzero(pixel_hits(SOUND) > 5)
ALONE = np.flatnonzero(pixel_hits(SOUND) == 1)


def ring_set(timeline, nside=NSIDE, **options):
    return RingSet.of(polkapix.make_rings(timeline, DETECTOR, nside, **options))


def spikes(timeline, nside=NSIDE, **options):
    return ring_set(timeline, nside, **options).ring_list.table["spikes"].sum()


def at(samples, size, timeline=SOUND):
    added = np.zeros(len(timeline))
    added[samples] = size
    return added


def assert_cut(spoilt, samples, sound=SOUND):
    """The rings are those of the sound timeline with these samples flagged."""
    flag = at(samples, 1, sound) > 0
    made, wanted = ring_set(spoilt), ring_set(replace(sound, flag=flag), cut_spikes=False)
    table = made.ring_list.table
    assert table["spikes"].tolist() == np.bincount(sound.ring, flag).tolist()
    assert table["hits"].tolist() == wanted.ring_list.table["hits"].tolist()
    assert not table["flagged"].any()
    for (_, ours), (_, theirs) in zip(made.blocks(), wanted.blocks(), strict=True):
        assert ours.entries.pixel.tolist() == theirs.entries.pixel.tolist()
        signals = [
            r.entries.signal + np.repeat(r.table["level"], np.diff(r.bounds))
            for r in (ours, theirs)
        ]
        assert np.abs(signals[0] - signals[1]).max() < 0.01 * SIGMA


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=40))
def test_medians_and_quantiles_are_numpys(values):
    assert median(np.array(values)) == np.median(values)
    assert quantile(np.array(values), 1.0) == max(values)


@pytest.mark.parametrize("size", [25, -25, 1e4, -1e8, 1e40, 1e300])
def test_spikes_are_cut_and_counted(size):
    samples = CROWDED[100::1013]
    assert_cut(plus(SOUND, at(samples, size * SIGMA)), samples)


def test_the_cuts_can_be_turned_off():
    spoilt = plus(SOUND, at([CROWDED[50], ALONE[3]], 999))
    assert ring_set(spoilt, cut_spikes=False).ring_list.table["hits"].sum() == len(SOUND)


@pytest.mark.parametrize("start", [700, 3011, 9000])
def test_a_glitch_is_cut_with_its_tail(start):
    samples = start + np.arange(8)
    assert_cut(plus(SOUND, at(samples, 2000 * SIGMA * 0.55 ** np.arange(8))), samples)


@pytest.mark.parametrize("sound", [SOUND, PRECESSING], ids=["circles", "precessing"])
@pytest.mark.parametrize("length", [30, 400, 2000])
@pytest.mark.parametrize("fill", [-999, hp.UNSEEN])
def test_runs_of_fill_values_are_cut(sound, length, fill):
    samples = 4900 + np.arange(length)
    signal = np.where(at(samples, 1, sound), fill, sound.signal)
    assert_cut(replace(sound, signal=signal), samples, sound)


def test_a_lone_sample_is_dropped_if_its_detector_has_spikes_or_it_is_absurd():
    lone, others = ALONE[7], CROWDED[::301]
    assert spikes(plus(SOUND, at(lone, 500 * SIGMA))) == 0
    assert_cut(plus(SOUND, at(lone, -99)), [lone])
    spoilt = plus(SOUND, at([lone, *others], 500 * SIGMA))
    assert_cut(spoilt, [lone, *others])
    assert spikes([spoilt[: lone + 900], spoilt[lone + 900 :]]) == others.size + 1


def test_a_scan_that_never_repeats_loses_its_spikes_and_keeps_its_sources():
    samples = np.flatnonzero(pixel_hits(PRECESSING) > 5)[100::2003]
    assert_cut(plus(PRECESSING, at(samples, 300 * SIGMA, PRECESSING)), samples, PRECESSING)
    for height in (12, 300, 1e5):
        sources = sum(source(PRECESSING, sample, 0.5) for sample in samples)
        assert spikes(plus(PRECESSING, height * SIGMA * sources)) == 0


@pytest.mark.parametrize("nside", [4, 32, 128])
@pytest.mark.parametrize("fwhm_deg", [0.4, 1, 3])
def test_a_source_that_every_turn_sees_is_sky(nside, fwhm_deg):
    sound = circles(nside=nside)
    sources = sum(source(sound, sample, fwhm_deg) for sample in range(50, len(sound), 611))
    for height in (15, -100, 1e3, 1e5):
        assert spikes(plus(sound, height * SIGMA * sources), nside) == 0


@pytest.mark.parametrize(("turns", "per_turn", "fwhm_deg"), [(2, 400.5, 2), (30, 400.618, 0.3)])
def test_sources_are_sky_with_few_turns_or_many(turns, per_turn, fwhm_deg):
    sound = circles(turns=turns, per_turn=per_turn)
    places = np.random.default_rng(1).integers(len(sound), size=30)
    sources = sum(source(sound, sample, fwhm_deg) for sample in places)
    for height in (40, 300, 1e4):
        assert spikes(plus(sound, height * SIGMA * sources)) == 0


@pytest.mark.parametrize("noise", [0, 1])
def test_a_bright_pixel_that_one_sample_clips_is_sky(noise):
    sound = circles(noise=noise)
    pixel = hp.ang2pix(NSIDE, sound.theta, sound.phi)
    assert spikes(plus(sound, 1e4 * SIGMA * (pixel == pixel[ALONE[5]]))) == 0


def test_noise_that_is_uneven_or_quantized_has_no_spikes():
    loud = (SOUND.time % 2401 < 1200) * np.random.default_rng(1).standard_normal(len(SOUND))
    assert spikes(plus(SOUND, 5 * SIGMA * loud)) == 0
    assert spikes(replace(SOUND, signal=np.round(SOUND.signal / (5 * SIGMA)))) == 0


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("nside", [1, 2, 8])
def test_random_pointing_has_no_spikes(noise, nside):
    for seed in range(5):
        made = toy.rings_of(toy.timelines(seed, noise=noise)[0], nside)
        assert not RingSet.of(made).ring_list.table["spikes"].any()


@pytest.mark.parametrize("noise", [NOISELESS, {"alpha": 2, "f_knee": 0.1}])
@pytest.mark.parametrize("sky_nside", [16, 128])
def test_simulations_have_no_spikes(noise, sky_nside):
    rings = Mission.of(16, ["143-1a"], noise=noise, sky={"nside": sky_nside}).rings()
    assert not RingSet.of(rings).ring_list.table["spikes"].any()


@pytest.mark.parametrize("hwp_rpm", [None, 5.9])
def test_steep_noise_on_a_precessing_scan_is_left_alone(hwp_rpm):
    scan = {"ring_step": 30, "sample_rate_hz": 1, "spin_period_s": 1200, "opening_deg": 50}
    scan |= {"precession_period_s": 11540.88, "hwp_rpm": hwp_rpm}
    noise = {"alpha": 2, "f_knee": 0.1, "sigma": 1e-5}
    table = RingSet.of(Mission.of(16, scan=scan, noise=noise).rings()).ring_list.table
    assert table["hits"].any() and not any(
        table[cut].any() for cut in ("spikes", "jumps", "frozen")
    )
