"""What a file states, against the configuration."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.table import Table

import polkapix
from polkapix.errors import PolkapixError
from polkapix.formats.text import read_yaml
from polkapix.loading.configuration import parse_config
from tests.formats import samples
from tests.formats.rewrite import save
from tests.formats.samples import file_warnings, planned
from tests.formats.test_plates import scanned

DATA = Path(__file__).parent / "data"
KNOWN = {"name": "143-1b", "frequency_ghz": 143}
UNCALIBRATED = {"calibration": {"method": "none"}}


@pytest.mark.parametrize("package", ["litebird", "toast"])
def test_the_efficiency_is_taken_from_the_files_or_compared_with_them(package, monkeypatch):
    monkeypatch.chdir(DATA / package)
    settings = read_yaml("config.yaml")["timelines"]
    found = [d.efficiency for d in planned(settings).config.detectors]
    np.testing.assert_allclose(found, np.load("truth.npz")["efficiency"])
    assert file_warnings(settings, KNOWN) == []
    assert file_warnings(settings, KNOWN | {"efficiency": 0.85}) == []
    (warning,) = file_warnings(settings, KNOWN | {"name": "*", "efficiency": 1})
    assert "efficiency of 143-1a is stated as 0.83, but the configuration gives 1," in warning
    assert warning.endswith("The same goes for 143-1b, 143-3a, 143-3b.")


def test_litebirds_angle_is_compared_too(monkeypatch):
    monkeypatch.chdir(DATA / "litebird")
    settings = read_yaml("config.yaml")["timelines"]
    assert file_warnings(settings, KNOWN | {"angle_deg": -70}) == []
    (warning,) = file_warnings(settings, KNOWN | {"angle_deg": 20})
    assert "stated as 110°, but its angle_deg is 20" in warning


def test_toasts_leakage_counts_and_a_later_file_is_compared_too(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "toast", tmp_path / "toast"))
    settings = read_yaml("config.yaml")["timelines"]
    with h5py.File("scan2_1278028800.h5", "r+") as file:
        file["instrument/focalplane"]["pol_leakage"] = np.full(4, 0.25)
    (warning,) = file_warnings(settings, KNOWN)
    assert "scan2_1278028800.h5: the efficiency of 143-1b is stated as 0.6," in warning


def test_a_remembered_efficiency_does_not_outlive_its_file(tmp_path):
    path = shutil.copy(DATA / "toast" / "noiseless.h5", tmp_path)
    settings = {"format": "toast", "files": path, "frame": "galactic", "ring_duration_s": 1e5}
    (tmp_path / "work" / "jobs").mkdir(parents=True)
    for leakage, efficiency in ((0.25, 0.6), (0, 1)):
        with h5py.File(path, "r+") as file:
            file["instrument/focalplane"]["pol_leakage"] = np.full(4, leakage)
        for _ in range(2):
            config = planned(settings, output=str(tmp_path)).config
            assert [d.efficiency for d in config.detectors] == [efficiency] * 4


def in_unit(folder, unit):
    hdus = samples.tables(0)
    for name in samples.NAMES:
        hdus[name].units["SIGNAL"] = unit
    save(folder / "tod.fits", hdus)
    return {"files": str(folder / "tod.fits")}


def test_a_gain_that_contradicts_the_unit(tmp_path):
    settings, detector = in_unit(tmp_path, "uK_CMB"), {"name": "100", "efficiency": 1}
    cure = "100 is in uK_CMB, but its gain is 1 signal units per K_CMB: give a gain near 1e+06"
    with pytest.raises(PolkapixError) as error:
        file_warnings(settings, detector | {"gain": 1}, **UNCALIBRATED)
    assert f"tod.fits: the signal of {cure}" in str(error.value)
    (warning,) = file_warnings(settings, detector | {"gain": 1})
    assert cure in warning
    for gain in (None, 1.03e6, -2e6):
        assert file_warnings(settings, detector | {"gain": gain}, **UNCALIBRATED) == []


@pytest.mark.parametrize(
    ("unit", "gain", "warns"),
    [("K", 1e6, True), ("uK_RJ", 1, True), ("V", 1, False), ("", 9, False)],
)
def test_other_units_at_most_warn(tmp_path, unit, gain, warns):
    detector = {"name": "100", "efficiency": 1, "gain": gain}
    assert len(file_warnings(in_unit(tmp_path, unit), detector, **UNCALIBRATED)) == warns


def test_python_warns_of_such_a_gain():
    timeline = polkapix.Timeline(**vars(scanned(600)[0]) | {"unit": "uK"})
    with pytest.warns(UserWarning, match=r"signal of d is in uK, .* give a gain near 1e\+06"):
        polkapix.make_rings(timeline, polkapix.Detector("d", gain=1), 8)


def test_a_pattern_finds_the_detectors_of_a_fits_file(tmp_path):
    config = planned(in_unit(tmp_path, "K"), {"name": "*", "efficiency": 1}).config
    assert tuple(d.name for d in config.detectors) == samples.NAMES


def from_table(folder, text=None, unit="mK"):
    if text:
        (folder / "table").write_text(text)
    run = planned(in_unit(folder, unit), detector_table=str(folder / "table"))
    return [d.model_dump(exclude_none=True) for d in run.config.detectors]


@pytest.mark.parametrize("form", ["row", "brackets", "title", " ", ","])
def test_a_tables_units_become_the_signals(tmp_path, form):
    row, text = f"100,0.9,250,{np.pi / 4},0.1\n", None
    if form == "title":
        text = "name,efficiency,sigma (uK),angle [rad],frequency (THz)\n" + row
    elif form in ("row", "brackets"):
        stated = ",,µK,rad,THz" if form == "row" else "[-],[1],[uK_CMB],[rad],[THz]"
        text = f"name,efficiency,sigma,angle,frequency\n{stated}\n{row}"
    else:
        columns = {"name": ["100"], "efficiency": [0.9], "sigma": [250] * units.uK}
        columns |= {"angle": [np.pi / 4] * units.rad, "frequency": [0.1] * units.THz}
        table = Table(columns, meta={"comments": ["the name of each"]})
        table.write(tmp_path / "table", format="ascii.ecsv", delimiter=form)
    expected = {"efficiency": 0.9, "sigma": 0.25, "angle_deg": 45, "frequency_ghz": 100}
    assert from_table(tmp_path, text) == [pytest.approx({"name": "100"} | expected)]


@pytest.mark.parametrize("row", [",-,-,-", "-,,mK,from the lab"])
def test_a_row_of_units_may_hold_dashes_and_remarks(tmp_path, row):
    found = from_table(tmp_path, f"name,efficiency,sigma,notes\n{row}\n100,0.9,2,good\n")
    assert found == [{"name": "100", "efficiency": 0.9, "sigma": 2}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,efficiency\n143-1a,0.8\n143-1A,0.1\n", "lists 143-1a, 143-1A more than once"),
        ("name,efficiency,sigma\n,,V\n100,1,2\n", "sigma cannot be read in V"),
        ("name,efficiency\n,%\n100,1\n", "efficiency cannot be read in %"),
        ("name,sigma (K)\n,mK\n100,2\n", "line 2: sigma is in mK, but the header says K"),
        ("name,efficiency\n143-1a,high\n143-1b,1\n", "line 2: efficiency is 'high'"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nname gain\n100 1\n", "ECSV header does not describe"),
    ],
)
def test_a_table_that_cannot_be_trusted(tmp_path, text, message):
    with pytest.raises(PolkapixError, match=message):
        from_table(tmp_path, text)


def test_all_of_litebirds_detectors(tmp_path):
    (path := tmp_path / "table").write_text(
        "name,efficiency\n" + "".join(f"d{i},1\n" for i in range(4508))
    )
    config = parse_config({"timelines": {"files": "a.fits"}, "detector_table": str(path)})
    assert len(config.detectors) == 4508


def test_an_unwrapped_psi_gives_the_same_rings():
    timeline, _ = scanned(6000)
    unwrapped = timeline.psi + 4 * np.pi * 46 / 60 * (timeline.time + 3e7)
    found, expected = (
        polkapix.make_rings(
            polkapix.Timeline(**vars(timeline) | {"psi": psi}), polkapix.Detector("d"), 8
        ).entries
        for psi in (unwrapped, np.angle(np.exp(1j * unwrapped)))
    )
    for column, wrapped in zip(found, expected, strict=True):
        np.testing.assert_allclose(column, wrapped, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("key", "start", "message"),
    [
        ("time", 3e7, r"times are stored as float32, whose precision near 3e\+07 is 2,"),
        ("psi", 3e7, r"stored as float32 and reaches 3e\+07, where its precision is only 2:"),
    ],
)
def test_single_precision_is_named_where_it_is_too_coarse(tmp_path, key, start, message):
    values = (start + np.arange(samples.ROWS) / 4).astype(np.float32)
    timeline = scanned(samples.ROWS)[0]
    with pytest.raises(PolkapixError, match=message):
        polkapix.Timeline(**vars(timeline) | {key: values})
    polkapix.Timeline(**vars(timeline) | {key: getattr(timeline, key).astype(np.float32)})
    hdus = samples.tables(0)
    hdus["TIME" if key == "time" else "100"].columns[key.upper()] = values
    save(tmp_path / "tod.fits", hdus)
    with pytest.raises(PolkapixError, match=rf"tod\.fits: .*{message}"):
        samples.check({"files": str(tmp_path / "tod.fits")})
