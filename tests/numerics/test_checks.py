"""Faulty data give the right answer or say why not, and sound data pass in silence."""

from dataclasses import replace

import numpy as np
import pytest

import polkapix
from tests import mishaps
from tests.flight_year import Year, failed, with_warnings
from tests.numerics import precessing
from tests.numerics.missions import Mission

data = pytest.mark.data


@data
@pytest.mark.parametrize("name", mishaps.WARNED)
def test_a_fault_is_named(reference_data, name):
    effects, spoil, check, words = mishaps.WARNED[name]
    year = Year(reference_data, effects, spoil)
    rings = year.rings()
    for mask in (None, year.mask):
        solution, said = with_warnings(polkapix.calibrate, rings, mask=mask)
        assert words in failed(solution)[check]
        assert said == [failed(solution)[check]] and len(said[0]) < 400


@data
def test_no_warning_advises_what_is_set(reference_data):
    def said(effects, spoil, **options):
        year = Year(reference_data, effects, spoil)
        return failed(with_warnings(polkapix.calibrate, year.rings(), **options)[0])

    assert "joint" not in said((), mishaps.gain_jump)["gain_drift"]
    assert "method joint" in said((), mishaps.gain_jump, method="per_detector")["gain_drift"]
    found = said((), mishaps.one_angle_off, templates=["efficiency"])["polarizers"]
    assert "add {kind: angle} to" in found
    useless = {"kind": "sky", "map": np.random.default_rng(0).standard_normal(12 * 32**2) * 1e-4}
    assert "add" not in said(("bandpass",), None, templates=[useless | {"name": "a"}])["bandpass"]
    found = said(("noisy_rings",), None, robust_weights=False, mask=np.arange(48) > 0)
    assert "widen the mask" in found["chi_square_rings"]


@data
@pytest.mark.parametrize("name", mishaps.MENDED)
def test_a_fault_is_mended(reference_data, name):
    effects, spoil, check, words = mishaps.MENDED[name]
    year = Year(reference_data, effects, spoil)
    solution, _ = with_warnings(polkapix.calibrate, rings := year.rings())
    assert words in failed(solution)[check]
    assert np.abs(year.gain_pulls(solution)).max() < 4
    sky = polkapix.project(rings, solution)
    assert year.chi_square(sky.iqu, sky.variance) == pytest.approx([1, 1, 1], abs=0.2)


@data
def test_psi_in_degrees_is_refused(reference_data):
    with pytest.raises(polkapix.PolkapixError, match=r"angle.*degrees|degrees.*angle"):
        Year(reference_data, (), "psi_in_degrees").rings()


@data
def test_with_the_mending_turned_off_the_checks_still_speak(reference_data):
    year = Year(reference_data, ("glitches",))
    solution, _ = with_warnings(polkapix.calibrate, year.rings(cut_spikes=False))
    assert {"chi_square_rings", "chi_square_sky", "chi_square_detectors"} & set(failed(solution))
    assert len(failed(solution)) == 1 and "leave it out" not in str(failed(solution))
    year = Year(reference_data, ("noisy_rings",))
    solution, _ = with_warnings(polkapix.calibrate, year.rings(), robust_weights=False)
    assert "chi_square_rings" in failed(solution)


@data
def test_the_cures_work(reference_data):
    year = Year(reference_data, (), "yearly_gain_drift")
    assert not failed(polkapix.calibrate(year.rings(), gain_steps=48))
    year = Year(reference_data, (), mishaps.no_solar_dipole)
    solution = polkapix.calibrate(year.rings(solar_dipole=(0, 0, 0)))
    assert np.abs(year.gain_misses(solution)).max() < 2e-3


@data
@pytest.mark.parametrize("scale", [0.7, 1.5])
def test_a_wrong_sigma_is_named(reference_data, scale):
    year = Year(reference_data)
    rings = year.rings(sigma=scale * year.truth["sigma"].mean())
    solution, _ = with_warnings(polkapix.calibrate, rings)
    assert list(failed(solution)) == ["chi_square_detectors"]
    assert "sigma" in failed(solution)["chi_square_detectors"]


@data
def test_wrong_fixed_gains_are_named(reference_data):
    year = Year(reference_data)
    rings = year.rings(true_gains=True)
    assert not failed(polkapix.destripe(rings))

    def scaled(factors):
        pairs = zip(rings, factors, strict=True)
        changed = [
            replace(r, detector=replace(r.detector, gain=f * r.detector.gain)) for r, f in pairs
        ]
        return failed(with_warnings(polkapix.destripe, changed)[0])

    assert "were not fitted" in scaled([1.05] * 4)["solar_dipole"]
    assert list(found := scaled([1, 1.004, 1, 1])) == ["relative_gains"]
    assert "143-1b (-0." in found["relative_gains"]


@data
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("effects", [(), ("drift",)])
def test_sound_data_pass_and_keep_their_results(reference_data, effects):
    year = Year(reference_data, effects)
    rings = year.rings()
    solution = polkapix.calibrate(rings)
    plain = polkapix.calibrate(year.rings(cut_spikes=False), robust_weights=False)
    assert np.array_equal(solution.gains.value, plain.gains.value)
    polkapix.calibrate(rings, mask=year.mask)
    polkapix.calibrate(rings, method="per_detector")
    ratio = solution.gains.error_correlated / solution.gains.error
    assert ratio == pytest.approx(np.full((4, 1), 6.5 if effects else 1), rel=0.2)


@data
@pytest.mark.slow
@pytest.mark.parametrize("effects", [(), ("drift",)])
@pytest.mark.thorough
def test_at_most_one_of_twenty_sound_years_warns(reference_data, effects):
    years = (Year(reference_data, effects, seed=seed) for seed in range(1, 21))
    said = [with_warnings(polkapix.calibrate, year.rings())[1] for year in years]
    assert sum(map(bool, said)) <= 1, said


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "noise", [{"sigma": 0}, {"alpha": 1}, {"alpha": 2}, {"alpha": 2, "f_knee": 0.01}]
)
def test_any_simulated_noise_is_sound(noise):
    polkapix.calibrate(Mission.of(32, noise=noise).rings())


def test_a_simulated_sky_finer_than_the_pixels_is_named():
    mission = Mission.of(16, sky={"nside": 64})
    for rings, nside in ((mission.rings(), 16), (mission.rings()[:1], None)):
        solution, _ = with_warnings(polkapix.calibrate, rings, polarization_nside=nside)
        assert any("nside" in message for message in failed(solution).values())
        assert nside is None or "pixel_size" in failed(solution)


def test_a_stretch_that_breaks_the_prior_is_named():
    made, _ = precessing.observe()
    found = []
    for size in (0, 1e-4):
        made[0].signal[6000:12000] += size * np.sin(np.arange(6000) / 20)
        rings = precessing.rings_of(made)
        solution, _ = with_warnings(polkapix.destripe, rings, noise=precessing.NOISE)
        found.append({check.name: check.message for check in solution.checks}["baselines"])
    assert "no more than" in found[0] and len(failed(solution)) == 1
    assert f"in d0 rings {solution.ring_list.ring[1]}." in found[1]


def test_a_map_written_from_python_opens_in_healpy(tmp_path):
    import healpy

    rings = Mission.of(8).rings()
    sky = polkapix.project(rings, polkapix.calibrate(rings), solar_dipole="keep")
    polkapix.write_map(tmp_path / "map.fits", sky, convention="iau")
    iqu, header = healpy.read_map(tmp_path / "map.fits", (0, 1, 2), nest=True, h=True)
    assert np.array_equal(iqu, sky.iqu * [[1], [1], [-1]])
    assert (dict(header)["SOLARDIP"], dict(header)["POLCCONV"]) == ("keep", "IAU")
