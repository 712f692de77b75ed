"""Half-wave plates. The scripts in tools/ had TOAST and litebird_sim write each noiseless.h5."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units

import polkapix
from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.readers.native import write_timelines
from polkapix.readers.read import check_sources, read_timeline
from polkapix.timelines.velocity import l2_velocity
from tests.flight_year import with_warnings
from tests.formats import samples
from tests.formats.rewrite import save

DATA = Path(__file__).parent / "data"
SETTINGS = {
    "toast": {
        "frame": "galactic",
        "ring_duration_s": 86400,
        "ring_origin_mjd": 55197 - 0.01,
        "hwp_angle": "rotor",
    },
    "litebird": {"ring_duration_s": 2 * 86400, "ring_origin_mjd": 55197 - 0.01},
}
DETECTORS = {"toast": range(4), "litebird": (1, 2)}


def noiseless(package, path=None, **changes):
    path = path or DATA / package / "noiseless.h5"
    given = {"format": package, "files": path, "dipole": "none"} | SETTINGS[package]
    return TimelineFiles(**given | changes)


def rings_of(files, **known):
    truth, rings = np.load(DATA / files.format / "truth.npz"), []
    for d in DETECTORS[files.format]:
        name = str(truth["names"][d])
        detector = polkapix.Detector(name, truth["efficiency"][d], 1e-6, 1, **known)
        chunks = read_timeline(files, tuple(files.files), name)
        rings.append(polkapix.make_rings(chunks, detector, 8, "galactic"))
    return rings


def largest_miss(package, rings, solution):
    sky = polkapix.project(rings, solution)
    miss = (sky.iqu - np.load(DATA / package / "truth.npz")["sky"])[:, sky.solved.all(axis=0)]
    assert miss.shape[1] > 500
    miss[0] -= miss[0].mean()
    return np.abs(miss).max()


@pytest.mark.parametrize(
    ("package", "changes"),
    [
        ("toast", {}),
        ("toast", {"signal_field": "iau", "convention": "iau"}),
        ("toast", {"signal_field": "plain", "hwp_angle": "none"}),
        ("litebird", {"signal_field": "tod"}),
        ("litebird", {"signal_field": "plain", "hwp_angle": "None"}),
    ],
)
def test_the_sky_comes_back_from_the_peers_files(package, changes):
    rings = rings_of(noiseless(package, **changes))
    solution, _ = with_warnings(polkapix.destripe, rings)
    assert largest_miss(package, rings, solution) < 1e-8


def test_litebirds_default_dipole_at_353_ghz():
    table = {"file": DATA / "litebird" / "velocity.csv", "frame": "ecliptic", "unit": "km/s"}
    motion = {"dipole": "total", "velocity_table": table, "subtract_solar_velocity": "planck2018"}
    files, found = noiseless("litebird", signal_field="dipole", hwp_angle="none", **motion), {}
    for ghz in (353, None):
        rings = rings_of(files, frequency_ghz=ghz)
        solution, _ = with_warnings(polkapix.calibrate, rings, gain_steps=16)
        found[ghz] = largest_miss("litebird", rings, solution), abs(solution.gains.value - 1).max()
    assert found[353][0] < 0.05e-6 and found[353][1] < 1e-6
    assert found[None][0] > 1e-6 and found[None][1] > 1e-5


def test_toasts_angle_under_its_own_key_and_under_another(tmp_path):
    name, path = "143-1b", shutil.copy(DATA / "toast" / "noiseless.h5", tmp_path)
    (named,) = read_timeline(noiseless("toast"), (path,), name)
    (summary,) = check_sources(unnamed := noiseless("toast", path, hwp_angle=None), {name: None})
    assert "set timelines.hwp_angle to rotor" in summary.warnings[0]
    assert not check_sources(noiseless("toast", hwp_angle="none"), {name: None})[0].warnings
    with h5py.File(path, "r+") as file:
        file.move("shared/rotor", "shared/hwp_angle")
    assert not check_sources(unnamed, {name: None})[0].warnings
    np.testing.assert_array_equal(next(read_timeline(unnamed, (path,), name)).psi, named.psi)
    with pytest.raises(PolkapixError, match=r"no shared/rotor.*timelines\.hwp_angle"):
        check_sources(noiseless("toast", path), {name: None})


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
@pytest.mark.parametrize("includes_angle", [True, False])
def test_a_fits_column(tmp_path, convention, includes_angle):
    name, angle, hdus = samples.NAMES[0], 0.4, samples.tables(0)
    plate_deg = 37.0 * np.arange(samples.ROWS) % 360
    hdus["TIME"].columns["HWP"], hdus["TIME"].units["HWP"] = plate_deg, "deg"
    hdus[name].header["POLCCONV"] = convention
    save(path := tmp_path / "tod.fits", hdus)
    given = {"files": path} | ({} if includes_angle else {"format": "fits"})
    given |= {} if includes_angle else {"psi_includes_angle": False}
    files = TimelineFiles(**given, hwp_angle="HWP")
    (chunk,) = read_timeline(files, (str(path),), name, angle)

    # The plate mirrors the polarizer's direction about its own axis.
    telescope = hdus[name].columns["PSI"].astype(float) - angle * includes_angle
    expected = (telescope + 2 * np.radians(plate_deg) - angle) * (-1 if convention == "IAU" else 1)
    np.testing.assert_allclose(np.exp(1j * chunk.psi), np.exp(1j * expected), atol=1e-12)
    with pytest.raises(PolkapixError, match=r"has (no angle_deg|none)"):
        check_sources(files, {name: None})
    (summary,) = check_sources(TimelineFiles(**given), {name: angle})
    assert "set timelines.hwp_angle to HWP" in summary.warnings[0]


def scanned(samples=200_000, precessing=True, noise=1e-6, seed=1):
    """A timeline with no signal but intensity and noise, and the polarized sky that it crosses."""
    rng, time = np.random.default_rng(seed), np.arange(float(samples))
    ring, spin = time // 2000, 2 * np.pi * time / 400.3
    swing = 2 * np.pi * (time / 5171 if precessing else ring / 100)
    year = 2 * np.pi * time / samples * precessing
    axis = hp.ang2vec(np.pi / 2 + 0.7 * precessing * np.sin(swing), year + swing)
    first = np.cross([0, 0, 1], axis)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    around = np.cos(spin)[:, None] * first + np.sin(spin)[:, None] * np.cross(axis, first)
    look = np.cos(1.3) * axis + np.sin(1.3) * around
    (x, y, _), along = look.T, np.cross(axis, look).T
    theta, phi = hp.vec2ang(look)
    psi = np.arctan2(x * along[1] - y * along[0], -along[2])
    spectrum = 1 / np.maximum(np.arange(48), 2)
    draws = rng.standard_normal((3, hp.Alm.getsize(47), 2)) @ [1, 1j]
    sky = np.array([hp.alm2map(hp.almxfl(alm, spectrum), 64) for alm in draws])
    i, q, u = (sky * [[30e-6], [2e-6], [2e-6]])[:, hp.ang2pix(64, theta, phi)]
    signal = i + noise * rng.standard_normal(samples)
    return polkapix.Timeline(time, ring, signal, theta, phi, psi, "ecliptic"), q - 1j * u


def seen_through(timeline, polarized, plate):
    signal = timeline.signal + (polarized * np.exp(2j * (timeline.psi + 2 * plate))).real
    return replace(timeline, signal=signal)


def plate_warnings(timeline):
    detector = polkapix.Detector("d", 1, 1e-6)
    return with_warnings(polkapix.make_rings, timeline, detector, 8)[1]


def test_a_timeline_adds_the_plate_once():
    timeline, _ = scanned(1900, precessing=False)
    plate = 0.37 * timeline.time
    turned = replace(timeline, hwp_angle=np.degrees(plate) * units.deg)
    expected = np.exp(1j * (timeline.psi + 2 * plate))
    for found, rows in ((replace(turned, unit="K"), slice(None)), (turned[5:], slice(5, None))):
        np.testing.assert_allclose(np.exp(1j * found.psi), expected[rows], atol=1e-11)
    with pytest.raises(PolkapixError, match=r"hwp_angle.*degrees"):
        replace(timeline, hwp_angle=np.degrees(plate) % 360)
    with pytest.raises(PolkapixError, match=r"psi.*degrees"):
        replace(timeline, psi=np.degrees(timeline.psi), hwp_angle=plate)
    with pytest.raises(PolkapixError, match="hwp_angle has shape"):
        replace(timeline, hwp_angle=plate[1:])


@pytest.mark.parametrize("precessing", [True, False])
def test_the_modulation_betrays_an_undeclared_plate(precessing, tmp_path):
    timeline, polarized = scanned(precessing=precessing, noise=1e-6)
    plate = 2 * np.pi * 4.5 / 60 * timeline.time
    hidden = seen_through(timeline, polarized, plate)
    for chunks in (hidden, iter([hidden[:90_000], hidden[90_000:]])):
        (warning,) = plate_warnings(chunks)
        assert "hwp_angle" in warning
        assert float(warning.split(" rpm")[0].split()[-1]) == pytest.approx(4.5, rel=0.04)
    assert not plate_warnings(replace(hidden, hwp_angle=plate))

    write_timelines(
        path := tmp_path / "a.fits", [{"d": hidden}], l2_velocity(0, 2e5), samples=200_000
    )
    for setting, count in ((None, 1), ("none", 0)):
        (summary,) = check_sources(TimelineFiles(files=path, hwp_angle=setting), {"d": None})
        assert ["timelines.hwp_angle" in w for w in summary.warnings] == [True] * count


@pytest.mark.parametrize("precessing", [True, False])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_lines_drifts_and_gaps_are_no_plate(precessing, noise):
    timeline, polarized = scanned(precessing=precessing, noise=noise, seed=2)
    sound, rng = seen_through(timeline, polarized, 0), np.random.default_rng(3)
    flag = rng.random(len(sound)) < 0.02
    faults = [0, 1e-7 * np.cumsum(rng.standard_normal(len(sound)))]
    faults += [size * np.sin(1.9 * sound.time) for size in (1e-6, 1e-5, 1e-3)]
    with warnings.catch_warnings(action="error"):
        for fault in faults:
            signal = sound.signal + fault
            assert not plate_warnings(replace(sound, signal=signal))
            assert not plate_warnings(
                replace(sound, signal=np.where(flag, np.inf, signal), flag=flag)
            )


@pytest.mark.parametrize("precessing", [True, False])
@pytest.mark.parametrize(
    ("stated", "named"),
    [(2, "doubled,"), (0.5, "halved,"), (-1, "reversed,"), (-2, "doubled and reversed,")],
)
def test_a_misstated_angle_is_named(precessing, stated, named):
    timeline, polarized = scanned(precessing=precessing)
    plate = 2 * np.pi * 4.5 / 60 * timeline.time % (2 * np.pi)
    seen = seen_through(timeline, polarized, plate)
    (warning,) = plate_warnings(replace(seen, hwp_angle=stated * plate % (2 * np.pi)))
    assert f"plate's angle looks {named}" in warning and f"by {1 / stated:g}." in warning


@pytest.mark.parametrize("precessing", [True, False])
@pytest.mark.parametrize("turns_a_spin", [30, 30.02])
def test_emission_and_an_unpolarized_sky_do_not_blame_the_angle(precessing, turns_a_spin):
    timeline, polarized = scanned(precessing=precessing, seed=2)
    plate = 2 * np.pi * turns_a_spin / 400.3 * timeline.time
    for sky in (timeline, seen_through(timeline, polarized, plate)):
        for harmonic, size in ((2, 0), (2, 1e-3), (4, 1e-5), (8, 1e-5)):
            signal = sky.signal + size * np.cos(harmonic * plate + 0.3)
            assert not plate_warnings(replace(sky, signal=signal, hwp_angle=plate))
