"""The linear method against the full one, given the same noise; and the two methods' noise."""

from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest

from polkapix.fit.chain import Chain, StageSettings
from polkapix.kernels.lanes import LANES
from polkapix.model.gains import Gains
from polkapix.model.masks import kept_pixels
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.templates.carried import with_map_columns
from polkapix.model.terms import Instrument
from polkapix.montecarlo.campaign import Campaign, observed
from polkapix.montecarlo.linear.prepare import prepare
from polkapix.montecarlo.linear.realize import LinearCampaign
from polkapix.montecarlo.maps import Split
from polkapix.products.maps import project_rings
from polkapix.products.splits import split_rings
from polkapix.rings.ringset import RingSet
from polkapix.weights.levels import Levels
from tests.numerics import precessing, tide
from tests.numerics.missions import NOISELESS, WHITE, Mission

PINK, STEEP = {"alpha": 1, "f_knee": 0.1}, {"alpha": 2, "f_knee": 0.1}
PRIOR = (NoiseSpectrum(1, 0.1),)
FAULTS = {
    "143-1a": {"angle_deg": 0, "angle_error_deg": 4, "efficiency_error": -0.1},
    "143-1b": {"angle_deg": 90, "angle_error_deg": -4, "efficiency_error": 0.1},
    "143-3a": {"angle_deg": 45},
    "143-3b": {"angle_deg": 135},
}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@cache
def quiet(faulty=False):
    faults = {"focal_plane": FAULTS} if faulty else {}
    mission = Mission.of(16, noise=NOISELESS, scan={"ring_step": 60}, **faults)
    return mission, mission.campaign(PINK)


def campaign_of(
    method="joint",
    stage="full",
    nsides=(16, 16, 16),
    steps=1,
    prior=(),
    first=1.02,
    split=None,
    faulty=False,
    **more,
):
    mission, base = quiet(faulty)
    destriping, calibration = (
        StageSettings(n, n, kept_pixels(mission.mask(f), n), noise=prior)
        for n, f in zip(nsides, (0.05, 0.2), strict=False)
    )
    iterated = stage != "destriping" and (method != "none" or more.get("templates"))
    chain = Chain(None if stage == "calibration" else destriping, calibration if iterated else None)
    ring_list, project = base.rings.ring_list, partial(project_rings, nside=nsides[2])
    guess = Gains.first_guess(ring_list, Levels(base.truth.sigma, np.full(4, first)), steps)
    splits = [Split("s", split_rings(ring_list, "odd_even"), split == "own", project)] * bool(split)
    return replace(
        base,
        rings=with_map_columns(base.rings, {"dust": mission.galaxy().astype(np.float32)}),
        chain=replace(chain, method=method),
        first_guess=guess,
        project=project,
        guess_is_used=stage != "destriping",
        splits=splits,
        **more,
    )


def linear_of(campaign, folder, map_nside):
    prepare(campaign, folder, map_nside)
    return LinearCampaign(folder, campaign.chain, lambda _: campaign.splits)


class FullNoise:
    """The noise of the full method's first realizations, as the linear one asks for it."""

    def __init__(self, campaign, gains, count):
        self.campaign, self.inverse, self.count = campaign, gains.inverse, count
        self.at = cache(self.at)
        bounds, hits, _, correlated = self.at(campaign.rings.nside)
        sums = np.add.reduceat(hits[:, None] * correlated, bounds[:-1])
        self.offsets = sums / np.add.reduceat(hits, bounds[:-1])[:, None]

    def at(self, nside):
        def joined(rings, name):
            return np.concatenate([getattr(b.entries, name) for _, b in rings.blocks()]) * 1.0

        campaign, quiet = self.campaign, self.campaign.rings.degraded(nside)
        sizes = np.concatenate([np.diff(block.bounds) for _, block in quiet.blocks()])
        white, both = np.zeros((2, sizes.sum(), LANES))
        for out, shape in ((white, [NoiseSpectrum()]), (both, campaign.noise)):
            for index in range(self.count):
                noisy = campaign.noisy_rings(index, shape).degraded(nside)
                out[:, index] = joined(noisy, "signal") - joined(quiet, "signal")
            out *= np.repeat(self.inverse, sizes)[:, None]
        return np.r_[0, np.cumsum(sizes)], joined(quiet, "hits"), white, both - white

    def on(self, drawn, piece, white, correlated):
        bounds, _, *parts = self.at(piece.rings.nside)
        own = bounds[piece.rows.start : piece.rows.stop + 1]
        means = np.repeat(self.offsets[piece.rows], np.diff(own), axis=0)
        first, second = (part[own[0] : own[-1]] for part in parts)
        return (white * first + correlated * (second - means)).astype(np.float32)


# Only `full` could widen its errors by a realization's residuals.
@patch("polkapix.fit.leaks._LARGEST_CHI_SQUARE", np.inf)
def differences(campaign, folder, map_nside, count=2, draws=()):
    """By product, the r.m.s. of linear less full, over the r.m.s. that noise and faults give it."""
    linear, maps = linear_of(campaign, folder, map_nside), {}

    def keeper(method, index):
        def keep(name, sky):
            iqu = np.where(sky.solved, sky.iqu, np.nan)
            iqu[0] -= np.nanmean(iqu[0])
            maps[method, index, name] = iqu

        return keep

    def products(method, record):
        found = {name: sky for (*own, name), sky in maps.items() if own == [method, record.index]}
        found |= {f.name: f.amplitude for f in record.templates if not f.template.is_sky}
        return found | {"gains": record.gains.value, "offsets": record.offsets}

    noise = FullNoise(campaign, linear.response.estimate.gains, count)
    ours = linear.realize(noise, range(count), True, 2, partial(keeper, "linear"), draws)
    own = draws[:count] or [None] * count
    theirs = [campaign.realize(i, True, True, keeper("full", i), 2, d) for i, d in enumerate(own)]
    silent = [
        replace(campaign, noise_scale=0).realize(
            i, True, True, keeper("silent", i), None, draw and draw.faultless
        )
        for i, draw in enumerate(own if draws else own[:1])
    ]
    errors = pytest.approx(theirs[0].gains.error, rel=0.05 if draws else 0.01, nan_ok=True)
    assert ours[0].gains.error == errors
    found, bases = {}, [products("silent", each) for each in silent]
    for name in bases[0]:
        base = np.array([each[name] for each in bases])
        a, b = (
            np.array([products(method, record)[name] for record in records])
            for method, records in (("linear", ours), ("full", theirs))
        )
        assert np.array_equal(np.isnan(a), np.isnan(b))
        if name == "offsets":
            a, b = (
                each - noise.offsets.T[:count] + noise.offsets.mean(0)[:count, None]
                for each in (a, b)
            )
        found[name] = rms(a - b) / max(rms(b - base), 1e-30)
    found["coarse"] = rms(ours[0].coarse_noise - theirs[0].coarse_noise) / rms(
        theirs[0].coarse_noise
    )
    return found, ours, theirs


slow = partial(pytest.param, marks=pytest.mark.slow)
DUST = [{"kind": "sky", "name": "dust"}]
LAG = [{"kind": "lag", "time_constants_s": [1.0]}]
POLARIZERS = [{"kind": "angle"}, {"kind": "efficiency"}]
TIDE = [{"kind": tide.Tide.__name__.lower()}]
CASES = [
    pytest.param({"split": "shared"}, id="joint"),
    pytest.param({"method": "per_detector", "nsides": (8, 4, 16)}, id="per_detector"),
    slow({"method": "per_detector"}, id="per_detector at one nside"),
    slow({"method": "none", "split": "own"}, id="none, with wrong gains"),
    slow({"steps": 3, "nsides": (16, 8, 8), "split": "own"}, id="gain steps"),
    slow({"prior": PRIOR, "nsides": (16, 16, 8)}, id="prior"),
    slow({"stage": "destriping"}, id="destriping"),
    slow({"stage": "calibration"}, id="joint alone"),
    slow({"stage": "calibration", "method": "per_detector"}, id="per_detector alone"),
    slow({"templates": DUST}, id="template"),
    slow({"templates": DUST, "method": "none", "first": 1.0}, id="template alone"),
    slow({"templates": LAG}, id="lag"),
    slow({"templates": TIDE, "prior": PRIOR}, id="a new kind of template"),
    slow({"templates": POLARIZERS, "split": "own"}, id="polarizers"),
    slow({"templates": DUST + POLARIZERS, "faulty": True, "prior": PRIOR}, id="faulty polarizers"),
    slow({"templates": DUST + LAG, "nsides": (16, 8, 16)}, id="templates, on a finer sky"),
    slow({"templates": POLARIZERS, "nsides": (16, 8, 16)}, id="polarizers, on a finer sky"),
]


@pytest.mark.parametrize("case", CASES)
def test_linear_is_full_given_the_same_noise(case, tmp_path):
    found, ours, theirs = differences(campaign_of(**case), tmp_path, case.get("nsides", [16])[-1])
    assert max(found.values()) < 0.02, found
    if "stage" not in case:
        errors = [[each.correlated_error for each in records] for records in (ours, theirs)]
        assert np.allclose(*errors, rtol=0.05, atol=0, equal_nan=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The velocity is about")
@pytest.mark.parametrize(
    ("plate", "prior", "templates", "nsides"),
    [
        (False, PRIOR, [], (4, 4)),
        (True, PRIOR, POLARIZERS, (4, 4)),
        (False, (), [], (4, 4)),
        (True, (), POLARIZERS[:1], (4, 4)),
        (True, PRIOR, TIDE, (4, 2)),
    ],
)
def test_short_baselines_too(plate, prior, templates, nsides, tmp_path):
    ones = np.ones(4)
    made, _ = precessing.observe(
        0, 12, 9000 if templates else 3000, 4, plate, loudness=0, gains=ones
    )
    rings = RingSet.of(precessing.rings_of(made, 4))
    truth = Gains.first_guess(rings.ring_list, Levels(precessing.SIGMA * ones, ones))
    stage, project = (
        StageSettings(4, 4, tolerance=1e-8, noise=prior),
        partial(project_rings, nside=nsides[1]),
    )
    splits = [Split("s", split_rings(rings.ring_list, "odd_even"), True, project)] * (not plate)
    chain, shape = Chain(stage, stage, "joint"), [NoiseSpectrum(**PINK)]
    campaign = Campaign(
        rings, truth, truth, chain, project, shape, 3, templates=templates, splits=splits
    )
    found, _, theirs = differences(campaign, tmp_path / "given", nsides[1])
    assert max(found.values()) < 0.02, found
    # Here the linear method's own noise is that of the full one.
    linear = linear_of(campaign, tmp_path / "own", None)
    (ours,) = linear.realize(linear.noise(shape, 3, 1.0, 0), [1])
    assert rms(ours.gains.value - theirs[1].gains.value) < 0.02 * rms(ours.gains.error)


def test_the_sky_gives_the_signal_of_a_noiseless_simulation():
    mission, campaign = quiet()
    skies = [np.ascontiguousarray(mission.sky.T)] * 4
    ours = observed(campaign.rings, skies, Instrument(campaign.truth))
    for (_, block), (_, simulated) in zip(ours.blocks(), campaign.rings.blocks(), strict=True):
        level = np.repeat(simulated.table["level"], np.diff(simulated.bounds))
        assert np.abs(block.entries.signal - level - simulated.entries.signal).max() < 3e-9


def test_a_realization_depends_on_its_index_alone(tmp_path):
    campaign, shape = campaign_of(nsides=(8, 8, 16)), [NoiseSpectrum(**PINK)]
    linear, bare = (linear_of(campaign, tmp_path / str(n), n) for n in (16, None))
    together = linear.realize(linear.noise(shape, 1, 1.0, 1), range(8, 16))
    (alone,) = linear.realize(linear.noise(shape, 1, 1.0, 1), [11], coarse_nside=1)
    (gains_alone,) = bare.realize(bare.noise(shape, 1, 1.0, 1), [11])
    (other,) = bare.realize(bare.noise(shape, 1, 1.0, 0), [3])
    assert np.array_equal(alone.spectra, together[3].spectra)
    for same in (alone, gains_alone):
        assert np.array_equal(same.gains.value, together[3].gains.value)
    assert len({r.gains.value[0, 0] for r in [*together, other]}) == 9


def ring_powers(values, hits, phase, bounds):
    """By ring and lane: the variance, and the power at some harmonics of the spin."""
    total = np.add.reduceat(hits, bounds[:-1])[:, None]
    means = np.add.reduceat(hits[:, None] * values, bounds[:-1]) / total
    weighted = hits[:, None] * (values - np.repeat(means, np.diff(bounds), axis=0))
    powers = [np.add.reduceat(weighted**2 / hits[:, None], bounds[:-1]) / np.diff(bounds)[:, None]]
    for k in (1, 2, 3, 6, 12):
        waves = np.exp(2j * np.pi * k * phase)[:, None]
        powers.append(np.abs(np.add.reduceat(weighted * waves, bounds[:-1])) ** 2 / total)
    return np.array(powers).reshape(len(powers), -1)


@pytest.mark.parametrize("model", [slow(WHITE), slow(PINK), STEEP])
def test_the_noise_has_the_statistics_of_the_full_method(model, tmp_path):
    campaign = campaign_of(stage="destriping", nsides=(8, 8, 16), noise=[NoiseSpectrum(**model)])
    linear = linear_of(campaign, tmp_path, 16)
    ours, theirs = (
        linear.noise(campaign.noise, 3, 1.0, 0),
        FullNoise(campaign, campaign.truth, LANES),
    )

    def powers(noise, nside):
        for piece, values in linear.drawn(noise, nside, True, True):
            table = piece.table
            yield ring_powers(values, table.hits.astype(float), table.phase / 2**16, table.bounds)

    for nside in (8, 16):
        a, b = (np.hstack(list(powers(noise, nside))) for noise in (ours, theirs))
        # 6,080 rings give each ratio a sampling error of 2%.
        assert a.mean(axis=1) / b.mean(axis=1) == pytest.approx(1, abs=0.08)
    if model != WHITE:
        steps = [rms(np.diff(noise.offsets[:190], axis=0)) for noise in (ours, theirs)]
        assert steps[0] == pytest.approx(steps[1], rel=0.1)
