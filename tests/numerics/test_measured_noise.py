"""The noise spectrum from the data, and the prior that it gives."""

from dataclasses import replace

import numpy as np
import pytest

import polkapix
from polkapix.fit.chain import StageSettings
from polkapix.fit.iteration import destripe_once
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.noise.bands import GRID_HZ, Bands, on_grid
from polkapix.noise.fit import fit_spectra
from polkapix.noise.measure import MeasuredNoise
from polkapix.noise.windows import harmonic_response
from polkapix.operators.entries import sort_by_pixel
from polkapix.products.maps import project_rings
from polkapix.products.splits import split_rings
from polkapix.report.noise_sections import noise_section
from polkapix.rings.make import Half, rings_of_horn
from polkapix.rings.middles import ring_middles
from polkapix.rings.ringset import RingSet
from tests.flight_year import Year, failed, with_warnings
from tests.numerics.missions import NOISELESS, WHITE, Mission, map_error

SMALL = {"scan": {"ring_step": 80, "sample_rate_hz": 1.0103}, "sky": {"nside": 8}}
ONES = [1] * 4


def measured(rings, **options):
    solution, _ = with_warnings(polkapix.destripe, rings, noise="measured", **options)
    return solution


def column(solution, name):
    return np.array([getattr(noise, name) for noise in solution.measured_noise.values()])


def test_windows_agree_with_a_covariance_in_time():
    """An Ornstein-Uhlenbeck process, on rings with a partial last turn."""
    interval, corner, spin, durations = 0.25, 2e-4, 1 / 60, np.array([250.0, 263.0, 281.0])
    excess, wanted = 1 / (GRID_HZ**2 + corner**2), np.zeros(5)
    for duration in durations:
        time = np.arange(0, duration, interval)
        covariance = np.pi / corner * np.exp(-2 * np.pi * corner * np.abs(time - time[:, None]))
        waves = np.exp(2j * np.pi * spin * np.arange(1, 6) * time[:, None])
        waves -= waves.mean(axis=0)
        wanted += interval * (waves.conj() * (covariance @ waves)).sum(0).real / time.size / 3
    assert harmonic_response(spin, durations, 5) @ excess == pytest.approx(wanted, rel=0.02)


def drawn_bands(random, spectrum, modes=2000):
    frequency = np.geomspace(0.01, 3, 40)
    power = spectrum.level * (1 + spectrum.excess(frequency)) * random.gamma(modes, 1 / modes, 40)
    nothing = np.zeros(40), np.zeros(40, bool), np.zeros((40, 0)), np.zeros((0, 40))
    return Bands(frequency, power, np.full(40, modes), on_grid(frequency, np.eye(40)), *nothing)


@pytest.mark.parametrize("form", ["additive", "quadrature"])
def test_a_fit_finds_the_form_and_its_errors_are_its_scatter(form):
    random, truth = np.random.default_rng(1), NoiseSpectrum(1.2, 0.15, form=form, level=3.0)
    fits = fit_spectra([drawn_bands(random, truth) for _ in range(30)])
    assert {fit.spectrum.form for fit in fits} == {form}
    found = np.array([[f.spectrum.level, f.spectrum.f_knee, f.spectrum.alpha] for f in fits])
    pulls = (found - [3, 0.15, 1.2]) / [fit.errors for fit in fits]
    assert np.abs(pulls.mean(axis=0)).max() < 0.6
    assert pulls.std(axis=0) == pytest.approx([1, 1, 1], abs=0.35)


def test_white_noise_gives_the_map_of_offsets_alone():
    mission = Mission.of(8, noise=WHITE, **SMALL)
    rings = mission.rings(ONES)
    solution = measured(rings)
    assert solution.offsets.within is None
    assert not column(solution, "f_knee").any()
    assert column(solution, "sigma") == pytest.approx(mission.sigma, rel=0.02)
    assert not failed(solution)
    maps = (polkapix.project(rings, each).iqu for each in (solution, polkapix.destripe(rings)))
    assert np.array_equal(*maps)


@pytest.mark.parametrize("noise", ["measured", {"alpha": 1.5, "f_knee": 0.1}])
def test_a_noiseless_sky_survives(noise):
    mission = Mission.of(8, noise=NOISELESS, **SMALL)
    rings = mission.rings()
    solution, _ = with_warnings(polkapix.calibrate, rings, noise=noise)
    assert "noise_model" not in failed(solution)
    # Rings hold seven digits of a 3 mK dipole.
    assert np.abs(map_error(polkapix.project(rings, solution), mission.sky)).max() < 2e-9


def test_the_prior_does_not_depend_on_a_wrong_sigma():
    mission = Mission.of(8, noise={"alpha": 1.5, "f_knee": 0.1}, **SMALL)
    right, wrong = (measured(mission.rings(ONES, mission.sigma * s)) for s in (1, 2))
    for name in ("sigma", "f_knee", "alpha"):
        assert column(wrong, name) == pytest.approx(column(right, name), rel=0.01)
    assert [4 * s.level for s in wrong.noise] == pytest.approx([s.level for s in right.noise], 0.01)
    assert "noise_model" not in failed(right)
    assert "not what the weights assume" in failed(wrong)["noise_model"]
    section = noise_section(MeasuredNoise(tuple(right.measured_noise.values())))
    assert len(section.pictures) == 1
    assert [row[2] for row in section.tables[0].rows] == column(right, "f_knee").tolist()


def test_a_sky_finer_than_the_pixels_is_no_knee():
    solution = measured(Mission.of(8, noise=WHITE, **SMALL | {"sky": {"nside": 32}}).rings(ONES))
    assert not column(solution, "f_knee").any()
    assert "pixel_size" in failed(solution)
    assert "finer than the pixels" in {c.name: c.message for c in solution.checks}["noise_model"]


def test_pixels_too_coarse_to_measure_are_refused():
    with pytest.raises(polkapix.PolkapixError, match=r"Raise destriping\.nside"):
        polkapix.destripe(Mission.of(8, noise=WHITE, **SMALL).rings(ONES), 2, noise="measured")


@pytest.mark.slow
def test_the_simulations_own_form_comes_back():
    scan = {"ring_step": 15, "sample_rate_hz": 2.0103}
    mission = Mission.of(16, scan=scan, sky={"nside": 16}, noise={"alpha": 1, "f_knee": 0.1})
    solution = measured(mission.rings(ONES), mask=mission.mask(0.05))
    assert set(column(solution, "form")) == {"quadrature"}
    assert column(solution, "f_knee") == pytest.approx(0.1, rel=0.15)
    assert column(solution, "alpha") == pytest.approx(1, abs=0.15)
    assert not failed(solution)


@pytest.mark.slow
@pytest.mark.data
@pytest.mark.parametrize(("alpha", "knee"), [(1, 0.05), (1, 0.3), (2, 0.05), (2, 0.3), (1.5, 0.2)])
def test_knees_and_slopes_come_back(reference_data, alpha, knee):
    # Few harmonics show a steep, low knee: 380 rings leave its slope an error of 0.08.
    rings = 760 if (alpha, knee) == (2, 0.05) else 380
    year = Year(reference_data, ["drift"], alpha=alpha, f_knee=knee, rings=rings)
    solution = measured(year.rings(true_gains=True))
    assert column(solution, "f_knee") == pytest.approx(knee, rel=0.15)
    assert column(solution, "alpha") == pytest.approx(alpha, abs=0.15)
    assert column(solution, "sigma") == pytest.approx(year.truth["sigma"], rel=0.03)
    assert "noise_model" not in failed(solution)


@pytest.mark.slow
@pytest.mark.data
def test_a_line_is_named_and_leaves_the_knee_alone(reference_data):
    def hum(columns, truth):
        columns["signal"][1] += 0.1 * truth["sigma"][1] * np.sin(2 * np.pi * 0.5 * columns["time"])

    solution = measured(Year(reference_data, ["drift"], hum).rings(true_gains=True))
    message = failed(solution)["noise_model"]
    assert "143-1b has" in message
    assert "at 0.5 Hz" in message
    assert "143-3a" not in message
    assert column(solution, "f_knee") == pytest.approx(0.2, rel=0.15)


@pytest.mark.slow
@pytest.mark.data
def test_every_fault_together_leaves_what_drifts_alone_do(reference_data):
    def solved(year, templates, **known):
        rings = year.rings(**known)
        solution, _ = with_warnings(
            polkapix.calibrate, rings, templates=templates, noise="measured"
        )
        sky = polkapix.project(rings, solution)
        return solution, year.power(sky.iqu, sky.variance)

    drift = Year(reference_data, ["drift"])
    everything = Year(reference_data, drift.flight.EFFECTS)
    solution, power = solved(everything, everything.templates, frequency_ghz=143)
    alone = solved(drift, ())[1]
    assert np.abs(everything.gain_pulls(solution)).max() < 3
    assert power == pytest.approx(alone, rel=0.3)
    assert "noise_model" not in failed(solution)


@pytest.mark.slow
@pytest.mark.data
@pytest.mark.parametrize("kind", ["odd_even", "half_ring"])
def test_splits_that_solve_their_own_have_independent_noise(reference_data, kind):
    year = Year(reference_data, ["drift"])
    rings = year.rings(true_gains=True)
    whole, full = RingSet.of(rings), measured(rings)
    if kind == "half_ring":
        middles = dict(
            zip(whole.ring_list.ring_numbers, ring_middles(whole.ring_list), strict=True)
        )
        timelines = [([[year.timeline(d)]], [each.detector]) for d, each in enumerate(rings)]
        parts = [
            RingSet.of(
                rings_of_horn(*each, 32, None, "planck2018", Half(h, middles))[0]
                for each in timelines
            )
            for h in (0, 1)
        ]
    else:
        parts = [whole.only(chosen) for chosen in split_rings(whole.ring_list, kind).values()]
    stage = StageSettings(32, 32, tolerance=1e-6, noise=full.noise)
    own = [destripe_once(stage.on(sort_by_pixel(part, 32)), full.instrument) for part in parts]

    def correlation(solutions):
        """Of the two maps' errors, for ℓ from 2 to 60."""
        first, second = (project_rings(*each, 32) for each in zip(parts, solutions, strict=True))
        unsolved = np.where(first.solved & second.solved, 0, np.nan)
        a, b, mean = (
            year.power(iqu + unsolved, first.variance, (2, 60)).mean()
            for iqu in (first.iqu, second.iqu, (first.iqu + second.iqu) / 2)
        )
        return (2 * mean - (a + b) / 2) / np.sqrt(a * b)

    assert abs(correlation(own)) < 0.1
    assert abs(correlation([full, full])) > 0.2


@pytest.mark.slow
@pytest.mark.thorough
def test_the_gains_scatter_as_their_errors_say():
    """The noise is drawn in time, and not from the prior.

    The scan has the demo's rate. With one sample to a pixel on each turn, drifts also reach the
    highest harmonics, which the prior omits, and the scatter is then 12% above the error.
    """
    shape = {"alpha": 1.5, "f_knee": 0.05}
    scan = SMALL["scan"] | {"sample_rate_hz": 5.0103}
    quiet, prior = (
        Mission.of(8, noise=NOISELESS, **SMALL | {"scan": scan}),
        (NoiseSpectrum(**shape),),
    )
    campaign = quiet.campaign(shape, "joint", masks=(0.05, 0.05))
    stage = replace(campaign.chain.calibration, noise=prior, tolerance=1e-5)
    campaign.chain = replace(campaign.chain, destriping=stage, calibration=stage, tolerance=1e-5)
    gains = [campaign.realize(index).gains for index in range(200)]
    pulls = np.array([(each.value - 1) / each.error for each in gains])[..., 0]
    assert pulls.std(axis=0) == pytest.approx(ONES, abs=0.15)
    assert np.abs(pulls.mean(axis=0)).max() < 0.25
