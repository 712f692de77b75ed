"""The simulation's continuous sky and optical faults, against ducc0, healpy and closed forms."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import polkapix
from polkapix.config.simulation import beam_sigma
from polkapix.errors import PolkapixError
from polkapix.simulation import path
from polkapix.simulation.continuous import IN_PLACE, add_stokes, spline_grid
from polkapix.simulation.harmonics import cmb_alm, unit_alm
from polkapix.sphere.zodiacal import reference_levels, zodiacal_light
from tests.numerics.missions import NO_SKY, NOISELESS, Mission

NAME, EFFICIENCY, ANGLE = "143-1a", 0.83, np.radians(45)
FWHM_ARCMIN, LMAX = 300, 116
CMB = {"continuous": True, "galaxy": False}
BEAM_FAULTS = {
    "pointing_error_arcsec": [400, -700],
    "width_error": 0.03,
    "ellipticity": [0.04, -0.07],
}
PRECESSING = {"precession_period_s": 11540, "spin_period_s": 1200, "opening_deg": 50}
SCANS = {
    "_from_series": {"sample_rate_hz": 2.0103, "nutation_arcsec": 120},
    "_interpolated": PRECESSING | {"sample_rate_hz": 4},
    "_at_samples": PRECESSING | {"sample_rate_hz": 0.3},
}
T0, TO_GALACTIC = 2.72548, hp.Rotator(coord="EG").mat


def mission(entry=(), detector=(), **simulation):
    own = {"fwhm_arcmin": FWHM_ARCMIN, **dict(entry)}
    quiet = {"noise": NOISELESS, "flagged_fraction": 0, "focal_plane": {NAME: own}, "sky": CMB}
    return Mission.of(detectors=[{"name": NAME, **dict(detector)}], **quiet | simulation)


def timeline(made, ring=7):
    return next(made.horns[0].timelines(range(ring, ring + 1)))[NAME]


def axes(line, angle=0.0):
    """Galactic x, y and z, with x at ψ less that angle."""
    turn = Rotation.from_euler("ZYZ", np.column_stack([line.phi, line.theta, line.psi - angle]))
    return (TO_GALACTIC @ turn.as_matrix()).transpose(2, 0, 1)


def exactly(alm, sight, polarizer):
    """I, and Q on the polarizer's axes."""
    theta, phi = hp.vec2ang(sight)
    place = {"lmax": hp.Alm.getlmax(alm.shape[1]), "loc": np.c_[theta, phi], "epsilon": 1e-9}
    (i,), (q, u) = (
        ducc0.sht.synthesis_general(alm=part, spin=spin, **place)
        for part, spin in ((alm[:1], 0), (alm[1:], 2))
    )
    east = np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    psi = np.arctan2(np.vecdot(polarizer, east), np.vecdot(polarizer, np.cross(east, sight)))
    return i, q * np.cos(2 * psi) + u * np.sin(2 * psi)


def smooth_cmb():
    windows = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX, pol=True).T
    return np.array([hp.almxfl(*pair) for pair in zip(cmb_alm(1, LMAX), windows, strict=False)])


def test_the_spline_holds_a_white_sky_up_to_the_poles_and_across_the_meridian():
    alm, random = np.array([unit_alm(1, field, 40) for field in "TEB"]), np.random.default_rng(1)
    theta = np.concatenate([[1e-9, np.pi - 1e-9], random.uniform(-0.1, 0.1, 200) % np.pi])
    theta = np.concatenate([theta, random.uniform(0, np.pi, 600)])
    phi = np.concatenate([random.uniform(0, 7, 600), random.uniform(-0.1, 0.1, 202)])
    turn = Rotation.from_euler("ZYZ", np.c_[phi, theta, random.uniform(0, 7, 802)])
    x, _, z = turn.as_matrix().transpose(2, 0, 1)
    found = np.zeros((3, 802))
    add_stokes(spline_grid(alm, 40), np.vstack([z.T, x.T]).copy(), IN_PLACE, 1.0, found)
    for own, expected in zip(found, exactly(alm, z, x), strict=False):
        assert own == pytest.approx(expected, abs=3e-5 * expected.std())


@pytest.mark.parametrize("hwp_rpm", [None, 5.9])
@pytest.mark.parametrize("method", SCANS)
def test_each_sample_is_the_sky_at_its_own_point(method, hwp_rpm, monkeypatch):
    calls, original = [], getattr(path, method)
    monkeypatch.setattr(path, method, lambda *given: calls.append(given[2]) or original(*given))
    scan = SCANS[method] | {"hwp_rpm": hwp_rpm}
    line, polarized = (
        timeline(mission(scan=scan, dipole="none", sky=CMB | {"intensity": intensity}))
        for intensity in (True, False)
    )
    assert calls == [len(line)] * 2
    x, _, z = axes(line)
    i, q = exactly(smooth_cmb(), z, x)
    assert line.signal == pytest.approx(i + EFFICIENCY * q, abs=1e-5 * i.std())
    assert polarized.signal == pytest.approx(EFFICIENCY * q, abs=3e-5 * q.std())


def test_the_true_map_holds_pixel_means_through_the_stated_beam():
    finer = [hp.ud_grade(hp.alm2map(smooth_cmb(), n), 16, order_out="NEST") for n in (128, 256)]
    expected = finer[1] + (finer[1] - finer[0]) / 3
    assert np.abs((mission(BEAM_FAULTS).sky - expected).T / expected.std(axis=1)).max() < 1e-4


@pytest.mark.parametrize("intensity", [True, False])
def test_a_faulty_beam_is_the_integral_over_a_shifted_elliptical_gaussian(intensity):
    settings = {"dipole": "none", "sky": CMB | {"intensity": intensity}}
    line, plain = (timeline(mission(faults, **settings)) for faults in (BEAM_FAULTS, {}))
    (x, y, z), some = axes(line, ANGLE), slice(None, None, 97)
    sigma, (plus, cross) = 1.03 * beam_sigma(FWHM_ARCMIN), BEAM_FAULTS["ellipticity"]
    steps = np.mgrid[-12:13, -12:13].reshape(2, -1).T / 2
    shape = np.linalg.inv([[1 + plus, cross], [cross, 1 - plus]])
    weight = np.exp(-np.vecdot(steps @ shape, steps) / 2)
    along, across = (sigma * steps + np.radians(BEAM_FAULTS["pointing_error_arcsec"]) / 3600).T
    carry = along[:, None, None] * y[some] - across[:, None, None] * x[some]
    carry = Rotation.from_rotvec(carry.reshape(-1, 3))
    sight, polarizer = (
        carry.apply(np.tile(vector[some], (weight.size, 1))) for vector in (z, (x + y) / 2**0.5)
    )
    i, q = exactly(cmb_alm(1, LMAX), sight, polarizer)
    expected = weight @ (intensity * i + EFFICIENCY * q).reshape(weight.size, -1) / weight.sum()
    # A Gaussian in a plane and one on the sphere differ by about σ², which is 1e-3.
    assert line.signal[some] == pytest.approx(expected, abs=1e-3 * expected.std())
    assert (plain.signal[some] - expected).std() > 0.008 * expected.std()
    assert np.array_equal(line.theta, plain.theta)


def dipole_seen(line, sight, frequency_ghz):
    orbit = np.column_stack(
        [np.interp(line.time, line.velocity.time, part) for part in line.velocity.km_s.T]
    )
    beta = (orbit @ TO_GALACTIC.T + 369.816 * hp.ang2vec(264.021, 48.253, lonlat=True)) / 299792.458
    ratio = np.sqrt(1 - np.vecdot(beta, beta)) / (1 - np.vecdot(sight, beta))
    x = 0.04799243073 * frequency_ghz / T0
    return T0 * (np.expm1(x) / np.expm1(x / ratio) - 1) * -np.expm1(-x) / x


SOLAR = {"speed_km_s": 369.816, "longitude_deg": 264.021, "latitude_deg": 48.253}


@pytest.mark.parametrize("hwp_rpm", [None, 5.9])
def test_the_dipole_comes_through_the_true_line_of_sight_and_a_sidelobe(hwp_rpm):
    lobe, share = np.array([0.6, -0.48, 0.64]), 0.01
    moments = {
        "first": (share * lobe + [0, 0, 1]).tolist(),
        "second": (share * np.outer(lobe, lobe) + np.diag([0, 0, 1])).tolist(),
    }
    settings = {"detector": {"frequency_ghz": 353}, "sky": CMB | NO_SKY, "solar_dipole": SOLAR}
    faults = {"beam_moments": moments, "pointing_error_arcsec": [40, -70]}
    line = timeline(mission(faults, scan={"hwp_rpm": hwp_rpm}, **settings))
    x, y, z = axes(timeline(mission(**settings)), ANGLE)
    sight = z + np.radians(1 / 3600) * (40 * x - 70 * y)
    sight /= np.linalg.norm(sight, axis=1, keepdims=True)
    sidelobe = dipole_seen(line, lobe[0] * x + lobe[1] * y + lobe[2] * z, 353)
    expected = dipole_seen(line, sight, 353) + share * sidelobe
    assert line.signal == pytest.approx(expected, abs=1e-9)


def test_a_plates_signal_and_the_bend_of_the_response():
    harmonics = [{"harmonic": 2, "cos_k": 0.1, "sin_k": -0.05}, {"harmonic": 1, "sin_k": 1e-3}]
    settings = {"scan": {"hwp_rpm": 5.9}, "sky": {}, "noise": {"sigma": 1e-3}}
    made = mission({"true_gain": 3}, ring_offset_rms_k=0.02, **settings)
    faults = {"true_gain": 3, "plate_signal": harmonics, "nonlinearity_per_k": 0.2}
    plain, line = timeline(made), timeline(mission(faults, ring_offset_rms_k=0.02, **settings))
    start = made.horns[0].scan.start[0]
    h = 2 * np.pi * 5.9 / 60 * (line.time - start)
    seen = plain.signal / 3 + 0.1 * np.cos(2 * h) - 0.05 * np.sin(2 * h) + 1e-3 * np.sin(h)
    assert line.signal == pytest.approx(3 * (seen + 0.2 * seen**2), abs=1e-7)


@pytest.mark.slow
def test_the_zodiacal_light_is_zodipys():
    levels = {name: reference_levels(217.0)[name] for name in ("cloud", "bands")}
    settings = {"sky": NO_SKY, "dipole": "none", "scan": {"sample_rate_hz": 2.0103}}
    line = timeline(mission({"zodiacal_k": levels}, **settings))
    wanted = zodiacal_light(line.time[::9], hp.ang2vec(line.theta[::9], line.phi[::9]), 217.0)
    assert line.signal[::9] == pytest.approx(wanted, rel=0.04)


def test_a_plates_signal_drifts_over_the_mission():
    part = {"harmonic": 4, "cos_k": 1, "drift": 0.1}
    made = mission({"plate_signal": [part]}, scan={"hwp_rpm": 5.9}, sky=NO_SKY, dipole="none")
    sizes = [timeline(made, ring).signal.max() for ring in range(0, 285, 5)]
    assert [min(sizes), max(sizes)] == pytest.approx([0.9, 1.1], abs=1e-3)


@pytest.mark.slow
def test_a_lag_and_a_bandpass_act_on_the_continuous_sky():
    scan = {"sample_rate_hz": 10, "nutation_arcsec": 0, "spin_jitter_arcsec_s": 0}
    settings = {"scan": scan, "dipole": "none"}
    lagged = {"lag": [{"fraction": 0.1, "time_constant_s": 2}], "bandpass": {"dust": -1}}
    lagged["bandpass"] |= dict.fromkeys(["spinning_dust", "synchrotron", "free_free"], -1)
    plain = timeline(mission(BEAM_FAULTS, **settings)).signal
    line = timeline(mission(BEAM_FAULTS | lagged, sky={"continuous": True}, **settings))
    response = 0.9 + 0.1 / (1 + 4j * np.pi * np.fft.rfftfreq(600, 0.1))
    steady = np.fft.irfft(np.fft.rfft(plain[:600]) * response)
    assert line.signal == pytest.approx(np.resize(steady, len(line)), abs=1e-4 * steady.std())


@pytest.mark.parametrize("frame", ["galactic", "ecliptic"])
def test_rings_hold_what_the_timelines_do(frame):
    made = mission(BEAM_FAULTS | {"nonlinearity_per_k": 1}, noise={"sigma": 1e-5})
    (direct,) = made.horns[0].rings(range(7, 8), 32, frame)
    read = polkapix.make_rings(timeline(made), direct.detector, nside=32, frame=frame)
    assert np.array_equal(direct.entries.pixel, read.entries.pixel)
    assert direct.entries.signal == pytest.approx(read.entries.signal, abs=1e-9)
    assert direct.entries.solar == pytest.approx(read.entries.solar, abs=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["map", "components"])
def test_a_users_map_is_made_continuous(tmp_path, key):
    alm, file = smooth_cmb(), tmp_path / "sky.fits"
    maps = hp.alm2map(hp.Rotator(coord="GE").rotate_alm(alm), 64)
    hp.write_map(file, maps, coord="E", column_units="K_CMB")
    sky = {"map": file} if key == "map" else {"components": {"mine": file}, "cmb": False}
    found, expected = (
        timeline(mission(BEAM_FAULTS, dipole="none", sky=each)).signal
        for each in (sky | {"continuous": True}, CMB)
    )
    assert found == pytest.approx(expected, abs=1e-4 * expected.std())
    maps[:, 5] = hp.UNSEEN
    hp.write_map(tmp_path / "holed.fits", maps, coord="E", column_units="K_CMB")
    with pytest.raises(PolkapixError, match=r"holed\.fits: has unseen pixels"):
        mission(sky={"map": tmp_path / "holed.fits", "continuous": True})


@pytest.mark.parametrize(
    ("entry", "sky", "message"),
    [
        *(({key: value}, {}, f"{key}: .*continuous: true") for key, value in BEAM_FAULTS.items()),
        ({"ellipticity": [1.05, 0]}, CMB, "ratio less 1"),
        ({"plate_signal": [{"harmonic": 2, "cos_k": 1}]}, CMB, r"scan\.hwp_rpm"),
    ],
)
def test_faults_that_cannot_be_made_are_refused(entry, sky, message):
    with pytest.raises(PolkapixError, match=message):
        mission(entry, sky=sky)
