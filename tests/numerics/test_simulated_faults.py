from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import polkapix
from polkapix.config.simulation import BUILT_IN_COMPONENTS, Lag
from polkapix.errors import PolkapixError
from polkapix.loading.configuration import parse_config
from polkapix.simulation.galaxy import COMPONENTS
from polkapix.simulation.lag import AHEAD, LagFilter
from polkapix.simulation.truth import true_amplitudes
from polkapix.sphere.resample import reframed_stokes
from tests.numerics.missions import NO_SKY, NOISELESS, Mission, sky_of

NAME = "143-1a"
FAST = {"speed_km_s": 380, "longitude_deg": 260, "latitude_deg": 50}
SLOW_POLE = [{"fraction": 0.1, "time_constant_s": 2}]
EVERY_FAULT = {
    "angle_error_deg": 3,
    "efficiency_error": -0.1,
    "lag": SLOW_POLE,
    "bandpass": {"dust": 0.2},
    "noise": {"alpha": 2, "f_knee": 0.05},
}


def mission(entry=(), detector=(), **simulation):
    quiet = {"noise": NOISELESS, "flagged_fraction": 0, "focal_plane": {NAME: dict(entry)}}
    return Mission.of(detectors=[{"name": NAME, **dict(detector)}], **quiet | simulation)


def timeline(made, ring=7):
    return next(made.horns[0].timelines(range(ring, ring + 1)))[NAME]


def galactic(line):
    """Pixels, and ψ, by healpy."""
    turn = hp.Rotator(coord="EG")
    pixel = hp.ang2pix(16, *turn(line.theta, line.phi), nest=True)
    return pixel, line.psi + turn.angle_ref(line.theta, line.phi)


def test_angle_efficiency_and_bandpass_errors_change_the_signal_alone():
    faults = {"angle_error_deg": 3, "efficiency_error": -0.1, "true_gain": 2}
    made = mission(faults | {"bandpass": {"dust": 0.2, "synchrotron": -0.5}}, dipole="none")
    line = timeline(made)
    assert np.array_equal(line.psi, timeline(mission(dipole="none")).psi)
    dust, synchrotron = (sky_of(made.origin.component(n)).stokes.T for n in ("dust", "synchrotron"))
    pixel, psi = galactic(line)
    i, q, u = (made.sky + 0.2 * dust - 0.5 * synchrotron)[:, pixel]
    twice = 2 * (psi + np.radians(3))
    expected = 2 * (i + 0.83 * 0.9 * (q * np.cos(twice) + u * np.sin(twice)))
    assert line.signal == pytest.approx(expected, abs=1e-9)


def test_the_built_in_components_add_up_to_the_galaxy():
    assert tuple(COMPONENTS) == BUILT_IN_COMPONENTS
    made = mission()
    parts = [sky_of(made.origin.component(name)).stokes.T for name in BUILT_IN_COMPONENTS]
    assert sum(parts) == pytest.approx(made.galaxy(), abs=1e-9)
    assert parts[0][0].mean() > 0.8 * made.galaxy()[0].mean()


@given(st.floats(-4, 1.5), st.floats(0.001, 0.05), st.floats(-1, 1))
def test_a_pole_has_its_response_however_fast(log_tau, frequency, fraction):
    tau, phase = 10**log_tau, 2j * np.pi * frequency
    lag = LagFilter.of([Lag(fraction=fraction, time_constant_s=tau)], 1.0)
    wave = np.exp(phase * np.arange(-lag.lead, 200 + AHEAD))
    delayed = lag.applied(*np.split(wave.real, [lag.lead, -AHEAD]))
    response = 1 - fraction + fraction / (1 + phase * tau)
    assert delayed == pytest.approx((response * wave[lag.lead : -AHEAD]).real, abs=2e-5)


def test_a_lagged_ring_has_always_been_turning():
    """On a strictly periodic ring, a Fourier transform gives the steady response."""
    scan = {"sample_rate_hz": 2, "nutation_arcsec": 0, "spin_jitter_arcsec_s": 0}
    poles = [*SLOW_POLE, {"fraction": 0.8, "time_constant_s": 0.05}]
    plain, lagged = (
        timeline(mission({"lag": lag}, scan=scan, sky=NO_SKY, dipole="solar")).signal
        for lag in ([], poles)
    )
    s = 2j * np.pi * np.fft.rfftfreq(120, 0.5)
    response = 0.1 + 0.1 / (1 + 2 * s) + 0.8 / (1 + 0.05 * s)
    steady = np.fft.irfft(np.fft.rfft(plain[:120]) * response)
    assert lagged == pytest.approx(np.resize(steady, lagged.size), abs=1e-9)


@pytest.mark.parametrize("frequency_ghz", [None, 353])
def test_the_true_solar_dipole_is_seen_at_the_detectors_frequency(frequency_ghz):
    made = mission(
        detector={"frequency_ghz": frequency_ghz}, sky=NO_SKY, dipole="solar", solar_dipole=FAST
    )
    line = timeline(made)
    beta = hp.Rotator(coord="GE")(hp.ang2vec(260, 50, lonlat=True)) * 380 / 299792.458
    ratio = np.sqrt(1 - beta @ beta) / (1 - hp.ang2vec(line.theta, line.phi) @ beta)
    if frequency_ghz:
        x = 0.04799243073 * frequency_ghz / 2.72548
        ratio = 1 + (np.expm1(x) / np.expm1(x / ratio) - 1) * -np.expm1(-x) / x
    assert line.signal == pytest.approx(2.72548 * (ratio - 1), abs=1e-9)
    assert made.origin.settings.focal_plane[NAME].frequency_ghz == (frequency_ghz or 143)


def test_a_detector_has_its_own_noise():
    own = {"noise": {"alpha": 2, "f_knee": 0.05}}
    made = mission(own, sky=NO_SKY, dipole="none", noise={"alpha": 0, "sigma": 1})
    noise = [line[NAME].signal[:2048] for line in made.horns[0].timelines(range(100))]
    frequency, power = signal.welch(np.array(noise), 1.0103, nperseg=512)
    ratio = power.mean(axis=0)[8:-1] * 1.0103 / 2 / (1 + (0.05 / frequency[8:-1]) ** 2)
    assert [ratio[:20].mean(), ratio.mean()] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("frame", ["galactic", "ecliptic"])
def test_rings_hold_the_faults_of_the_timelines_and_the_configured_dipole(frame):
    made = mission(EVERY_FAULT, {"frequency_ghz": 143}, solar_dipole=FAST, noise={"sigma": 1e-5})
    (direct,) = made.horns[0].rings(range(7, 8), 32, frame)
    read = polkapix.make_rings(timeline(made), direct.detector, nside=32, frame=frame)
    assert np.array_equal(direct.entries.pixel, read.entries.pixel)
    for column, error in {"signal": 1e-9, "solar": 2e-9, "moving": 1e-9, "cos": 1e-4}.items():
        assert getattr(direct.entries, column) == pytest.approx(
            getattr(read.entries, column), abs=error
        )
    among = list(made.horns[0].timelines(range(5, 9)))[2][NAME]
    assert np.array_equal(among.signal, timeline(made).signal)


def smooth_sky(nside):
    alm = np.random.default_rng(1).standard_normal((3, hp.Alm.getsize(4), 2)) @ [1e-4, 1e-4j]
    alm[:, :5] = alm[:, :5].real
    return alm, hp.alm2map(alm, nside, lmax=4)


@pytest.mark.parametrize(("code", "frame"), [("E", "ecliptic"), ("C", "equatorial")])
def test_polarization_turns_with_its_frame(code, frame):
    alm, maps = smooth_sky(64)
    turned = hp.alm2map(hp.Rotator(coord=code + "G").rotate_alm(alm), 64, lmax=4)
    expected = hp.ud_grade(turned, 16, order_out="NEST")
    found = reframed_stokes(hp.reorder(maps, r2n=True), frame, "galactic", 16)
    assert ((found - expected).std(axis=1) < 0.04 * expected.std(axis=1)).all()


def test_a_galaxy_of_the_users_maps(tmp_path):
    dust, line = smooth_sky(32)[1], np.full(12 * 4**2, 5.0)
    line[::5] = hp.UNSEEN
    hp.write_map(tmp_path / "dust.fits", dust, coord="G", column_units="K_CMB")
    hp.write_map(tmp_path / "co.fits", line, coord="E", column_units="uK_CMB")
    sky = {"components": {name: tmp_path / f"{name}.fits" for name in ("dust", "co")}}
    made = mission({"bandpass": {"co": 0.1}}, sky=sky, dipole="none")
    galaxy = hp.ud_grade(dust, 16, order_out="NEST") + np.array([[5e-6], [0], [0]])
    known, cmb = np.isfinite(made.sky[0]), mission(sky={"galaxy": False}).sky
    assert 0.6 < known.mean() < 0.8
    assert (made.sky - cmb)[:, known] == pytest.approx(galaxy[:, known], abs=1e-9)
    assert made.galaxy()[:, known] == pytest.approx(galaxy[:, known], abs=1e-9)

    plain, brighter = timeline(mission(sky=sky, dipole="none")), timeline(made)
    assert (brighter.signal - plain.signal)[~plain.flag] == pytest.approx(0.5e-6, abs=1e-10)
    lagged = timeline(mission({"lag": SLOW_POLE}, sky=sky))
    assert plain.flag.any()
    assert np.array_equal(lagged.flag, plain.flag)
    assert np.array_equal(np.isnan(lagged.signal), plain.flag)


def test_faults_of_a_part_that_is_turned_off_do_nothing():
    off = {"sky": {"galaxy": False}, "dipole": "none"}
    faulty = mission({"bandpass": {"dust": 1}}, solar_dipole=FAST, **off)
    assert np.array_equal(timeline(faulty).signal, timeline(mission(**off)).signal)


def test_true_amplitudes():
    efficiencies = {NAME: 0.83, "143-1b": 0.85, "143-5": 0}
    settings = parse_config(
        {
            "detectors": [{"name": name, "efficiency": e} for name, e in efficiencies.items()],
            "simulation": {"focal_plane": {NAME: EVERY_FAULT}},
        }
    ).simulation
    nan = np.nan
    for template, expected in {
        ("angle",): [[1.5, -1.5, nan]],
        ("efficiency",): [[-0.05 / 0.95, 0.05 / 0.95, nan]],
        ("sky", "dust"): [[0.4 / 3, -0.2 / 3, -0.2 / 3]],
        ("sky", "mine"): [[nan, nan, nan]],
        ("lag", None, (0.5, 2)): [[0, 0, 0], [0.1, 0, 0]],
        ("lag", None, (1.5,)): [[nan, 0, 0]],
    }.items():
        np.testing.assert_allclose(true_amplitudes(settings, efficiencies, *template), expected)


@pytest.mark.parametrize(
    ("entry", "simulation", "message"),
    [
        ({"bandpass": {"co": 0.1}}, {}, "no component co: use dust"),
        ({"bandpass": {"dust": 0.1}}, {"sky": {"map": "a.fits"}}, "give sky.components"),
        ({"lag": SLOW_POLE * 11}, {}, "add up to 1.1"),
        ({"noise": {"f_knee": 10}}, {}, "sample_rate_hz of at least 10"),
        ({}, {"sky": {"map": "a.fits", "components": {"dust": "b.fits"}}}, "not both"),
    ],
)
def test_faults_that_cannot_be_made_are_refused(entry, simulation, message):
    with pytest.raises(PolkapixError, match=message):
        mission(entry, **simulation)


@pytest.mark.data
def test_the_flight_preset_has_hfis_figures(reference_data):
    text = (Path(__file__).parents[2] / "config" / "flight.yaml").read_text(encoding="utf-8")
    config = parse_config(yaml.safe_load(text))
    table = np.genfromtxt(
        reference_data / "planck" / "hfi_bolometers.csv", delimiter=",", names=True, dtype=None
    )
    for detector in config.detectors:
        (row,) = table[table["name"] == detector.name]
        entry, leakage = config.simulation.focal_plane[detector.name], row["polar_leakage"]
        assert [
            detector.sigma * 589e-6 / config.simulation.scan.paper_depth_sigma,
            detector.efficiency * (1 + leakage) / (1 - leakage),
            np.radians(entry.angle_deg),
            -entry.noise.alpha / 2,
            entry.noise.f_knee,
            *entry.lag[0].model_dump().values(),
        ] == pytest.approx(
            [row["NET"], 1, *row[["polar_angle_rad", "oof_slope", "oof_fknee", "A5", "tau5"]]],
            rel=3e-3,
        )
