"""The simulation's precessing scan and its half-wave plate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import polkapix
from polkapix.config.simulation import ScanSettings
from polkapix.simulation.scan import Scan, circle_angles
from polkapix.sphere.ephemeris import l2_orbit
from polkapix.sphere.frames import rotation
from tests.flight_year import with_warnings
from tests.numerics.missions import NOISELESS, Mission, map_error

LITEBIRD = {"precession_period_s": 11540.88, "spin_period_s": 1200, "opening_deg": 50}


@pytest.mark.parametrize("rpm", [None, 5.9, -46])
@pytest.mark.parametrize("frame", ["ecliptic", "galactic"])
def test_the_pointing_is_a_product_of_rotations(rpm, frame):
    settings = ScanSettings(**LITEBIRD, sample_rate_hz=0.7, nutation_arcsec=0, hwp_rpm=rpm)
    scan = Scan.of(settings, 1)
    axes, wander = scan.axes()
    for ring in (0, 137, scan.numbers.size - 1):
        time = scan.times(ring)
        elapsed, (x, y, _) = time - scan.start[0], l2_orbit(time)[0].T
        turns = 2 * np.pi * elapsed[:, None] / [11540.88, 1200]
        constant = np.ones(time.size)
        body = Rotation.from_euler(
            "ZXY", np.column_stack([np.arctan2(y, x), turns[:, 0], constant * np.pi / 4])
        )
        plate = 2 * np.pi * (rpm or 0) / 60 * elapsed
        optics = Rotation.from_euler(
            "ZYZ", np.column_stack([turns[:, 1], constant * np.radians(50), 2 * plate])
        )
        whole = Rotation.from_matrix(rotation("ecliptic", frame)) * body * optics
        theta, phi, psi = circle_angles(scan.circle(ring, 0, frame), time.size)
        found = Rotation.from_euler("ZYZ", np.column_stack([phi, theta, psi - np.pi / 2]))
        assert (found.inv() * whole).magnitude().max() < 2e-5

        spin_axis = body.apply([0, 0, 1])
        assert axes[ring] == pytest.approx(spin_axis[time.size // 2], abs=1e-3)
        assert wander[ring] == pytest.approx(np.arccos(spin_axis @ axes[ring]).max(), rel=0.01)


@pytest.mark.parametrize("scan", [LITEBIRD, LITEBIRD | {"hwp_rpm": 5.9}, {"hwp_rpm": 5.9}])
def test_timelines_and_rings_both_give_the_sky_back(scan):
    scan = scan | {"ring_step": 131, "sample_rate_hz": 1.0003}
    mission = Mission.of(8, scan=scan, noise=NOISELESS, ring_offset_rms_k=1e-3)
    direct, everything = mission.rings([1] * 4, 1e-6), range(mission.origin.size.rings)
    timelines = [list(horn.timelines(everything)) for horn in mission.horns]
    chunks = {name: [ring[name] for ring in horn] for horn in timelines for name in horn[0]}
    through = [
        polkapix.make_rings(chunks[r.detector.name], r.detector, 8, "galactic") for r in direct
    ]
    for rings in (direct, through):
        sky = polkapix.project(rings, with_warnings(polkapix.destripe, rings)[0])
        assert sky.solved.all() and np.abs(map_error(sky, mission.sky)).max() < 1e-8


def test_a_plate_mirrors_the_polarizers():
    angles = {}
    for rpm in (None, 5.9):
        (horn, *_) = Mission.of(8, scan=LITEBIRD | {"hwp_rpm": rpm}, noise=NOISELESS).horns
        angles[rpm] = next(iter(horn.timelines(range(1))))["143-1a"]
    plain, plate = angles[None], 2 * np.pi * 5.9 / 60 * (angles[None].time - angles[None].time[0])
    expected = replace(plain, hwp_angle=plate - np.radians(45))
    assert np.abs(np.exp(1j * (angles[5.9].psi - expected.psi)) - 1).max() < 1e-6
