"""Files from TOAST's and litebird_sim's own writers; the scripts in tools/ made them."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from numpy.lib.recfunctions import append_fields

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.formats.text import read_yaml
from polkapix.readers import read
from tests.formats.samples import assert_same_samples, check, file_warnings, usable_samples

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
        ("toast", lambda f: f.copy("shared/velocity", "shared/hwp_angle"), "hwp_angle has shape"),
        ("toast", compressed_signal, "pip install flacarray"),
        ("litebird", lambda f: (f.pop("pointings"), f.pop("rot_quaternion_0001")), "write_full"),
        ("litebird", lambda f: f.copy("tod", "noise"), "components noise, tod.*signal_field"),
        ("litebird", lambda f: f.copy("flags_0000", "pointing_provider_hwp"), "no attribute class"),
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


def in_format_1(path):
    with h5py.File(path, "r+") as file, h5py.File("format1_detdata.h5") as packed:
        del file["detdata"]
        packed.copy("detdata", file)
        file.attrs["toast_format_version"] = 1


def test_toasts_compressed_format_1(enter, monkeypatch):
    pytest.importorskip("flacarray")
    settings, first = enter("toast")
    plain = usable_samples(settings | {"files": first}, NAME)
    in_format_1(first)
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 1000)
    check(settings, [NAME])
    packed = usable_samples(settings | {"files": first}, NAME)
    np.testing.assert_array_equal(packed["time"], plain["time"])
    np.testing.assert_allclose(packed["signal"], plain["signal"], rtol=0, atol=1.2e-7)


def test_toasts_iau_weights(enter):
    settings, first = enter("toast")
    in_format_1(first)
    sky, miss = np.load("truth.npz")["sky"], {}
    for convention in ("iau", None):
        chosen = {"files": first, "signal_field": "iau", "convention": convention}
        samples = usable_samples(settings | chosen, NAME)
        samples["km_s"] *= 0
        miss[convention] = np.std(samples["signal"] - model(samples, sky, 0.85, (0, 0, 0)))
    assert miss["iau"] < 1e-10 and miss[None] > 1e-6


def change_detectors(paths, change):
    for path in paths:
        with h5py.File(path, "r+") as file:
            detectors = json.loads(file["tod"].attrs["detectors"])
            for index, detector in enumerate(detectors):
                change(file, index, detector)
            file["tod"].attrs["detectors"] = json.dumps(detectors)


def test_the_psi_of_litebird_sim_0_13_has_its_angle(enter):
    settings, first = enter("litebird")
    settings["files"] = first
    expected, angle = usable_samples(settings, NAME), np.radians(110)

    def as_it_was(file, index, detector):
        pointings = file.pop("pointings")[:].astype(float)
        pointings[index, :, 2] += detector.pop("pol_angle_rad")
        file["pointings"] = pointings

    change_detectors([first], as_it_was)
    for given in (None, angle):
        assert_same_samples(usable_samples(settings, NAME, given), expected)
        (summary,) = read.check_sources(TimelineFiles(**settings), {NAME: given})
        assert ["angle_deg is ignored" in w for w in summary.warnings] == [True] * bool(given)
    added = usable_samples(settings | {"psi_includes_angle": False}, NAME, angle)
    np.testing.assert_allclose(added["psi"], expected["psi"] + angle)


def test_a_detector_that_one_observation_lacks(enter):
    settings, first = enter("litebird")
    before = usable_samples(settings, NAME)["ring"]
    change_detectors([first], lambda file, index, detector: detector.update(name=f"d{index}"))
    assert [len(summary.warnings) for summary in check(settings, [NAME])] == [1, 0, 0, 0]
    after = usable_samples(settings, NAME)["ring"]
    np.testing.assert_array_equal(after, before[before.size // 4 :])


def test_band_centres_and_flags_that_are_not_there_are_reported(enter):
    settings, _ = enter("litebird")
    band, flags = file_warnings(settings | {"shared_flag_bits": [0]}, NAME)
    assert "shared_flag_bits is ignored" in flags and "give frequency_ghz: 143," in band
    settings, first = enter("toast")
    with h5py.File(first, "r+") as file:
        rows = append_fields(
            file.pop("instrument/focalplane")[:], "bandcenter", [353e3] * 4, usemask=False
        )
        file["instrument/focalplane"] = rows
        lines = file["instrument/focalplane.__table_column_meta__"]
        lines[2] = b"- {name: bandcenter, unit: MHz, datatype: float64}"
    (band,) = file_warnings(settings, {"name": NAME, "frequency_ghz": 143})
    assert "stated as 353 GHz, but its frequency_ghz is 143" in band


@pytest.mark.parametrize(
    ("package", "dataset", "name"),
    [("toast", "detdata/signal", "detdata/fsl"), ("litebird", "tod", "fsl")],
)
def test_further_datasets(package, dataset, name, enter):
    settings, first = enter(package)
    files = TimelineFiles(**settings)
    with h5py.File(first, "r+") as file:
        file.copy(dataset, name)
        file[name].attrs["units"] = "mK"
    (chunk,) = read.read_timeline(files, (str(first),), NAME, None, ["fsl"])
    np.testing.assert_allclose(chunk.columns["fsl"], 1e-3 * chunk.signal)
    with pytest.raises(PolkapixError, match=r"1\S*\.h5: no (detdata/)?fsl.*template's column"):
        read.check_sources(files, {NAME: None}, ["fsl"])


def test_toasts_shared_data_give_a_column_and_rings(enter):
    settings, first = enter("toast")
    files = TimelineFiles(**settings | {"ring_intervals": None, "ring_flag_bits": [2]})
    with h5py.File(first, "r+") as file:
        file["shared/flags"][47::48] = 4
    (chunk,) = read.read_timeline(files, (str(first),), NAME, None, ["times"])
    np.testing.assert_allclose(np.diff(chunk.columns["times"]), np.diff(chunk.time), atol=1e-5)
    assert np.unique(chunk.ring, return_counts=True)[1].tolist() == [91] + [47] * 91
