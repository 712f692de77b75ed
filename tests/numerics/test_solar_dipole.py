from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.errors import PolkapixError
from polkapix.formats.csv_files import read_csv
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.simulation.galaxy import galaxy_map
from polkapix.simulation.harmonics import cmb_alm, cmb_spectra
from polkapix.solar.measure import (
    common_gain_error,
    measure_solar_dipole,
    write_solar_dipole,
)
from tests.numerics.missions import WHITE, Mission

NSIDE = 16
CONFIGURED = (369.816, 264.021, 48.253)
# 2 km/s faster, and 3′ away.
TRUE = (371.816, 264.021 + 0.04 / np.cos(np.radians(48.253)), 48.253 + 0.03)
K_PER_KM_S = 2.72548 / 299792.458


def vectors(nside):
    return np.array(hp.pix2vec(nside, np.arange(12 * nside**2), nest=True))


def degraded(values, nside):
    return values.reshape(12 * nside**2, -1).mean(axis=1)


def doppler(velocity, direction):
    beta = velocity[0] / 299792.458 * hp.ang2vec(*velocity[1:], lonlat=True)
    return 2.72548 * (np.sqrt(1 - beta @ beta) / (1 - beta @ direction) - 1)


@cache
def difference():
    return degraded(doppler(TRUE, vectors(64)) - doppler(CONFIGURED, vectors(64)), NSIDE)


def cmb(seed):
    return degraded(hp.reorder(hp.alm2map(cmb_alm(seed, 127)[0], 64), r2n=True), NSIDE)


@cache
def galaxy(seed):
    return degraded(hp.reorder(galaxy_map(seed, 143, 32)[0], r2n=True), NSIDE)


def as_map(intensity, sigma=1e-7, frame="galactic"):
    size = intensity.size
    iqu, covariance = np.broadcast_to(intensity, (3, size)), np.broadcast_to(sigma**2, (6, size))
    return SkyMap(hp.npix2nside(size), frame, iqu, np.ones(size), covariance)


def miss(found):
    truth = 1e6 * K_PER_KM_S * TRUE[0], *TRUE[1:]
    return np.array([found.amplitude_uk, found.longitude_deg, found.latitude_deg]) - truth


def errors(found):
    return np.array([found.amplitude_uk_error, found.longitude_deg_error, found.latitude_deg_error])


def beyond(latitude_deg, nside=NSIDE):
    return np.abs(vectors(nside)[2]) > np.sin(np.radians(latitude_deg))


@pytest.mark.parametrize(("frame", "code"), [("galactic", "G"), ("ecliptic", "E")])
@pytest.mark.parametrize(("nside", "kept"), [(8, False), (32, True), (256, True), (256, False)])
def test_a_bare_dipole_is_found_in_any_frame_and_pixels(frame, code, nside, kept):
    direction = hp.Rotator(coord=code + "G").mat @ vectors(max(nside, 128))
    values = doppler(TRUE, direction) - (not kept) * doppler(CONFIGURED, direction)
    values = degraded(values, nside) + 0.01
    values[::37] = UNSEEN
    found = measure_solar_dipole(as_map(values, frame=frame), CONFIGURED, kept_in_map=kept)
    assert (np.abs(miss(found)) < [0.03, 1e-3, 5e-4]).all()
    assert found.speed_km_s == pytest.approx(TRUE[0], abs=0.004)


def test_errors_on_the_whole_sky_are_the_noises_and_the_gains():
    sigma, size = 300e-6, 12 * 64**2
    sky, everything = as_map(np.zeros(size), sigma), np.ones(12)
    found = measure_solar_dipole(sky, mask=everything, gain_error=1e-3, noise_ratio=4)
    white = 2e6 * sigma * np.sqrt(3 / size)
    turn = np.degrees(white / found.amplitude_uk)
    expected = white, turn / np.cos(np.radians(48.253)), turn
    assert found.error_parts["noise"] == pytest.approx(expected, rel=0.01)
    assert found.amplitude_uk_error == pytest.approx(np.hypot(white, 3.362), rel=0.01)


def scatter_over_errors(with_template):
    """120 skies fix a scatter to 6.5%."""
    random, found = np.random.default_rng(1), []
    mask = beyond(15, 64) & (random.random(12 * 16**2) > 0.03).repeat(16)
    for seed in range(120):
        dust, gain = galaxy(0 if with_template else seed), 3e-4 * random.standard_normal()
        values = difference() + cmb(seed) + dust + 20e-6 * random.standard_normal(dust.size)
        values += gain * doppler(TRUE, vectors(NSIDE))
        options = {"mask": mask, "templates": [dust]} if with_template else {}
        found.append(measure_solar_dipole(as_map(values, 20e-6), gain_error=3e-4, **options))
    scatter = np.sqrt(np.mean([miss(f) ** 2 for f in found], axis=0))
    return scatter / np.mean([errors(f) for f in found], axis=0)


@pytest.mark.slow
def test_errors_match_the_scatter_of_many_skies():
    assert scatter_over_errors(with_template=True) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.thorough
def test_errors_cover_the_scatter_of_many_unknown_galaxies():
    """They allow for clouds with a dipole, as real ones have and the simulated ones lack."""
    ratio = scatter_over_errors(with_template=False)
    assert ((ratio > 0.6) & (ratio < 1.1)).all()


def test_the_weights_let_less_cmb_through_than_plain_least_squares():
    kept = beyond(12, 32)
    plain = np.linalg.pinv((np.vstack([vectors(32), np.ones(kept.size)]) * kept).T)[:3]
    density = hp.ang2vec(*CONFIGURED[1:], lonlat=True) @ plain * kept.size / (4 * np.pi)
    power = hp.anafast(hp.reorder(density, n2r=True)) * (2 * np.arange(96) + 1)
    found = measure_solar_dipole(as_map(cmb(1).repeat(4)), mask=kept)
    assert found.error_parts["cmb"][0] < 0.6e6 * np.sqrt(power @ cmb_spectra(95)[0])


@pytest.mark.parametrize("brightness", [1, 30])
def test_the_galaxy_is_cut_by_default_and_enters_the_errors(brightness):
    values = difference() + cmb(1) + brightness * galaxy(1)
    values[hp.ang2pix(NSIDE, *TRUE[1:], nest=True, lonlat=True)] += 1
    found = measure_solar_dipole(as_map(values))
    assert (np.abs(miss(found)) < 3 * errors(found)).all()
    assert 0.7 < found.error_parts["galaxy"][0] / brightness < 3
    assert "latitudes under 10°" in found.description


def test_an_unknown_foreground_widens_the_errors():
    direction = vectors(NSIDE)
    blob = 2e-3 * np.exp(8 * (hp.ang2vec(200, 60, lonlat=True) @ direction - 1))
    sky = as_map(difference() + cmb(1) + blob)
    found = measure_solar_dipole(sky, mask=np.ones(12))
    assert abs(miss(found)[0]) > 100
    assert (np.abs(miss(found)) < 3 * errors(found)).all()
    assert "widened" in found.description
    holed = np.where(np.arange(blob.size) % 50, 1e9 * blob, np.nan).repeat(4)
    cleaned = measure_solar_dipole(sky, mask=np.ones(12), templates=[holed, holed, 0 * blob])
    assert (np.abs(miss(cleaned)) < 3 * errors(cleaned)).all()
    assert cleaned.amplitude_uk_error < found.amplitude_uk_error / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.arange(3072) < 40}, "too little of the map"),
        ({"templates": [vectors(64)[0]]}, "mimic the solar dipole"),
        ({"templates": [np.full(12, np.nan)]}, "no pixel"),
        ({"templates": [np.ones(13)]}, "whole HEALPix map"),
        ({"templates": [np.ones((3, 12))]}, "one NESTED"),
    ],
)
def test_hopeless_fits_are_refused(options, message):
    with pytest.raises(PolkapixError, match=message):
        measure_solar_dipole(as_map(difference()), **options)


def test_the_file(tmp_path):
    found = measure_solar_dipole(as_map(difference()))
    write_solar_dipole(tmp_path / "solar_dipole.csv", found)
    header, row = read_csv(tmp_path / "solar_dipole.csv")
    assert header[:4] == ["amplitude_uk", "longitude_deg", "latitude_deg", "amplitude_uk_error"]
    assert list(map(float, row)) == [getattr(found, name) for name in header]


def test_a_simulated_dipole_is_recovered_through_the_whole_chain():
    true = dict(zip(("speed_km_s", "longitude_deg", "latitude_deg"), TRUE, strict=True))
    mission = Mission.of(solar_dipole=true, noise=WHITE)
    rings, mask = mission.rings(gains=[1.05, 0.95, 1, 1]), mission.mask(0.1)
    solution = polkapix.calibrate(rings, mask=mask)
    gain_error = common_gain_error(solution.gains)
    assert solution.gains.error.mean() / 2 < gain_error < solution.gains.error.max()
    assert np.isnan(common_gain_error(replace(solution.gains, covariance=None)))
    options = {"mask": mask, "templates": [mission.galaxy()[0]], "gain_error": gain_error}
    found = measure_solar_dipole(polkapix.project(rings, solution), **options)
    assert (np.abs(miss(found)) < 3 * errors(found)).all()
    assert found.speed_km_s - CONFIGURED[0] == pytest.approx(2, abs=0.3)
    assert (errors(found) < [1.5, 0.05, 0.025]).all()
