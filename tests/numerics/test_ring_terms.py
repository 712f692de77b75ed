"""What rings hold beside the signal: spin axes, users' columns, and the dipole at a frequency."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.formats.ring_files import read_rings, write_rings
from polkapix.rings.degrade import degrade
from polkapix.rings.rings import COUPLING_UNIT_K
from polkapix.sphere.dipole import Motion
from polkapix.sphere.pointing import Located, locate_angles
from tests.numerics import toy
from tests.numerics.missions import Mission

TIMELINE, DETECTOR = toy.timelines(samples=700)[0][0], toy.detectors()[0]


@pytest.mark.parametrize("backwards", [False, True])
def test_the_axis_is_right_handed_about_the_motion(backwards):
    horn = Mission.of(8).horns[0]
    wanted = horn.rings(range(5), 8, "galactic")[0]
    chunks = [each["143-1a"] for each in horn.timelines(range(5))]
    step = -1 if backwards else 1
    chunks = [
        replace(c, theta=np.where(c.flag, 0, c.theta[::step]), phi=c.phi[::step]) for c in chunks
    ]
    table = polkapix.make_rings(chunks, wanted.detector, 8, "galactic").table
    assert table["axis"] == pytest.approx(step * wanted.table["axis"], abs=1e-3)
    assert table["wander"].max() < 1e-3
    assert polkapix.make_rings(TIMELINE, DETECTOR, 2).table["wander"].min() > 0.3


def test_columns_are_means_wherever_the_entries_go(tmp_path):
    column = np.random.default_rng(1).standard_normal(len(TIMELINE))
    column[5::50] = np.nan
    timeline = replace(TIMELINE, columns={"a/b": column, "twice": 2 * column})
    made = polkapix.make_rings([timeline[:1000], timeline[1000:]], DETECTOR, 8)
    write_rings(tmp_path / "rings", [made])
    rings = degrade(read_rings(tmp_path / "rings", DETECTOR), 2)
    wanted = toy.entries(replace(TIMELINE, signal=column, flag=TIMELINE.flag | np.isnan(column)), 2)
    assert rings.entries.hits.tolist() == wanted["hits"].tolist()
    assert rings.columns["a/b"] == pytest.approx(wanted["signal"], abs=1e-6)
    last = 2 * wanted["signal"][wanted["ring"] == wanted["ring"][-1]]
    for part in (rings.part(7, 8), rings.only(np.arange(8) == 7)):
        assert part.columns["twice"] == pytest.approx(last, abs=1e-6)
    with pytest.raises(polkapix.PolkapixError, match="columns"):
        polkapix.make_rings([timeline[:1000], TIMELINE[1000:]], DETECTOR, 8)


def reported(direction, km_s, ghz):
    warmer = toy.doppler(direction.astype(np.longdouble), km_s.astype(np.longdouble))
    if ghz is None:
        return warmer.astype(float)
    x = 0.04799243073366221 * ghz / toy.T0
    ratio = np.expm1(np.longdouble(x)) / np.expm1(x / (1 + warmer / toy.T0))
    return (toy.T0 * (ratio - 1) * -np.expm1(-x) / x).astype(float)


def apparent(direction, km_s):
    beta = km_s / toy.C
    gamma, along = 1 / np.sqrt(1 - beta @ beta), (direction @ beta)[:, None]
    return (direction / gamma + beta + gamma / (gamma + 1) * along * beta) / (1 + along)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("ghz", [None, 1, 143, 857])
def test_the_dipole_is_the_one_that_a_detector_reports(ghz, corrected):
    theta, phi, orbit = TIMELINE.theta, TIMELINE.phi, 30.3 * toy.SOLAR / 369.816 + [0, 2, 0]
    sight = hp.ang2vec(theta, phi)
    seen = apparent(sight, orbit) if corrected else sight
    solar = reported(sight, toy.SOLAR, ghz)
    moving = reported(seen, toy.SOLAR + orbit, ghz) - solar
    coupling = moving - reported(seen, orbit, ghz)

    out = Located.empty(theta.size)
    out = out._replace(**{name: np.empty(theta.size) for name in Located._fields[3:]})
    motion = Motion.of(toy.SOLAR, np.zeros(1), orbit[None], ghz, corrected)
    locate_angles(TIMELINE.time, theta, phi, TIMELINE.psi, np.eye(3), False, motion, 2, out)
    assert np.abs(np.array(out[3:]) - [solar, moving, coupling]).max() < 1e-12

    timeline, detector = replace(TIMELINE, velocity=orbit), replace(DETECTOR, frequency_ghz=ghz)
    chunks = timeline[:1000], timeline[1000:]
    rings = degrade(polkapix.make_rings(chunks, detector, 8, aberration_corrected=corrected), 4)
    wanted = toy.entries(replace(timeline, signal=coupling), 4)["signal"]
    assert rings.entries.coupling * COUPLING_UNIT_K == pytest.approx(wanted, abs=2e-10)


def test_a_frequency_in_hertz_is_refused():
    with pytest.raises(polkapix.PolkapixError, match="frequency_ghz"):
        polkapix.Detector("a", frequency_ghz=143e9)
