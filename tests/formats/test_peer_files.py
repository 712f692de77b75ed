"""Files from TOAST's and litebird_sim's own writers; the scripts in tools/ made them."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest

from polkapix.errors import PolkapixError
from polkapix.formats.text import read_yaml
from polkapix.readers import read
from tests.formats.samples import assert_same_samples, check, usable_samples

DATA = Path(__file__).parent / "data"
SOLAR = {"toast": (370.08, 263.99, 48.25), "litebird": (369.816, 264.021, 48.253)}
NAME = "143-1b"


@pytest.fixture
def enter(monkeypatch, tmp_path):
    """Work in a copy of a package's folder, and return its settings and first file."""

    def entered(package):
        monkeypatch.chdir(shutil.copytree(DATA / package, tmp_path / package))
        settings = read_yaml("config.yaml")["timelines"]
        return settings, min(Path().glob(settings["files"]))

    return entered


def model(samples, sky, efficiency, solar):
    theta, phi, psi = (samples[key] for key in ("theta", "phi", "psi"))
    to_galactic = hp.Rotator(coord=[samples["frame"][0].upper(), "G"]).mat
    look = hp.ang2vec(theta, phi)
    east = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    polarizer = np.cos(psi)[:, None] * np.cross(east, look) + np.sin(psi)[:, None] * east
    look, polarizer, km_s = (v @ to_galactic.T for v in (look, polarizer, samples["km_s"]))
    east = np.cross([0, 0, 1], look)
    psi = np.arctan2((polarizer * east).sum(1), (polarizer * np.cross(east, look)).sum(1))
    i, q, u = sky[:, hp.vec2pix(hp.get_nside(sky[0]), *look.T, nest=True)]
    beta = (km_s + solar[0] * hp.ang2vec(*solar[1:], lonlat=True)) / 299792.458
    dipole = 2.72548 * (np.sqrt(1 - (beta**2).sum(1)) / (1 - (beta * look).sum(1)) - 1)
    return i + efficiency * (q * np.cos(2 * psi) + u * np.sin(2 * psi)) + dipole


@pytest.mark.parametrize("package", SOLAR)
def test_pointing_and_velocity_reproduce_the_signal(package, enter):
    settings, _ = enter(package)
    with np.load("truth.npz") as file:
        truth = dict(file)
    for index, name in enumerate(truth["names"]):
        samples = usable_samples(settings, name)
        expected = model(samples, truth["sky"], truth["efficiency"][index], SOLAR[package])
        residual = samples["signal"] - truth["gains"][index] * expected
        _, ring, hits = np.unique(samples["ring"], return_inverse=True, return_counts=True)
        residual -= (np.bincount(ring, residual) / hits)[ring]
        assert hits.size == 364 and hits.min() >= 47
        assert residual.std() == pytest.approx(truth["sigma"][index], rel=0.03)


@pytest.mark.parametrize("package", SOLAR)
def test_chunks_do_not_change_the_samples(package, enter, monkeypatch):
    settings, _ = enter(package)
    whole = usable_samples(settings, NAME)
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 1000)
    assert_same_samples(usable_samples(settings, NAME), whole)


def test_flac_compression_only_rounds_the_signal(enter, monkeypatch):
    pytest.importorskip("flacarray")
    settings, first = enter("toast")
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 1000)
    plain, packed = (usable_samples(settings | {"files": f}, NAME) for f in (first, "flac" / first))
    np.testing.assert_array_equal(packed["time"], plain["time"])
    np.testing.assert_allclose(packed["signal"], plain["signal"], rtol=0, atol=1.2e-7)


def test_the_ephemeris_warning_is_true_of_litebirds_orbit(enter):
    settings, _ = enter("litebird")
    l2 = {"velocity_table": None, "subtract_solar_velocity": None, "ephemeris": "l2"}
    error = usable_samples(settings | l2, NAME)["km_s"] - usable_samples(settings, NAME)["km_s"]
    assert 0.05 < np.linalg.norm(error, axis=1).mean() < 0.15


@pytest.mark.parametrize("package", SOLAR)
def test_missing_detectors_and_truncated_files(package, enter):
    settings, first = enter(package)
    with pytest.raises(PolkapixError, match=rf"{first}: no detector x \(present: 143-1a, 143-1b"):
        check(settings, ["x"])
    first.write_bytes(first.read_bytes()[:-5000])
    with pytest.raises(PolkapixError, match=f"{first}: is truncated"):
        check(settings, [NAME])


def compressed_signal(file):
    file["detdata"].pop("signal")
    file.create_group("detdata/signal")


@pytest.mark.parametrize(
    ("package", "change", "message"),
    [
        ("toast", lambda f: f["detdata"].pop("signal"), "no detdata/signal.*SaveHDF5"),
        ("toast", lambda f: f["shared"].pop("velocity"), "no shared/velocity.*velocity_table"),
        ("toast", lambda f: f.move("intervals/rings", "intervals/x"), r"\(present: x\)"),
        ("toast", lambda f: f.copy("shared/times", "shared/hwp_angle"), "half-wave plate"),
        ("toast", compressed_signal, "pip install flacarray"),
        ("litebird", lambda f: f.pop("pointings"), "write_full_pointings=True"),
        ("litebird", lambda f: f.copy("tod", "noise"), "components noise, tod.*signal_field"),
        ("litebird", lambda f: f.copy("flags_0000", "hwp_angle"), "half-wave plate"),
        ("litebird", lambda f: f["tod"].attrs.modify("mjd_time", False), "time_origin_mjd"),
        ("litebird", lambda f: f.create_dataset("global_flags", data=[[9], [0]]), "covers 9 of"),
    ],
)
def test_what_cannot_be_mapped_is_named(package, change, message, enter, monkeypatch):
    monkeypatch.setitem(sys.modules, "flacarray.hdf5", None)
    settings, first = enter(package)
    with h5py.File(first, "r+") as file:
        change(file)
    with pytest.raises(PolkapixError, match=f"{first}: .*{message}"):
        check(settings, [NAME])


def test_litebirds_own_velocity_includes_the_suns(enter):
    settings, _ = enter("litebird")
    with pytest.raises(PolkapixError, match=r"velocity\.csv.*includes the Sun's motion"):
        check(settings | {"subtract_solar_velocity": None}, [NAME])


def test_a_detector_that_toast_cut_is_flagged(enter):
    settings, first = enter("toast")
    before = usable_samples(settings, NAME)["ring"]
    with h5py.File(first, "r+") as file:
        file.attrs["observation_detector_flags"] = json.dumps({NAME: 1})
    np.testing.assert_array_equal(
        usable_samples(settings, NAME)["ring"], before[before.size // 4 :]
    )
