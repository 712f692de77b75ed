import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polkapix.sphere.dipole import Motion
from polkapix.sphere.ephemeris import l2_orbit, seconds_since_j2000
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import (
    NOT_FINITE,
    OUT_OF_RANGE,
    Located,
    locate_angles,
    locate_vectors,
)
from polkapix.sphere.resample import reframed
from polkapix.sphere.solar import solar_velocity
from polkapix.timelines.velocity import Velocity
from tests.numerics.toy import SOLAR, doppler

NSIDES = [2**order for order in range(14)]
FRAMES = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


def located(theta, phi, nside, psi=0.0, matrix=None, motion=None):
    theta, phi, psi = (np.array(a, float).ravel() for a in np.broadcast_arrays(theta, phi, psi))
    out, time = Located.empty(theta.size), np.arange(float(theta.size))
    turning = np.eye(3) if matrix is None else matrix, matrix is not None
    locate_angles(time, theta, phi, psi, *turning, motion or Motion.none(), nside, out)
    return out


def pixels_of_vectors(vectors, nside):
    vectors, out = np.ascontiguousarray(vectors.T), Located.empty(len(vectors))
    locate_vectors(vectors, vectors, nside, *out[:3])
    return out.pixel


def hard_places(random, size=20_000):
    """Just off the poles, the caps' rims, the equator and the faces' meridians."""
    near = random.choice([-1, 1], size) * 10 ** random.uniform(-11, -2, size)
    anywhere = np.arccos(random.uniform(-1, 1, size))
    rims = random.choice([np.arccos(2 / 3), np.pi / 2, np.arccos(-2 / 3)], size)
    theta = np.concatenate([abs(near), np.pi - abs(near), rims + near, anywhere, anywhere])
    meridians = random.integers(-8, 9, size) * np.pi / 4 + near
    return theta, np.concatenate([random.uniform(-7, 7, 4 * size), meridians])


@pytest.mark.parametrize("nside", NSIDES)
def test_pixels_are_healpys(nside):
    theta, phi = hard_places(np.random.default_rng(nside))
    assert (located(theta, phi, nside).pixel == hp.ang2pix(nside, theta, phi, nest=True)).all()
    vectors = hp.ang2vec(theta, phi)
    assert (pixels_of_vectors(vectors, nside) == hp.vec2pix(nside, *vectors.T, nest=True)).all()


@pytest.mark.parametrize("nside", NSIDES)
def test_pixels_exactly_on_poles_and_meridians_are_healpys(nside):
    theta, phi = np.meshgrid(
        [0, 0.1, 0.7, 1.2, np.pi / 2, 2.1, 3, np.pi], np.arange(-8, 9) * np.pi / 4
    )
    assert (
        located(theta, phi, nside).pixel == hp.ang2pix(nside, theta, phi, nest=True).ravel()
    ).all()
    axes = np.vstack([np.eye(3), -np.eye(3)]) + 0.0
    assert (pixels_of_vectors(axes, nside) == hp.vec2pix(nside, *axes.T, nest=True)).all()


@pytest.mark.parametrize("nside", [1, 4, 256, 8192])
def test_a_point_on_an_edge_is_in_a_pixel_that_touches_it(nside):
    pixels = np.random.default_rng(0).integers(0, 12 * nside**2, 500)
    edges = hp.boundaries(nside, pixels, step=3, nest=True).transpose(0, 2, 1).reshape(-1, 3)
    for found in (pixels_of_vectors(edges, nside), located(*hp.vec2ang(edges), nside).pixel):
        centres = np.array(hp.pix2vec(nside, found, nest=True)).T
        assert np.linalg.norm(centres - edges, axis=1).max() < 1.001 * hp.max_pixrad(nside)


@given(st.floats(0, np.pi), st.floats(-100, 100), st.floats(-100, 100), st.sampled_from(NSIDES))
def test_any_direction_is_near_its_pixel(theta, phi, psi, nside):
    out = located(theta, phi, nside, psi)
    centre = np.array(hp.pix2vec(nside, out.pixel[0], nest=True))
    assert np.linalg.norm(centre - hp.ang2vec(theta, phi)) < 1.001 * hp.max_pixrad(nside)
    assert complex(out.cos[0], out.sin[0]) == pytest.approx(np.exp(2j * psi), abs=1e-6)


@pytest.mark.parametrize("source", FRAMES)
@pytest.mark.parametrize("target", FRAMES)
def test_a_change_of_frame_turns_psi_as_healpy_does(source, target):
    random, rotator = np.random.default_rng(1), hp.Rotator(coord=[FRAMES[source], FRAMES[target]])
    theta, (phi, psi) = np.arccos(random.uniform(-1, 1, 2000)), random.uniform(0, 6, (2, 2000))
    assert rotation(source, target) == pytest.approx(rotator.mat, abs=1e-14)
    out = located(theta, phi, 1024, psi, rotation(source, target))
    assert (out.pixel == hp.ang2pix(1024, *rotator(theta, phi), nest=True)).all()
    turned = np.exp(2j * (psi + rotator.angle_ref(theta, phi)))
    assert out.cos + 1j * out.sin == pytest.approx(turned, abs=2e-6)


@pytest.mark.parametrize("matrix", [None, np.eye(3)])
def test_bad_angles_get_codes(matrix):
    out = located(
        [np.nan, 1, 1, -0.1, 3.2, 1], [0, np.inf, 0, 0, 0, 0], 4, [0, 0, np.nan, 0, 0, 0], matrix
    )
    assert out.pixel[:5].tolist() == [NOT_FINITE] * 3 + [OUT_OF_RANGE] * 2
    assert out.pixel[5] >= 0


def test_dipoles_are_the_closed_form():
    random = np.random.default_rng(2)
    theta, phi = np.arccos(random.uniform(-1, 1, 3000)), random.uniform(0, 7, 3000)
    nodes, table = np.linspace(-5, 3000, 40), random.normal(0, 20, (40, 3))
    orbit = np.column_stack([np.interp(np.arange(3000), nodes, column) for column in table.T])
    out = located(
        theta, phi, 8, motion=Motion.of(solar_velocity("planck2018", "galactic"), nodes, table)
    )
    sight = hp.ang2vec(theta, phi)
    moving = doppler(sight, SOLAR + orbit) - doppler(sight, SOLAR)
    assert out.solar == pytest.approx(doppler(sight, SOLAR), abs=2e-10)
    assert out.moving == pytest.approx(moving, abs=4e-11)
    assert out.coupling == pytest.approx(moving - doppler(sight, orbit), abs=1e-13)


def test_the_orbit_at_the_march_equinox():
    anti_sun, velocity = l2_orbit(np.array([seconds_since_j2000(51623.316)]))
    assert anti_sun[0] == pytest.approx([-1, 0, 0], abs=1e-3)
    assert velocity[0] == pytest.approx([-0.49, -1.01 * 29.9, 0], abs=0.05)


def test_daily_velocities_are_not_shortened():
    def circle(time):
        return 30 * np.column_stack([np.cos(2e-7 * time), np.sin(2e-7 * time), 0 * time])

    days = 86400.0 * np.arange(30)
    fine = Velocity(days, circle(days), "ecliptic").between(1e5, 2e6, "ecliptic")
    samples = np.linspace(1e5, 2e6, 5000)
    found = np.column_stack([np.interp(samples, fine.time, column) for column in fine.km_s.T])
    assert found == pytest.approx(circle(samples), abs=1e-6)


def test_the_velocity_may_have_a_gap_only_where_the_samples_do():
    time = np.concatenate([np.arange(100.0), 1e7 + np.arange(100.0)])
    table = Velocity(time, np.random.default_rng(0).normal(0, 10, (200, 3)), "ecliptic")
    table.check_covers(time)
    assert np.array_equal(table.between(time[0], time[-1], "ecliptic").km_s, table.km_s)
    with pytest.raises(ValueError, match="116 days apart"):
        table.check_covers(np.array([0, 5e6, 1e7]))


def test_a_map_changes_frame():
    sight = np.array(hp.pix2vec(32, np.arange(12 * 32**2), nest=True))
    wanted = hp.Rotator(coord="EG")(np.array(hp.pix2vec(16, np.arange(12 * 16**2), nest=True)))[2]
    assert reframed(sight[2], "galactic", "ecliptic", 16) == pytest.approx(wanted, abs=0.02)
