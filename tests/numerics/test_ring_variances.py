from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.formats.archive import load, save
from polkapix.rings.ringset import RingSet
from polkapix.simulation import observe
from polkapix.simulation.compress import simulated_rings
from polkapix.timelines.detector import horn_of
from polkapix.weights.levels import detector_levels
from polkapix.weights.variances import RingVariances, ring_variances
from tests.numerics.circles import DETECTOR, NSIDE, SIGMA, circles, pixel_hits, plus
from tests.numerics.missions import NOISELESS, WHITE, Mission

RINGS = 120
SKY = circles(rings=RINGS, noise=0)
NOISE = SIGMA * np.random.default_rng(2).standard_normal(len(SKY))


def measured(timeline, detector=DETECTOR, nside=NSIDE):
    rings = RingSet.of(polkapix.make_rings(timeline, detector, nside))
    return ring_variances(rings), detector_levels(rings).sigma[0]


@pytest.mark.parametrize("noise", [WHITE, NOISELESS, {"alpha": 1}, {"alpha": 2}, {"alpha": 0.5}])
def test_sound_noise_leaves_every_weight_as_it_is(noise):
    variances = ring_variances(RingSet.of(Mission.of(16, noise=noise).rings()))
    assert not variances.low_pass.any()
    assert (variances.at(4) == 1).all()


@pytest.mark.parametrize("sigma", [None, SIGMA])
@pytest.mark.parametrize(
    ("loud", "variance", "precision"),
    [(np.s_[5::17], 16, 0.4), (np.s_[:72], 25, 0.05), (np.s_[40:80], 1.4, 0.08)],
    ids=["lone rings", "most rings", "a mild stretch"],
)
def test_noisy_rings_get_their_own_variance(loud, variance, precision, sigma):
    wanted = np.ones(RINGS)
    wanted[loud] = variance
    timeline = plus(SKY, NOISE * np.sqrt(wanted)[SKY.ring])
    variances, level = measured(timeline, replace(DETECTOR, sigma=sigma))
    assert level == pytest.approx(SIGMA, rel=0.02)
    right = np.where(wanted == 1, 0, precision) >= np.abs(variances.relative / wanted - 1)
    # The ends of a mild stretch are uncertain by a ring or two.
    assert (~right).sum() <= (4 if variance < 2 else 0)


@pytest.mark.parametrize("precession", [0, 0.05])
@pytest.mark.parametrize("half", [0, 1])
def test_a_ring_that_is_noisy_in_one_half_counts(half, precession):
    sky = circles(rings=30, noise=0, precession=precession, per_turn=1500.3)
    loud = (np.arange(len(sky)) * 60 // len(sky)) == 2 * 9 + half
    variances, _ = measured(plus(sky, NOISE[: len(sky)] * (1 + 4 * loud)))
    assert np.flatnonzero(variances.relative != 1).tolist() == [9]
    assert variances.relative[9] == pytest.approx(13, rel=0.4)


@pytest.mark.parametrize("drift", [0, 0.03])
@pytest.mark.parametrize("response", [[1, 1], [1, 2, 1], 0.6 ** np.arange(20), np.ones(6)])
def test_low_pass_noise_gets_the_variance_of_its_pixels(response, drift):
    noise = np.convolve(NOISE, response / np.sum(response), "same")
    walk = drift * np.cumsum(np.random.default_rng(3).permutation(NOISE))
    variances, level = measured(plus(SKY, noise + walk))
    assert variances.low_pass.all() and (variances.relative == 1).all()
    for nside in (NSIDE, 8):
        pixel = hp.ang2pix(nside, SKY.theta, SKY.phi)
        entry = np.unique(SKY.ring * 10**6 + pixel, return_inverse=True)[1]
        wanted = (np.bincount(entry, noise) ** 2).sum() / noise.size
        assert variances.at(nside).mean() * level**2 == pytest.approx(wanted, rel=0.1, abs=0)
    assert not measured(plus(SKY, noise), replace(DETECTOR, sigma=SIGMA))[0].low_pass.any()


@pytest.mark.parametrize("noise", [WHITE, NOISELESS])
def test_a_sky_finer_than_the_pixels_is_not_taken_for_uneven_noise(noise):
    variances = ring_variances(RingSet.of(Mission.of(16, noise=noise, sky={"nside": 128}).rings()))
    assert not variances.low_pass.any()
    assert 1 == variances.relative.min() <= variances.relative.max() < 3


def test_variances_can_be_stored(tmp_path):
    variances, _ = measured(plus(SKY, np.convolve(NOISE, [1, 1], "same")))
    save(tmp_path / "variances", variances)
    assert np.array_equal(load(tmp_path / "variances", RingVariances).at(8), variances.at(8))


def test_horns_follow_from_names():
    names = [
        "143-1a",
        "143-1b",
        "143-3a",
        "217-1",
        "LFI18M",
        "LFI18S",
        "0T",
        "0B",
        "D0A-150_A",
        "beta",
    ]
    horns = ["143-1", "143-1", "143-3", "217-1", "LFI18", "LFI18", "0", "0", "D0A-150", "beta"]
    assert [horn_of(polkapix.Detector(name)) for name in names] == horns
    assert horn_of(polkapix.Detector("143-1a", horn=7)) == "7"


def horn_timelines():
    """One fine sky, with faults of each detector's own."""
    sky, random = circles(rings=12, noise=0, nside=64), np.random.default_rng(4)
    crowded, alone = (np.flatnonzero(pixel_hits(sky) == hits) for hits in (12, 1))
    timelines = []
    for d in range(2):
        signal = sky.signal.copy()
        signal[crowded[d * 50 :: 300]] += 1
        signal[alone[d]] += 1
        signal[crowded[20 + d]] = np.nan
        timelines.append(replace(sky, signal=signal, flag=random.random(len(sky)) < 0.02))
    return timelines


def test_intensity_finer_than_the_pixels_cancels_in_a_horns_difference():
    one, other = horn_timelines()
    detectors = [polkapix.Detector(name, sigma=1) for name in ("1a", "2a", "1b")]
    chunks = [one, other, [other[:5000], other[5000:5000], other[5000:]]]
    made = RingSet.of(polkapix.make_rings(chunks, detectors, NSIDE))
    a, apart, b = (block for _, block in made.blocks())
    assert np.array_equal(a.entries.hits, b.entries.hits)
    assert apart.entries.hits.sum() > b.entries.hits.sum()
    levels = np.repeat(a.table["level"] - b.table["level"], np.diff(a.bounds))
    assert np.abs(a.entries.signal - b.entries.signal + levels).max() < 1e-3 * SIGMA
    table = made.ring_list.table
    counted = sum(table[name] for name in ("hits", "flagged", "not_finite", "spikes"))
    assert (counted == len(one) // 12).all()
    assert made.ring_list.by_detector(table["not_finite"]).tolist() == [1, 1, 1]


def test_a_horn_needs_common_samples():
    one, other = horn_timelines()
    detectors = [polkapix.Detector("1a"), polkapix.Detector("1b")]
    for unlike in (other[1:], other[:-1]):
        with pytest.raises(polkapix.PolkapixError, match="share a horn"):
            polkapix.make_rings([one, unlike], detectors, NSIDE)


def test_a_horn_has_one_weight_in_each_ring():
    loud = np.where(np.arange(RINGS) < 30, 9, 1)
    timelines = [plus(SKY, NOISE * np.sqrt(loud)[SKY.ring]), *[plus(SKY, NOISE[::-1])] * 2]
    detectors = [polkapix.Detector(name, sigma=SIGMA) for name in ("1a", "1b", "2a")]
    rings = RingSet.of(polkapix.make_rings(timelines, detectors, NSIDE))
    precision = np.repeat([1.0, 0.5, 3.0], RINGS)
    precision[-RINGS - 1] = 0
    a, b, other = ring_variances(rings, by_horn=True).weight(precision, NSIDE).reshape(3, -1)
    assert np.array_equal(a[:-1], b[:-1]) and (a[-1], b[-1]) == (1, 0)
    assert a[:-1] == pytest.approx(2 / (loud + 2)[:-1], rel=0.05)
    assert other == pytest.approx(3)


def test_a_simulated_horn_shares_its_flags(monkeypatch):
    def by_horn(scan, rings, observed, wanted):
        return simulated_rings(scan, rings, observed, wanted._replace(by_horn=True))

    horn = Mission.of(16, flagged_fraction=0.05).horns[0]
    chunks = list(horn.timelines(range(4)))
    monkeypatch.setattr(observe, "simulated_rings", by_horn)
    a, b = horn.rings(range(4), 16, "galactic")
    flagged = [(each["143-1a"].flag | each["143-1b"].flag).sum() for each in chunks]
    assert a.table["flagged"].tolist() == b.table["flagged"].tolist() == flagged
    assert np.array_equal(a.entries.hits, b.entries.hits)
