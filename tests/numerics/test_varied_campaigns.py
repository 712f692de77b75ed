"""Campaigns whose realizations have a CMB and faults of their own."""

from dataclasses import replace
from functools import partial

import healpy
import numpy as np
import pytest

from polkapix.fit.chain import Chain, StageSettings
from polkapix.kernels.lanes import LANES
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.terms import Instrument
from polkapix.model.views import RingView
from polkapix.montecarlo.campaign import Campaign, rings_of_sky
from polkapix.montecarlo.draws import Cmb, Variation
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.halves import joined_halves
from polkapix.montecarlo.maps import Split
from polkapix.montecarlo.scene import Scene, with_stand_in
from polkapix.montecarlo.transfer import Transfer
from polkapix.products.maps import project_rings
from polkapix.rings.make import Half
from polkapix.rings.middles import ring_middles
from polkapix.rings.ringset import RingSet
from polkapix.simulation.filters import filters_of
from polkapix.simulation.harmonics import cmb_spectra
from polkapix.weights.levels import Levels
from tests.numerics import precessing
from tests.numerics.missions import NO_SKY, NOISELESS, Mission
from tests.numerics.test_linear_campaigns import (
    DUST,
    LAG,
    PINK,
    POLARIZERS,
    PRIOR,
    TIDE,
    campaign_of,
    differences,
    linear_of,
    quiet,
    slow,
)


def fault(template, **sizes):
    usual = {"spread": 0, "shared_spread": 0, "mean": 0, "label": template["kind"]}
    return template | usual | sizes


DRIFT = fault({"kind": "gain_drift", "correlation_days": 60}, spread=1e-3, shared_spread=1e-3)
FAULTS = [
    DRIFT,
    fault(POLARIZERS[0], spread=1, shared_spread=1),
    fault(DUST[0], spread=0.01),
    fault(LAG[0], spread=1e-3),
]


def varied(campaign, sky, faults=(), vary=True):
    """The campaign, whose rings see `sky` alone; and how it varies."""
    nside, truth = campaign.rings.nside, campaign.truth
    rings = rings_of_sky(campaign.rings, sky, Instrument(truth))
    cmb = Cmb(cmb_spectra(3 * nside), nside, 0, 5) if vary else None
    scene = Scene(nside, sky.astype(np.float32), exact=bool(faults))
    if vary and campaign.templates:
        rings, scene = with_stand_in(rings, truth, scene, cmb.map(-1), [])
    return replace(campaign, rings=rings, scene=scene), Variation(rings.ring_list, 5, cmb, faults)


def group_of(variation):
    return [variation.draw(index) for index in range(LANES)]


@pytest.mark.parametrize(
    ("case", "faults"),
    [
        pytest.param({"split": "shared"}, FAULTS, id="unfitted faults"),
        slow({"method": "per_detector", "nsides": (8, 4, 16)}, [], id="a finer sky"),
        slow({"method": "none", "split": "own"}, [DRIFT], id="wrong gains"),
        slow({"steps": 4, "prior": PRIOR}, [DRIFT | {"spread": 0.015}], id="a large drift"),
        slow({"templates": DUST + POLARIZERS + LAG, "split": "own"}, FAULTS, id="fitted faults"),
        slow({"templates": TIDE}, [fault(TIDE[0], spread=1)], id="a new kind of template"),
    ],
)
def test_linear_is_full_given_the_same_draws(case, faults, tmp_path):
    campaign, variation = varied(campaign_of(**case), quiet()[0].galaxy(), faults)
    found, ours, theirs = differences(campaign, tmp_path, 16, draws=group_of(variation))
    assert max(found.values()) < 0.02, found
    assert np.array_equal(ours[1].true_gain, theirs[1].true_gain)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The velocity is about")
@pytest.mark.parametrize(("plate", "templates"), [(False, []), (True, POLARIZERS[:1])])
def test_short_baselines_too(plate, templates, tmp_path):
    ones = np.ones(4)
    made, sky = precessing.observe(0, 12, 9000 if plate else 3000, 4, plate, loudness=0, gains=ones)
    rings = RingSet.of(precessing.rings_of(made, 4))
    truth = Gains.first_guess(rings.ring_list, Levels(precessing.SIGMA * ones, ones))
    stage, project = (
        StageSettings(4, 4, tolerance=1e-8, noise=PRIOR),
        partial(project_rings, nside=4),
    )
    chain, shape = Chain(stage, stage, "joint"), [NoiseSpectrum(**PINK)]
    campaign = Campaign(rings, truth, truth, chain, project, shape, 3, templates=templates)
    campaign, variation = varied(campaign, sky, [DRIFT | {"correlation_days": 200}, FAULTS[1]])
    found, _, _ = differences(campaign, tmp_path, 4, draws=group_of(variation))
    assert max(found.values()) < 0.02, found


@pytest.mark.slow
@pytest.mark.parametrize("own_offsets", [False, True])
def test_half_rings_too(own_offsets, tmp_path):
    mission, campaign = quiet()[0], campaign_of(prior=PRIOR, nsides=(8, 8, 16))
    whole = RingSet.of(mission.rings())
    middles = dict(zip(whole.ring_list.ring_numbers, ring_middles(whole.ring_list), strict=True))
    halves = (RingSet.of(mission.rings(half=Half(which, middles))) for which in (0, 1))
    rings = joined_halves(whole, *halves)
    parts = dict.fromkeys("12", np.ones(len(rings.ring_list), bool))
    split = Split("s", parts, own_offsets, campaign.project, halves=True)
    campaign, variation = varied(
        replace(campaign, rings=rings, splits=[split], _phases={}), mission.galaxy()
    )
    found, _, _ = differences(campaign, tmp_path, 16, draws=group_of(variation))
    assert "s_null" in found and max(found.values()) < 0.02, found


def transfer_of(campaign, variation, folder, method="linear"):
    """By realization: the input's spectra, the cross-spectra, and the leaks."""
    if method == "linear":
        linear = linear_of(campaign, folder, campaign.rings.nside)
        analyse, draws = lambda draws, _: linear.maps(draws, None), group_of(variation)
    else:
        analyse, draws = campaign.maps, [variation.draw(0)]
    found = Transfer(analyse, variation.cmb, campaign.scene.stand_in, Estimator()).fields(draws)
    given, cross = np.array([own["cmb_spectra"] for own in found]).swapaxes(0, 1)
    return given[..., 2:], cross[..., 2:], np.array([own["leaks"] for own in found])[..., 2:]


def test_offsets_and_gains_keep_all_of_the_cmb(tmp_path):
    given, cross, leaks = transfer_of(*varied(campaign_of(), quiet()[0].galaxy()), tmp_path)
    assert np.abs(cross / given - 1).max() < 1e-3
    assert (leaks < 1e-5 * given[:, 2:]).all()
    expected = cmb_spectra(32)[:3, 2:]
    assert (given.mean(axis=0) / expected).mean(axis=1) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("method", ["linear", slow("full")])
def test_a_fit_that_absorbs_sky_loses_what_dense_matrices_say(method, tmp_path):
    """The template is the first CMB's own detail, which the solver's coarse sky cannot hold."""
    nside, coarse = 4, 2
    mission = Mission.of(nside, noise=NOISELESS, sky=NO_SKY, scan={"ring_step": 200})
    campaign, stage = mission.campaign(PINK, masks=(0, 0)), StageSettings(coarse, coarse)
    like = Cmb(cmb_spectra(3 * nside), nside, 0, 5).map(0)

    def carry(_, block):
        return replace(block, columns={"like": RingView(block, np.arange(len(block))).seen(like)})

    campaign = replace(campaign, rings=campaign.rings.mapped(carry), chain=Chain(stage, stage))
    campaign, variation = varied(campaign, 0 * like)
    campaign = replace(campaign, templates=[{"kind": "timeline", "column": "like"}])
    given, cross, _ = (each[0] for each in transfer_of(campaign, variation, tmp_path, method))

    def matrices(n):
        """With each row times the root of its weight: the pointing, offsets, column and signal."""
        rows = []
        for first, block in campaign.rings.mapped(carry).degraded(n).blocks():
            view, e = RingView(block, first + np.arange(len(block))), block.entries
            pixel = np.eye(12 * n**2)[e.pixel]
            pointing = np.hstack([pixel, *(pixel * w[:, None] for w in view.polarization)])
            offsets = np.eye(len(campaign.rings.ring_list))[view.ring_row]
            column = np.outer(block.columns["like"], np.eye(4)[len(rows)])
            rows.append([np.sqrt(e.hits)[:, None] * m for m in (pointing, offsets, column)])
        pointing, offsets, columns = (np.vstack(each) for each in zip(*rows, strict=True))
        return pointing, np.hstack([offsets, 1e4 * columns]), columns.sum(axis=1)

    sky, terms, signal = matrices(coarse)
    fitted = np.linalg.lstsq(np.hstack([sky, terms]), signal, rcond=1e-10)[0][sky.shape[1] :]
    sky, terms, signal = matrices(nside)
    out = np.linalg.lstsq(sky, signal - terms @ fitted, rcond=None)[0].reshape(3, -1)
    out[0] += (like[0] - out[0]).mean()
    ring = partial(healpy.reorder, n2r=True)
    dense = healpy.anafast(ring(like), ring(out), lmax=2 * nside, iter=0)[:3, 2:]
    assert (dense[0] / given[0]).mean() < 0.5
    assert cross[:2] / given[:2] == pytest.approx(dense[:2] / given[:2], abs=2e-3)
    # `linear` stops at 1% of the scatter, and what that leaves of T shows in the faint B modes.
    allowed = 2e-3 if method == "full" else 0.02
    assert cross[2] / given[2] == pytest.approx(dense[2] / given[2], abs=allowed)


def test_faults_are_drawn_with_their_spreads():
    ring_list = quiet()[1].rings.ring_list
    angle = fault(POLARIZERS[0], spread=0.3, shared_spread=0.4, mean=2)
    draws = [Variation(ring_list, 1, None, [DRIFT, angle]).draw(index) for index in range(400)]
    angles = np.array([draw.faults[0].amplitude[:, 0] for draw in draws])
    assert angles.mean() == pytest.approx(2, abs=0.07)
    assert np.cov(angles.T) == pytest.approx(0.16 + 0.09 * np.eye(4), abs=0.05)
    drifts, days = np.array([draw.drift for draw in draws]), ring_list.table["start"] / 86400
    later, other = np.argmin(np.abs(days[:190] - days[0] - 60)), ring_list.bounds[1]
    expected = [2, 2 * np.exp(-0.5), 1]
    assert 1e6 * np.cov(drifts.T)[0, [0, later, other]] == pytest.approx(expected, abs=0.3)
    alone = Variation(ring_list, 1, None, [angle]).draw(7)
    assert np.array_equal(alone.faults[0].amplitude[:, 0], angles[7])


@pytest.mark.parametrize("shape", [(1, 0.1), (2, 0.1), (1.5, 0.06, 1e-5, "additive")])
def test_the_step_between_half_rings_has_the_spectrums_variance(shape):
    spectrum, seconds, f = NoiseSpectrum(*shape), 360.0, np.geomspace(1e-7, 1, 100_000)
    window = 4 * np.sin(np.pi * f * seconds) ** 2 * np.sinc(f * seconds) ** 2
    wanted = 2 * np.trapezoid(spectrum.excess(f) * window, f)
    found = filters_of(spectrum, 2.0).step_variance(np.array([seconds]))
    assert found == pytest.approx(wanted, rel=0.02)
