"""Short baselines, against explicit matrices over samples and on a precessing scan."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz

import polkapix
from polkapix.config.simulation import NoiseShape
from polkapix.errors import PolkapixError
from polkapix.fit.offsets import Destriper
from polkapix.model.baseline_prior import Prior, add_precision
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.baseline_noise import correlated_on_baselines
from polkapix.montecarlo.ring_noise import ring_times
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.products.covariance import map_covariance, offset_covariance
from polkapix.rings.ringset import RingSet
from polkapix.simulation.noise import DetectorNoise
from tests.numerics import precessing, toy
from tests.numerics.precessing import NOISE, miss, observe, rings_of
from tests.numerics.toy import EFFICIENCIES, GAINS, SIGMAS, marginalizer

pytestmark = pytest.mark.filterwarnings("ignore:The velocity is about")
BASELINE_S, SPECTRUM = 50.0, {"alpha": 1.5, "f_knee": 0.004, "f_min": 1e-5, "form": "additive"}
MASK = np.arange(12) != 5


def small_problem():
    """Two stretches, each with a short gap, and a run of flags. Samples are 10 s apart."""
    made = []
    wholes, _ = toy.timelines(rings=2, samples=200, nside=1, turning=True)
    for whole, gain in zip(wholes, GAINS, strict=True):
        kept = np.flatnonzero(np.abs(np.arange(400) % 200 - 70) > 6)
        time, flag = whole.time + 5003.0 * (whole.ring > 7), whole.flag.copy()
        flag[120:140] = True
        # At pixels' centres and a few angles, entries lose nothing of the samples.
        theta, phi = hp.pix2ang(1, hp.ang2pix(1, whole.theta, whole.phi)[kept])
        own = {"theta": theta, "phi": phi, "psi": np.pi / 4 * np.round(whole.psi[kept])}
        dipoles = (
            toy.doppler(hp.ang2vec(*angles), toy.SOLAR + whole.velocity.km_s[kept])
            for angles in ((theta, phi), (whole.theta[kept], whole.phi[kept]))
        )
        own["signal"] = whole.signal[kept] + gain * np.subtract(*dipoles)
        own |= {"flag": flag[kept], "velocity": whole.velocity.km_s[kept]}
        made.append(polkapix.Timeline(time[kept], frame="galactic", **own))
    return made


SMALL = small_problem()


def small_rings(gains=GAINS, nside=1):
    return polkapix.make_rings(SMALL, toy.detectors(gains), nside, baseline_s=BASELINE_S)


def precision_matrix(prior, size):
    steps = np.diff(np.eye(size), axis=0)
    return (
        steps.T @ toeplitz(prior.poles[0] ** np.arange(size - 1)[:, None] @ prior.gains[0]) @ steps
    )


class Dense:
    """A row for each good sample in the mask, and a column of Γ for each baseline."""

    def __init__(self, mask):
        prior = Prior.of((NoiseSpectrum(**SPECTRUM),), BASELINE_S, np.array([10.0]))
        pointing, gammas, priors, means, rows = [], [], [], [], []
        for d, timeline in enumerate(SMALL):
            pixel = hp.ang2pix(1, timeline.theta, timeline.phi, nest=True)
            used, turned = ~timeline.flag & mask[pixel], 2 * timeline.psi
            weights = 1, EFFICIENCIES[d] * np.cos(turned), EFFICIENCIES[d] * np.sin(turned)
            seen = pixel[:, None] == np.flatnonzero(mask)
            pointing.append(np.hstack([np.reshape(w, (-1, 1)) * seen for w in weights])[used])
            direction = hp.ang2vec(timeline.theta, timeline.phi)
            dipole = toy.doppler(direction, toy.SOLAR + timeline.velocity.km_s)
            rows.append(np.column_stack([timeline.signal, dipole, 0 * dipole + d])[used])
            for own in (timeline.time < 4000, timeline.time > 4000):
                index = (timeline.time[own] // BASELINE_S).astype(int)
                gamma = (index[:, None] == np.arange(index[0], index[-1] + 1)).astype(float)
                gammas.append(gamma[used[own]])
                priors.append(precision_matrix(prior, gamma.shape[1]) * (GAINS / SIGMAS)[d] ** 2)
                means.append(gamma[~timeline.flag[own]].mean(axis=0))
        self.signal, self.dipole, detector = np.vstack(rows).T
        self.detector, self.pointing = detector.astype(int), np.vstack(pointing)
        self.gamma, self.prior = block_diag(*gammas), block_diag(*priors)
        self.mean = (np.eye(6) - 1 / 6) @ block_diag(*means)
        self.weight = (GAINS / SIGMAS)[self.detector] ** 2
        self.z = marginalizer(self.pointing, self.weight)
        self.inverse = np.linalg.pinv(self.gamma.T @ self.z @ self.gamma + self.prior, 1e-11, True)
        self.calibrated = self.signal / GAINS[self.detector] - self.dipole
        self.levels = self.inverse @ self.gamma.T @ self.z @ self.calibrated
        self.white = np.linalg.inv(self.pointing.T * self.weight @ self.pointing)
        self.to_map = self.white @ self.pointing.T * self.weight


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize("mask", [np.ones(12, bool), MASK])
def test_offsets_and_the_map_are_the_matrices(solver, mask):
    rings, dense = small_rings(), Dense(mask)
    found = polkapix.destripe(rings, noise=SPECTRUM, mask=mask, solver=solver, tolerance=1e-9)
    assert found.offsets.value == pytest.approx(dense.mean @ dense.levels, abs=1e-9)
    wanted = (dense.to_map @ (dense.calibrated - dense.gamma @ dense.levels)).reshape(3, -1)
    left = polkapix.project(rings, found).iqu[:, mask] - wanted
    left[0] -= left[0].mean()
    assert np.abs(left).max() < 1e-9


def test_covariances_are_the_matrices():
    rings, dense = small_rings(), Dense(np.ones(12, bool))
    gains = polkapix.destripe(rings, noise=SPECTRUM).gains
    entries = sort_by_pixel(RingSet.of(rings), 1)
    destriper = Destriper(SkyModel(entries, 1), noise=(NoiseSpectrum(**SPECTRUM),) * 3)
    wanted = dense.mean @ dense.inverse @ dense.mean.T
    found = offset_covariance(destriper, gains).matrix
    assert found == pytest.approx(wanted, abs=1e-5 * wanted.max())
    transfer = dense.to_map @ dense.gamma
    wanted = dense.white + transfer @ dense.inverse @ transfer.T
    found = map_covariance(destriper, gains, entries, True).matrix
    assert found == pytest.approx(wanted, abs=1e-5 * wanted.max())


def test_gains_are_the_least_squares_ones():
    dense = Dense(MASK)
    sky = dense.to_map @ (dense.calibrated - dense.gamma @ dense.levels)
    columns = toy.one_hot(dense.detector) * (dense.pointing @ sky + dense.dipole)[:, None]
    left = dense.z - dense.z @ dense.gamma @ dense.inverse @ dense.gamma.T @ dense.z
    covariance = np.linalg.inv(columns.T @ left @ columns)
    wanted = GAINS * (1 + covariance @ columns.T @ left @ dense.calibrated)
    found = polkapix.calibrate(small_rings(GAINS * [1.05, 0.95, 1.02]), mask=MASK, noise=SPECTRUM)
    error = GAINS * np.sqrt(np.diag(covariance))
    assert np.abs((found.gains.value[:, 0] - wanted) / error).max() < 0.05
    assert found.gains.error[:, 0] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize(
    "spectrum",
    [
        NoiseSpectrum(1, 0.03, form="additive"),
        NoiseSpectrum(1.5, 0.1, 1e-3),
        NoiseSpectrum(2, 0.01),
        NoiseSpectrum(0.5, 0.003, form="additive"),
    ],
)
def test_the_prior_inverts_the_covariance_of_the_noises_means(spectrum):
    size, samples = 4096, 4
    covariance = np.fft.irfft(spectrum.excess(np.fft.rfftfreq(size * samples)))
    lags = np.subtract.outer(range(samples), range(samples)).ravel()
    of_means = np.mean([np.roll(covariance, lag)[::samples] for lag in lags], axis=0)
    impulse, pull = np.eye(1, size, size // 2)[0], np.zeros(size)
    add_precision(Prior.of((spectrum,), samples, np.ones(1)), 0, 1.0, impulse, pull)
    found, wanted = np.fft.rfft(np.roll(pull, size // 2)).real, 1 / np.fft.rfft(of_means).real
    matters = wanted > 0.02 * samples
    assert found[matters][16:] == pytest.approx(wanted[matters][16:], rel=0.15)
    assert abs(pull.sum()) < 1e-9 * pull.max()


@pytest.mark.parametrize("unit", [1e-18, 1e12])
def test_the_signals_unit_does_not_matter(unit):
    made, _ = observe(stretches=4)
    found = []
    for scale in (1, unit):
        own = [replace(timeline, signal=scale * timeline.signal) for timeline in made]
        rings = rings_of(own, sigma=scale * precessing.SIGMA)
        found.append(polkapix.destripe(rings, noise=NOISE, tolerance=1e-8).offsets.within / scale)
    assert np.abs(found[1] - found[0]).max() < 1e-4 * found[0].std()


@pytest.mark.slow
def test_a_ring_may_have_more_baselines_than_sixteen_bits_count():
    made, truth = observe(stretches=1, samples=140_000, nside=2, plate=True, loudness=0)
    chunks = [
        [replace(t, ring=0 * t.time)[i : i + 50_000] for i in (0, 50_000, 100_000)] for t in made
    ]
    rings = rings_of(chunks, 2, baseline_s=2)
    assert np.unique(rings[0].segment).tolist() == list(range(70_001))
    sky = polkapix.project(rings, polkapix.destripe(rings, noise=NOISE))
    assert np.abs(miss(sky, truth)).max() < 1e-8


def test_stretches_do_not_depend_on_chunks():
    time = np.concatenate([np.arange(86000.0, 86900), np.arange(86905.0, 87300), [88000, 88001]])
    theta, phi, psi = precessing.pointing(time)
    whole = polkapix.Timeline(time, None, 1e-5 * np.sin(time), theta, phi, psi, "ecliptic")
    chunks = [whole[i : i + 97] for i in range(0, time.size, 97)]
    detector = polkapix.Detector("d", 1.0, 1e-5)
    one, many = (polkapix.make_rings(t, detector, 4, baseline_s=4) for t in (whole, chunks))
    assert one.table["number"].tolist() == many.table["number"].tolist() == [86000, 86400, 88000]
    assert one.segment.tolist() == many.segment.tolist()
    assert one.entries.hits.tolist() == many.entries.hits.tolist()
    assert many.entries.signal == pytest.approx(one.entries.signal, abs=1e-10)


@pytest.mark.parametrize("plate", [False, True])
def test_a_noiseless_sky_comes_back_through_offsets_of_a_millikelvin(plate):
    made, truth = observe(stretches=12, plate=plate, loudness=0, jump=1e-3, gains=np.ones(4))
    rings = rings_of(made, 16)
    for noise in (NOISE, "white"):
        sky = polkapix.project(rings, polkapix.destripe(rings, 8, noise=noise), 8)
        assert np.abs(miss(sky, truth)).max() < 1e-8


@pytest.mark.filterwarnings("ignore:The sky has structure")
def test_offsets_do_no_harm_across_a_long_gap_in_one_ring():
    maps = []
    for jump in (0, 1e-3):
        made, truth = observe(stretches=12, jump=jump)
        time = np.arange(72000.0) + np.arange(72000) // 6000 * 2000
        rings = rings_of([replace(t, time=time, ring=0 * time) for t in made])
        found = polkapix.destripe(rings, noise=NOISE, tolerance=1e-4)
        maps.append(miss(polkapix.project(rings, found), truth))
    assert np.abs(maps[1] - maps[0]).max() < 0.01 * maps[0][0].std()


@pytest.mark.slow
@pytest.mark.parametrize("plate", [False, True])
def test_a_year_gives_its_gains_within_their_errors(plate):
    truth = np.array([1.02, 0.97, 1.01, 0.99])
    found = polkapix.calibrate(rings_of(observe(plate=plate, gains=truth)[0]), noise=NOISE)
    pulls = np.linalg.solve(
        np.linalg.cholesky(found.gains.covariance), found.gains.value[:, 0] - truth
    )
    assert np.abs(pulls).max() < 3.5
    assert found.gains.error.max() < 1e-3
    assert not [check.name for check in found.checks if check.failed]


@pytest.mark.filterwarnings("ignore")
def test_a_jump_that_is_kept_is_reported():
    made, _ = observe(stretches=12)
    jump = 1e-3 * (np.arange(len(made[0])) > 3000)
    rings = rings_of([replace(made[0], signal=made[0].signal + jump), *made[1:]], cut=False)
    checks = {check.name: check for check in polkapix.destripe(rings, noise=NOISE).checks}
    (warning,) = (check for check in checks.values() if check.failed)
    assert "d0 rings 1001" in warning.message and "jump" in warning.message
    assert "d0 rings 1001." in checks["baselines"].message


@pytest.mark.slow
def test_templates_gain_steps_and_a_mask():
    made, _ = observe(samples=1500, nside=4, gains=np.ones(4), plate=True)
    extra = 1e-4 * np.sin(made[0].time / 37)
    made = [replace(t, signal=t.signal + 0.3 * extra, columns={"x": extra}) for t in made]
    templates = [{"kind": "timeline", "column": "x"}, "angle"]
    mask = np.abs(hp.pix2vec(4, np.arange(192), nest=True)[1]) > 0.15
    found = polkapix.calibrate(
        rings_of(made, 4), noise=NOISE, templates=templates, gain_steps=2, mask=mask
    )
    assert np.abs((found.gains.value - 1) / found.gains.error).max() < 4
    for name, truth in (("timeline", 0.3), ("angle", 0)):
        fitted = found.templates[name]
        assert np.abs((fitted.amplitude - truth) / fitted.error).max() < 4


def test_refusals():
    timeline, detector = SMALL[0], toy.detectors()[0]
    for baseline_s, words in ((None, "no ring numbers"), (-1, "positive"), (2, "shorter than")):
        with pytest.raises(PolkapixError, match=words):
            polkapix.make_rings(timeline, detector, 1, baseline_s=baseline_s)
    years = replace(timeline, time=1e7 * timeline.time, ring=0 * timeline.time, velocity=None)
    with pytest.raises(PolkapixError, match="more than the limit"):
        polkapix.make_rings(years, detector, 1, baseline_s=4)
    rings = small_rings()
    with pytest.raises(PolkapixError, match=r"make_rings\(..., baseline_s=20\)"):
        polkapix.destripe(rings, baseline_s=20)
    with pytest.raises(PolkapixError, match="does not go with baseline_s"):
        polkapix.calibrate(rings, templates=["lag"])
    with pytest.raises(PolkapixError, match="noise prior needs"):
        polkapix.calibrate(rings, method="per_detector")


@pytest.mark.parametrize("plate", [False, True])
def test_the_noise_and_sigma_are_measured_if_left_out(plate):
    made, truth = observe(plate=plate)
    rings = rings_of(made, sigma=None)
    found, given = polkapix.destripe(rings), polkapix.destripe(rings_of(made), noise=NOISE)
    assert found.gains.sigma == pytest.approx(np.full(4, precessing.SIGMA), rel=0.025)
    for noise in found.measured_noise.values():
        assert (noise.f_knee, noise.alpha) == pytest.approx((0.03, 1), rel=0.15)
    plain = polkapix.destripe(rings, noise="white")
    left = [miss(polkapix.project(rings, each), truth)[0].var() for each in (found, given, plain)]
    assert left[0] < 1.02 * left[1] < 0.9 * left[2]
    assert not [check.name for check in found.checks if check.failed]


def test_drawn_noise_has_the_variance_of_the_baselines_means():
    rings = rings_of(observe(loudness=0)[0][:1])[0]
    shape = NoiseShape(alpha=2, f_knee=0.02, f_min=0.005)
    noise = DetectorNoise.draw(shape.spectrum, (1, "d"), *ring_times(rings.table))
    values = correlated_on_baselines(noise, rings)
    f = np.fft.rfftfreq(1 << 16)
    power = NoiseSpectrum(2, 0.02, 0.005).excess(f) * (np.sinc(4 * f) / np.sinc(f)) ** 2
    assert values.var() == pytest.approx(power.mean(), rel=0.06)
    first = slice(rings.bounds[1])
    in_time = values[first][np.unique(rings.segment[first], return_index=True)[1]]
    steps = 4 * np.mean(power * np.sin(4 * np.pi * f) ** 2)
    assert np.diff(in_time).var() == pytest.approx(steps, rel=0.15)
