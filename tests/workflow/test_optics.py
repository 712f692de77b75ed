"""A continuous sky through real optics, from files that a reference script wrote."""

import numpy as np
import pytest

from tests.optics_year import SIX, OpticsRun

pytestmark = [pytest.mark.data, pytest.mark.slow]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_continuous_sky_leaves_only_noise(reference_data, tmp_path, seed):
    run = OpticsRun(reference_data, tmp_path, seed=seed)
    assert run.warnings == [] and not run.failed
    assert np.abs(run.gain_misses / run.gain_errors).max() < 4
    assert run.gain_errors.max() < 5e-5
    assert run.sigma_ratios == pytest.approx(1, abs=0.05)
    assert run.power(2, 19).max() < 3 and run.power(20, 60).max() < 1.3


# The seed 2 is the hard case that docs/optics.md states among the limits.
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_six_effects_are_fitted_together(reference_data, tmp_path, seed):
    run = OpticsRun(reference_data, tmp_path, SIX, seed)
    assert not run.failed
    assert np.abs(run.gain_misses).max() < 1.2e-4
    assert run.power(2, 19).max() < 5 and run.power(20, 60).max() < 1.4
    for template in ("pointing", "beam_width", "nonlinearity", "zodiacal"):
        assert np.abs(run.pulls(template)).max() < 4, template


@pytest.mark.thorough
def test_short_baselines_behind_a_plate_that_emits(reference_data, tmp_path):
    """The zodiacal light is left out: docs/optics.md states what another cloud leaves."""
    effects = [effect for effect in (*SIX, "plate") if effect != "zodiacal"]
    run = OpticsRun(reference_data, tmp_path, effects, baseline_s=4)
    assert np.abs(run.gain_misses / run.gain_errors).max() < 4
    # The white noise alone has a power of 1.
    assert np.append(run.power(2, 19), run.power(20, 60)) == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(
    ("effect", "check", "words"),
    [
        ("pointing", "pointing", ["{kind: pointing}", "a lag"]),
        ("widths", "beam_width", ["{kind: beam_width}"]),
        ("ellipticity", "ellipticity", ["{kind: ellipticity}"]),
        ("sidelobes", "lag", ["beam_moments", "{kind: pointing}"]),
        ("zodiacal", "zodiacal", ["{kind: zodiacal}"]),
        ("nonlinearity", "nonlinearity", ["{kind: nonlinearity}", "gain_steps"]),
    ],
)
def test_an_effect_that_is_left_out_is_named(reference_data, tmp_path, effect, check, words):
    failed = OpticsRun(reference_data, tmp_path, [effect], fitted=()).failed
    assert list(failed) == [check]
    assert all(each in failed[check] for each in words)


def test_a_continuous_sky_without_subpixel_is_named(reference_data, tmp_path):
    failed = OpticsRun(reference_data, tmp_path, rings={"nside": 32}).failed
    assert "rings.subpixel: true" in failed["pixel_size"]


@pytest.mark.thorough
def test_the_beams_errors_are_the_scatter(reference_data, tmp_path):
    campaign = {"method": "linear", "realizations": 104, "spectra": False}
    run = OpticsRun(reference_data, tmp_path, SIX, monte_carlo=campaign)
    amplitude, error = (
        run.column("monte_carlo/templates.csv", name).reshape(104, -1)
        for name in ("amplitude", "error")
    )
    assert amplitude.std(axis=0, ddof=1) / error.mean(axis=0) == pytest.approx(1, abs=0.25)
