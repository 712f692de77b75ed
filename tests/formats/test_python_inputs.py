"""A Timeline made in Python is checked as a file is."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column
from astropy.time import Time, TimeDelta
from hypothesis import given
from hypothesis import strategies as st

from polkapix import PolkapixError, Timeline
from polkapix.readers.native import write_timelines
from polkapix.timelines.velocity import Velocity
from tests.formats import rewrite
from tests.formats.samples import check


def scanned(samples=4000, per_turn=400.3, tilt=1.0):
    """Circles of 84° round an axis at colatitude `tilt`, with the polarizer at 0.7 to the scan."""
    time = np.arange(samples) * 60 / per_turn
    phase = 2 * np.pi * time / 60
    axis, first = np.array([[np.sin(tilt), 0, np.cos(tilt)], [np.cos(tilt), 0, -np.sin(tilt)]])
    circle = np.outer(np.cos(phase), first) + np.outer(np.sin(phase), [0, 1, 0])
    look = np.cos(1.466) * axis + np.sin(1.466) * circle
    motion, east = np.cross(axis, look), np.cross([0, 0, 1], look)
    psi = np.arctan2((motion * east).sum(1), (motion * np.cross(east, look)).sum(1)) + 0.7
    angles = np.arccos(look[:, 2]), np.arctan2(look[:, 1], look[:, 0]), psi
    return Timeline(time, time // 300, np.sin(time), *angles, "ecliptic", velocity=[0, 30, 0])


LINE = scanned()


def test_quantities_are_converted():
    size = len(LINE)
    made = Timeline(
        (LINE.time * u.s).to(u.min),
        LINE.ring,
        LINE.signal * u.mK,
        (LINE.theta * u.rad).to(u.deg),
        Column(np.degrees(LINE.phi), unit="deg"),
        (LINE.psi * u.rad).to(u.arcmin),
        "ecliptic",
        velocity=[(np.full(size, km_s) * u.km / u.s).to(u.au / u.day) for km_s in (0, 30, 0)],
        columns={"sidelobes": LINE.signal * u.uK, "bias": LINE.signal * u.V},
    )
    for name in ("time", "signal", "theta", "phi", "psi"):
        assert type(getattr(made, name)) is np.ndarray
        np.testing.assert_allclose(getattr(made, name), getattr(LINE, name), atol=1e-12)
    np.testing.assert_allclose(made.velocity.km_s, LINE.velocity.km_s)
    np.testing.assert_allclose(made[5:].columns["sidelobes"], 1e-6 * LINE.signal[5:])
    np.testing.assert_array_equal(made.columns["bias"], LINE.signal)
    assert made.unit == "mK"
    in_kelvin = replace(LINE, signal=LINE.signal * u.mK, unit="K_CMB")
    np.testing.assert_allclose(in_kelvin.signal, 1e-3 * LINE.signal)


def test_astropy_times_count_seconds_from_j2000():
    dates = Time("2000-01-02T12:00:00", scale="tt") + TimeDelta([0, 0.25], format="sec")
    km_s = [[3e4, 0, 0]] * 2 * u.m / u.s
    np.testing.assert_allclose(Velocity(dates, km_s, "E").time, [86400, 86400.25], rtol=1e-13)
    np.testing.assert_allclose(Velocity(dates - dates[0], km_s, "E").time, [0, 0.25], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocity": [0, 0.0172, 0]}, "reaches only 0.0172 km/s.*au/day"),
        ({"velocity": [1e-4, 0, 0]}, "v/c"),
        ({"velocity": [0, 30, 0] * u.km}, "velocity is in km, which cannot be converted"),
        ({"psi": LINE.psi * u.K}, "psi is in K"),
        ({"columns": {"FSL": LINE.signal[1:]}}, r"column FSL has shape \(3999,\)"),
        ({"columns": {"FSL": LINE.signal.astype(str)}}, "column FSL must hold numbers"),
        ({"columns": [LINE.signal]}, "columns must map each name"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(PolkapixError, match=message):
        replace(LINE, **change)


def test_no_orbital_velocity_is_allowed():
    assert not replace(LINE, velocity=np.zeros(3)).velocity.km_s.any()


SCANS = st.builds(scanned, st.integers(3000, 9000), st.floats(100, 1000), st.floats(0.5, 2.6))


@given(SCANS, st.sampled_from([1, -1]), st.sampled_from([180, 360]))
def test_psi_in_degrees_is_refused(line, sign, period):
    flag = np.arange(len(line)) % 7 == 0
    with pytest.raises(PolkapixError, match=r"angle ψ.*degrees"):
        replace(line, psi=np.where(flag, -1e30, sign * np.degrees(line.psi) % period), flag=flag)


@given(SCANS, st.floats(-30, 30), st.integers(65, 3000))
def test_a_large_psi_in_radians_is_kept(line, plate_rad_s, length):
    plate, turns = plate_rad_s * line.time, np.random.default_rng(0).integers(-50, 50, len(line))
    for psi in (
        np.unwrap(line.psi) + 500,
        line.psi + 2 * plate,
        line.psi + 2 * (plate % (2 * np.pi)),
        line.psi + 2 * plate_rad_s * (line.time % 300),
        line.psi + 2 * np.pi * turns,
    ):
        np.testing.assert_array_equal(replace(line, psi=psi)[:length].psi, psi[:length])


def test_psi_in_degrees_is_found_before_any_job(tmp_path):
    path = tmp_path / "tod.fits"
    write_timelines(path, [{"d": LINE}], LINE.velocity, samples=len(LINE))
    check({"files": path}, ["d"])
    hdus = rewrite.load(path)
    hdus["d"].convert(["PSI"], 180 / np.pi, "rad")
    rewrite.save(path, hdus)
    with pytest.raises(PolkapixError, match=r"tod\.fits, detector d: the angle ψ.*degrees"):
        check({"files": path}, ["d"])
