import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from polkapix.config.simulation import NoiseShape, ScanSettings, SkySettings
from polkapix.model.masks import ranked_mask
from polkapix.simulation.filters import lorentzians
from polkapix.simulation.harmonics import cmb_spectra
from polkapix.simulation.noise import DetectorNoise
from polkapix.simulation.random import normal
from polkapix.simulation.scan import Scan, circle_angles
from polkapix.simulation.sky import model_sky
from polkapix.sphere.ephemeris import l2_orbit
from tests.numerics.missions import NO_SKY, Mission

NOISE_MODELS = [(0, 0.1), (2, 0.01), (2, 0.1), (1, 0.1), (0.4, 0.1)]


def stated(frequency, alpha, f_knee, f_min):
    return ((frequency**2 + f_knee**2) / (frequency**2 + f_min**2)) ** (alpha / 2)


def stream(shape, rings, duration, rate, seed=1):
    start = duration * np.arange(rings, dtype=float)
    noise = DetectorNoise.draw(shape.spectrum, (seed,), np.arange(rings), start, start + duration)
    return np.concatenate([noise.timeline(ring, int(duration * rate)) for ring in range(rings)])


def test_normal_numbers():
    values = normal(1, 0, 2_000_001)
    assert stats.kstest(values, "norm").pvalue > 0.001
    assert (
        stats.binomtest(int((abs(values) > 4).sum()), values.size, 2 * stats.norm.sf(4)).pvalue
        > 0.001
    )
    for other in (
        np.roll(values, 1),
        np.roll(values**2, 1),
        normal(1, 1, values.size),
        normal(2, 0, values.size),
    ):
        assert abs(np.corrcoef(values, other)[0, 1]) < 4 / np.sqrt(values.size)
    assert np.array_equal(normal(1, 0, 7), values[:7])


@given(st.floats(0.01, 2), st.floats(-3, 1), st.floats(0.05, 6))
def test_the_filters_add_up_to_the_spectrum(alpha, log_knee, decades):
    shape = NoiseShape(alpha=alpha, f_knee=10**log_knee, f_min=10 ** (log_knee - decades))
    corners, weights = lorentzians(shape.spectrum)
    frequency = np.geomspace(shape.f_min / 100, 100 * shape.f_knee, 300)
    made = 1 + (weights / (frequency[:, None] ** 2 + corners**2)).sum(axis=1)
    assert made == pytest.approx(stated(frequency, alpha, shape.f_knee, shape.f_min), rel=0.03)


@pytest.mark.parametrize(("alpha", "f_knee"), NOISE_MODELS)
@pytest.mark.parametrize("rate", [4, 20])
def test_noise_has_its_spectrum_across_short_rings(alpha, f_knee, rate):
    noise = stream(NoiseShape(alpha=alpha, f_knee=f_knee, f_min=3e-4), 3000, 200, rate)
    frequency, power = signal.welch(noise, rate, nperseg=20_000 * rate, detrend=False)
    ratio = (power * rate / 2 / stated(frequency, alpha, f_knee, 3e-4))[1:-1]
    for band in np.split(ratio, np.geomspace(4, ratio.size / 2, 9).astype(int)):
        assert band.mean() == pytest.approx(1, abs=0.015 + 4 / np.sqrt(30 * band.size))


def test_noise_shares_its_white_part_and_has_no_seams():
    correlated = stream(NoiseShape(alpha=2), 400, 100, 4) - stream(NoiseShape(alpha=0), 400, 100, 4)
    steps = np.diff(correlated)
    assert steps.std() == pytest.approx(2 * np.pi * 0.1 / 4, rel=0.02)
    assert steps[399::400].std() == pytest.approx(steps.std(), rel=0.15)


def test_the_scan_is_the_papers():
    scan = Scan.of(ScanSettings(ring_step=1, sample_rate_hz=180), seed=1)
    minutes, axis = scan.samples / 180 / 60, scan.basis[:, 2]
    assert (scan.numbers.size, scan.samples.sum()) == (11_400, 380 * 86400 * 180)
    assert (minutes.min(), minutes.max()) == pytest.approx((40, 65), abs=0.01)
    assert np.degrees(np.linalg.norm(np.diff(axis, axis=0), axis=1)) * 60 == pytest.approx(
        2, abs=0.15
    )
    anti_sun = l2_orbit((scan.start + scan.stop)[::100] / 2)[0]
    assert np.degrees(np.arccos((anti_sun * axis[::100]).sum(1))) == pytest.approx(7.5, abs=1e-3)
    assert np.degrees(scan.spin_rate.std()) * 3600 == pytest.approx(2.16, rel=0.03)

    first, third = (circle_angles(scan.circle(5, offset, "ecliptic"), 100_000) for offset in (0, 2))
    sight = hp.ang2vec(*first[:2])
    opening = np.degrees(np.arccos(sight @ axis[5]))
    assert np.abs(opening - 83.8).max() * 3600 == pytest.approx(2, rel=0.01)
    assert np.degrees(hp.rotator.angdist(first[:2], third[:2])) == pytest.approx(2, abs=1e-3)
    theta, phi, psi = (angle[1:-1] for angle in first)
    step = sight[2:] - sight[:-2]
    south = np.column_stack(
        [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    )
    heading = np.arctan2((step * np.cross(sight[1:-1], south)).sum(1), (step * south).sum(1))
    assert np.abs(np.exp(1j * heading) - np.exp(1j * psi)).max() < 1e-4


def test_glitches_are_flagged():
    mission = Mission.of(sky=NO_SKY, flagged_fraction=0.05, noise={"sigma": 0})
    clean = Mission.of(sky=NO_SKY, flagged_fraction=0, noise={"sigma": 0})
    hit, calm = ([t["143-1a"] for t in m.horns[0].timelines(range(50))] for m in (mission, clean))
    flag = np.concatenate([t.flag for t in hit])
    assert flag.mean() == pytest.approx(0.05, rel=0.1)
    assert (
        np.concatenate([a.signal != b.signal for a, b in zip(hit, calm, strict=True)]) == flag
    ).all()


def test_the_cmb_has_its_spectra():
    sky = model_sky(SkySettings(nside=128, seed=1, galaxy=False), 143, 30)
    measured, wanted = hp.anafast(hp.reorder(sky, n2r=True), lmax=250)[:4], cmb_spectra(250)
    beam, ell = hp.gauss_beam(np.radians(0.5), 250) ** 2, np.arange(30, 251)
    # On pixels, E leaks into the far weaker B beyond ℓ = 150.
    for k, band in enumerate([ell, ell, ell[ell < 150]]):
        assert np.mean(measured[k, band] / (wanted[k] * beam)[band]) == pytest.approx(1, abs=0.04)
    assert measured[3, ell] @ wanted[3, ell] / (beam[ell] @ wanted[3, ell] ** 2) == pytest.approx(
        1, abs=0.1
    )
    assert 220 * 221 / 2 / np.pi * wanted[0, 220] == pytest.approx(5700e-12, rel=0.03, abs=0)


def test_the_galaxy_has_a_plane_and_realistic_dust():
    sky = hp.reorder(model_sky(SkySettings(nside=128, seed=1, cmb=False), 143, 7.05), n2r=True)
    latitude = np.abs(hp.pix2ang(128, np.arange(sky.shape[1]), lonlat=True)[1])
    assert sky[0, latitude < 1].mean() > 30 * sky[0, latitude > 60].mean() > 0
    smooth = hp.reorder(hp.smoothing(sky[0], np.radians(10)), r2n=True)
    kept = hp.reorder(
        ranked_mask(np.array([smooth] * 3), "intensity", 0.2, 128).astype(float), n2r=True
    )
    window = np.clip(hp.smoothing(kept, np.radians(5)), 0, 1)
    power = hp.anafast(sky * window)[1, 60:100].mean() / np.mean(window**2)
    assert 80 * 81 / 2 / np.pi * power == pytest.approx(0.5e-12, rel=0.2, abs=0)


@pytest.mark.parametrize("rank_by", ["intensity", "gradient", "polarization"])
def test_a_ranked_mask_takes_its_fraction_from_the_plane(rank_by):
    kept = ranked_mask(
        model_sky(SkySettings(nside=32, seed=1, cmb=False), 143, 7.05), rank_by, 0.1, 64
    )
    latitude = np.abs(hp.pix2ang(64, np.arange(kept.size), nest=True, lonlat=True)[1])
    assert kept.mean() == pytest.approx(0.9, abs=1e-4)
    assert np.median(latitude[~kept]) < 6


def test_small_holes_in_a_template_do_not_widen_its_mask():
    template = model_sky(SkySettings(nside=32, seed=1, cmb=False), 143, 7.05)
    template[:, ::11] = np.nan
    assert ranked_mask(template, "intensity", 0.1, 8).mean() == pytest.approx(0.9, abs=2e-3)
