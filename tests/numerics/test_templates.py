"""Templates on flight data that polkapix did not make."""

from dataclasses import replace

import numpy as np
import pytest

import polkapix
from polkapix.model.templates import gradient
from polkapix.model.views import RingView
from polkapix.rings.ringset import RingSet
from tests.flight_year import Year, failed, with_warnings
from tests.numerics.missions import NOISELESS, Mission

EFFECTS = ("quadrupole", "bandpass", "angles", "lag")
data = pytest.mark.data


def pulls(year, solution):
    truth = year.truth
    wanted = {
        "dust": truth["bandpass"],
        "angle": truth["angle_deg"],
        "efficiency": truth["efficiency_ratio"] - 1,
    }
    fitted = solution.templates
    return np.array(
        [(fitted[n].amplitude[:, 0] - v) / fitted[n].error[:, 0] for n, v in wanted.items()]
    )


@data
@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3))])
def test_the_instrument_comes_back(reference_data, seed):
    year = Year(reference_data, EFFECTS, seed=seed)
    rings = year.rings(frequency_ghz=143)
    solution = polkapix.calibrate(rings, templates=year.templates)
    sky = polkapix.project(rings, solution)
    assert np.abs(year.gain_misses(solution)).max() < 1e-4
    assert year.power(sky.iqu, sky.variance).max() < 2.5
    assert np.abs(pulls(year, solution)).max() < 4
    assert not failed(solution)


@data
@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3))])
def test_without_noise(reference_data, seed):
    year = Year(reference_data, EFFECTS, seed=seed, noise=0)
    rings = year.rings(frequency_ghz=143, sigma=year.truth["sigma"].mean())
    solution = polkapix.calibrate(rings, templates=year.templates)
    sky = polkapix.project(rings, solution)
    assert np.abs(year.gain_misses(solution)).max() < 5e-5
    assert year.power(sky.iqu, sky.variance).max() < 0.2
    coarse = polkapix.project(rings, solution, 8)
    assert np.std(coarse.iqu[1] - sky.iqu[1].reshape(-1, 16).mean(1)) < 2e-5


@data
def test_a_lags_column_is_what_a_filter_in_time_does(reference_data):
    clean, late = (Year(reference_data, effects, noise=0) for effects in ((), ("lag",)))
    rings, lagged = (year.rings(true_gains=True, sigma=6e-6) for year in (clean, late))
    lag = {"kind": "lag", "time_constants_s": [late.truth["lag_s"]]}
    solution = polkapix.calibrate(lagged, method="none", templates=[lag])
    fitted, ring_list = solution.templates["lag"], RingSet.of(rings).ring_list
    assert fitted.amplitude[:, 0] == pytest.approx(late.truth["lag_fraction"], rel=0.01)
    columns = fitted.template.columns(ring_list, solution.template_sky, fitted.learnt)
    (column,) = columns(RingView(rings[0], np.arange(len(rings[0]))))
    sizes = np.diff(rings[0].bounds)
    before, after = (
        r[0].entries.signal + np.repeat(r[0].table["level"], sizes) for r in (rings, lagged)
    )
    wanted = (after - before) / late.truth["gains"][0] / late.truth["lag_fraction"][0]
    assert np.std(column - wanted) < 0.06 * np.std(wanted)


@data
@pytest.mark.slow
@pytest.mark.thorough
def test_the_amplitudes_scatter_as_their_errors_say(reference_data):
    year = Year(reference_data, EFFECTS, noise=0, rings=190, turns=2)
    sigma, random = year.truth["sigma"].mean(), np.random.default_rng(0)
    wave = np.sin(year.columns["phi"] + year.columns["time"] / 1e6) * 1e-5
    quiet = [
        polkapix.make_rings(
            year.timeline(d, columns={"wave": wave}), polkapix.Detector(n, e, sigma, 1, 143), 32
        )
        for d, (n, e) in enumerate(zip(year.truth["names"], year.truth["efficiency"], strict=True))
    ]
    templates, found = [*year.templates, {"kind": "timeline", "column": "wave"}], []
    for _ in range(100):
        rings = []
        for r in quiet:
            noise = sigma * random.standard_normal(r.bounds[-1]) / np.sqrt(r.entries.hits)
            signal = (r.entries.signal + noise).astype(np.float32)
            rings.append(replace(r, entries=r.entries._replace(signal=signal)))
        solution = polkapix.calibrate(rings, templates=templates, tolerance=1e-6)
        parts = [solution.gains.value, *(f.amplitude for f in solution.templates.values())]
        found.append(np.concatenate(parts, axis=None))
    ratio = np.std(found, axis=0, ddof=1) / np.sqrt(np.diag(solution.covariance))[:32]
    assert ratio == pytest.approx(np.ones(32), abs=0.25)


@data
def test_templates_go_with_gain_steps(reference_data):
    year = Year(reference_data, EFFECTS)
    solution = polkapix.calibrate(
        year.rings(frequency_ghz=143), templates=year.templates, gain_steps=4
    )
    misses = solution.gains.value - year.truth["gains"][:, None]
    assert np.abs(misses / solution.gains.error).max() < 4
    assert np.abs(pulls(year, solution)).max() < 4


def test_a_sky_finer_than_the_pixels_is_not_taken_for_a_lag_or_a_bandpass():
    """With a beam as wide as the solver's pixels, as the paper has."""
    beams = {name: {"fwhm_arcmin": 220} for name in ("143-1a", "143-1b", "143-3a", "143-3b")}
    mission = Mission.of(64, noise=NOISELESS, focal_plane=beams, scan={"sample_rate_hz": 3.0103})
    templates = [{"kind": "sky", "map": mission.sky}, {"kind": "lag", "time_constants_s": [3]}]
    solution, _ = with_warnings(
        polkapix.calibrate, mission.rings(sigma=1e-5), 16, templates=templates
    )
    *_, gradient = solution.fitted_templates
    assert gradient.amplitude == pytest.approx(np.ones((4, 1)), abs=0.35)
    assert np.abs(solution.templates["sky"].amplitude).max() < 5e-4
    assert np.abs(solution.templates["lag"].amplitude).max() < 3e-4


def test_a_total_power_detector_has_no_angle_and_an_unpolarized_sky_fixes_none():
    names = [{"name": n} for n in ("143-1a", "143-1b", "143-3a", "143-3b")]
    mission = Mission.of(16, [*names, {"name": "143-5", "efficiency": 0}], noise=NOISELESS)
    amplitude = (
        polkapix.calibrate(mission.rings(), templates=["angle"]).templates["angle"].amplitude
    )
    assert np.isnan(amplitude[4]) and np.abs(amplitude[:4]).max() < 1e-3
    with pytest.raises(polkapix.PolkapixError, match="cannot fix the template angle"):
        polkapix.calibrate(Mission.of(16, sky={"polarization": False}).rings(), templates=["angle"])


def test_the_gradient_of_pixel_means_is_the_derivative_of_a_cubic():
    cubic, edges = np.polynomial.Polynomial([0.3, -1, 0.2, 0.7]), np.arange(8) - 0.5
    means = np.diff(cubic.integ()(edges))
    found = [gradient._difference(means, i) / 2 for i in (2, 3, 4)]
    assert found == pytest.approx(cubic.deriv()(np.arange(2, 5)), rel=1e-12)
