"""Scatter over realizations against predicted errors. Bounds are about four sampling errors."""

from dataclasses import replace

import numpy as np
import pytest

import polkapix
from polkapix.config.simulation import NoiseShape
from polkapix.fit.iteration import destripe_once
from polkapix.model.terms import Instrument
from polkapix.montecarlo.ring_noise import SpinPhases
from polkapix.montecarlo.summary import gain_statistics
from polkapix.products.covariance import map_covariance, offset_covariance
from polkapix.products.maps import project_rings
from polkapix.rings.rings import concatenate
from tests.numerics.missions import NO_SKY, NOISELESS, WHITE, Mission

MODELS = {
    "white": WHITE,
    "slow": {"alpha": 2, "f_knee": 0.01},
    "steep": {"alpha": 2, "f_knee": 0.1},
    "pink": {"alpha": 1, "f_knee": 0.1},
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def ring_statistics(rings):
    """By ring: its level, its variance about that, and its power at the first spin harmonics."""
    turns, rows = SpinPhases(rings).turns, []
    for r, level in enumerate(rings.table["level"]):
        own = slice(rings.bounds[r], rings.bounds[r + 1])
        hits, values = (
            rings.entries.hits[own].astype(float),
            rings.entries.signal[own].astype(float),
        )
        mean = np.average(values, weights=hits)
        waves = np.exp(2j * np.pi * np.outer([1, 2, 3, 6, 12], turns[own]))
        harmonics = np.abs(waves @ (hits * (values - mean))) ** 2 / hits.sum()
        rows.append([level + mean, np.mean(hits * (values - mean) ** 2), *harmonics])
    return np.array(rows)


@pytest.mark.parametrize("model", MODELS)
def test_noise_on_rings_is_like_noise_in_timelines(model):
    settings = {
        "scan": {"days": 60, "ring_step": 1, "sample_rate_hz": 4.0103},
        "sky": NO_SKY,
        "dipole": "none",
    }

    def mission(noise):
        return Mission.of(32, ["143-1a"], **settings, noise=noise)

    in_time = ring_statistics(mission(MODELS[model]).rings()[0])
    campaign = mission(NOISELESS).campaign(MODELS[model])
    noisy = campaign.noisy_rings(0, [NoiseShape(**MODELS[model]).spectrum])
    on_rings = ring_statistics(concatenate([block for _, block in noisy.blocks()]))
    for ours, theirs in zip(on_rings.T[1:], in_time.T[1:], strict=True):
        assert abs(ours.mean() - theirs.mean()) < 4 * np.sqrt(
            (ours.var() + theirs.var()) / ours.size
        )
    spectra = [
        np.abs(np.fft.rfft(each[:, 0] * np.hanning(len(each))))[1:] ** 2
        for each in (on_rings, in_time)
    ]
    for band in (slice(0, 60), slice(60, 200), slice(200, 450), slice(450, 900)):
        difference = np.log(spectra[0][band] / spectra[1][band])
        # The log of a ratio of two periodograms has a variance of π²/3; the window doubles it.
        assert abs(difference.mean()) < 4 * np.sqrt(2 * np.pi**2 / 3 / difference.size)


def test_a_realization_is_a_function_of_its_index():
    campaigns = [Mission.of(8, noise=NOISELESS).campaign(MODELS["pink"], "joint") for _ in range(2)]
    others = [campaigns[0].realize(index, spectra=True) for index in range(3)]
    alone = campaigns[1].realize(2, spectra=True)
    assert np.array_equal(alone.gains.value, others[2].gains.value)
    assert np.array_equal(alone.spectra, others[2].spectra)
    assert not np.array_equal(alone.gains.value, others[1].gains.value)


def test_the_residual_has_no_white_noise_in_it():
    made = Mission.of(16, noise=NOISELESS).campaign(WHITE).realize(0, spectra=True)
    assert 0 < made.spectra[0, 20:].mean() < 0.1 * made.white_levels[0]


@pytest.mark.slow
@pytest.mark.thorough
def test_joint_scatter_is_its_error():
    campaign = Mission.of(32, noise=NOISELESS).campaign(WHITE, "joint", 1.05)
    found = gain_statistics([campaign.realize(index) for index in range(150)])
    assert rms(found.scatter) == pytest.approx(rms(found.error), rel=0.15)
    assert rms(found.error_correlated) == pytest.approx(rms(found.error), rel=0.05)
    assert rms(found.scatter) < 3e-5
    assert (np.abs(found.bias) < 4 * found.bias_error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "wanted"), [("white", 4.5e-5), ("slow", 5.2e-5), ("pink", 11e-5)]
)
@pytest.mark.thorough
def test_gain_scatter_under_each_noise(model, wanted):
    campaign = Mission.of(16, noise=NOISELESS, scan={"ring_step": 60}).campaign(
        MODELS[model], "per_detector"
    )
    found = gain_statistics([campaign.realize(index) for index in range(200)])
    assert rms(found.scatter) == pytest.approx(wanted, rel=0.15)
    assert rms(found.error_correlated) == pytest.approx(rms(found.scatter), rel=0.2)


def test_a_random_walk_leaks_into_the_spin_harmonics():
    """A ring's ends add 2/3 to the f⁻² part: at each, the walk strays by a third of its variance.

    So under steep noise a gain scatters by more than the spectrum at the spin frequency implies.
    """
    scan = {"days": 60, "ring_step": 1, "sample_rate_hz": 4.0103}
    mission = Mission.of(
        32,
        ["143-1a"],
        scan=scan,
        sky=NO_SKY,
        dipole="none",
        noise=MODELS["steep"],
        flagged_fraction=0,
    )
    power = ring_statistics(mission.rings()[0])[:, 2:4].mean(axis=0) / mission.sigma**2
    assert power == pytest.approx(1 + 5 / 3 * (6 / np.array([1, 2])) ** 2, rel=0.1)


@pytest.mark.slow
@pytest.mark.thorough
def test_gain_scatter_under_steep_noise_is_that_of_timelines():
    settings = {"scan": {"ring_step": 60}, "sky": {"seed": 1}}
    mission = Mission.of(16, noise=NOISELESS, **settings)
    campaign, mask = (
        mission.campaign(MODELS["steep"], "per_detector", masks=(0.2, 0.2)),
        mission.mask(0.2),
    )
    found = gain_statistics([campaign.realize(index) for index in range(200)])
    simulated = (
        Mission.of(16, noise=MODELS["steep"], seed=seed, **settings).rings() for seed in range(100)
    )
    gains = [
        polkapix.calibrate(rings, method="per_detector", mask=mask).gains.value
        for rings in simulated
    ]
    assert rms(found.scatter) == pytest.approx(rms(np.std(gains, axis=0, ddof=1)), rel=0.15)
    assert rms(found.error_correlated) == pytest.approx(rms(found.scatter), rel=0.2)


@pytest.mark.slow
def test_the_error_of_one_polarized_detector_allows_for_its_noise():
    mission = Mission.of(16, ["143-1a"], noise=NOISELESS)
    campaign = mission.campaign(MODELS["pink"], "per_detector")
    campaign.chain = replace(
        campaign.chain, destriping=replace(campaign.chain.destriping, polarization_nside=None)
    )
    found = gain_statistics([campaign.realize(index) for index in range(300)])
    assert found.error_correlated == pytest.approx(found.scatter, rel=0.2)


@pytest.mark.slow
def test_the_joint_error_allows_for_steep_noise():
    campaign = Mission.of(16, noise=NOISELESS).campaign(MODELS["steep"], "joint")
    found = gain_statistics([campaign.realize(index) for index in range(150)])
    assert rms(found.error_correlated) == pytest.approx(rms(found.scatter), rel=0.2)


@pytest.mark.slow
@pytest.mark.thorough
def test_covariances_match_ten_thousand_realizations():
    count = 10_000
    campaign = Mission.of(4, noise=NOISELESS, scan={"ring_step": 300}).campaign(WHITE, masks=(0, 0))
    offsets, maps = [], []
    for index in range(count):
        rings = campaign.noisy_rings(index, campaign.noise)
        destriper, _ = campaign.chain.stages(rings)
        solution = destripe_once(destriper, Instrument(campaign.truth))
        offsets.append(solution.offsets.value)
        maps.append(project_rings(rings, solution, 4).iqu)
    of_offsets, of_map = (
        offset_covariance(destriper, campaign.truth),
        map_covariance(destriper, campaign.truth, destriper.sky.entries, True),
    )
    pixels = np.array(maps)[:, of_map.stokes, of_map.pixel]
    for samples, predicted in ((offsets, of_offsets.matrix), (pixels, of_map.matrix)):
        variance = np.diag(predicted)
        sampling = np.sqrt((np.outer(variance, variance) + predicted**2) / count)
        pulls = (np.cov(samples, rowvar=False) - predicted) / sampling
        assert rms(pulls) == pytest.approx(1, abs=0.05)
        assert np.abs(pulls).max() < 6


def test_offsets_anticorrelate_within_a_horn_and_correlate_across():
    campaign = Mission.of(32, noise=NOISELESS, scan={"ring_step": 100}).campaign(WHITE)
    matrix = offset_covariance(campaign.chain.stages(campaign.rings)[0], campaign.truth).matrix
    same_ring = np.einsum("arbr->ab", matrix.reshape(4, 114, 4, 114))
    assert same_ring[0, 1] < 0 and same_ring[2, 3] < 0
    assert (same_ring[:2, 2:] > 0).all()
    assert np.abs(matrix.sum(axis=0)).max() < 1e-9 * matrix.max()
