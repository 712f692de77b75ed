"""litebird_sim's files with quaternions alone. tools/write_litebird_defaults.py made them."""

import shutil
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.planning import plan_rings
from polkapix.readers import read
from tests.formats.samples import check, file_warnings, planned
from tests.formats.test_peer_files import model
from tests.in_process import run_here

DATA = Path(__file__).parent / "data" / "litebird"
TRUTH = dict(np.load(DATA / "truth.npz"))
NAMES = TRUTH["names"].tolist()
ANGLES_RAD = np.radians([20, 110, 65, 155])
STRIDE, ARCSEC = 23, np.radians(1 / 3600)
SETTINGS = {
    "blocks": {"signal_field": ["cmb", "dust"]},
    "times": {"time_origin_mjd": 60000, "hwp_start": "scan"},
    "old": {},
}
UNCALIBRATED = {"calibration": {"method": "none"}}


def files(stem, number="?", folder=DATA / "defaults", **changes):
    given = {"format": "litebird", "files": str(folder / f"{stem}{number}.h5"), "dipole": "none"}
    return given | {"ring_duration_s": 200} | SETTINGS[stem] | changes


def samples_of(settings, name):
    settings = TimelineFiles(**settings)
    chunks = list(read.read_timeline(settings, tuple(settings.files), name))
    keys = ("signal", "theta", "phi", "psi")
    return {key: np.concatenate([getattr(chunk, key) for chunk in chunks]) for key in keys}


def sky_along(samples, efficiency):
    at_rest = samples | {"frame": "ecliptic", "km_s": np.zeros((len(samples["psi"]), 3))}
    return model(at_rest, TRUTH["sky"], efficiency, (0, 0, 0))


@pytest.mark.parametrize(
    ("stem", "number", "detectors"),
    [("blocks", n, (0, 1) if n < 2 else (2, 3)) for n in range(4)]
    + [("times", n, (0,)) for n in range(2)],
)
def test_the_pointing_is_the_packages_own(stem, number, detectors, monkeypatch):
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 111)
    own = np.load(DATA / "defaults" / f"{stem}{number}.npz")
    for d, (theta, phi, psi) in zip(detectors, own["pointings"].swapaxes(1, 2), strict=True):
        found = {k: v[::STRIDE] for k, v in samples_of(files(stem, number), NAMES[d]).items()}
        miss = hp.ang2vec(found["theta"], found["phi"]) - hp.ang2vec(theta, phi)
        assert np.linalg.norm(miss, axis=1).max() < 0.01 * ARCSEC
        turn = found["psi"] - (psi + 2 * own["plate"] - ANGLES_RAD[d])
        assert np.abs(np.sin(turn)).max() < 0.01 * ARCSEC


def test_components_in_two_units_add_up_to_the_sky():
    samples = samples_of(files("blocks", 3), NAMES[2])
    expected = sky_along(samples, TRUTH["efficiency"][2])
    np.testing.assert_allclose(samples["signal"], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("number", ["0", "_full"])
def test_the_plate_of_version_0_13_is_not_doubled_again(number):
    samples = samples_of(files("old", number), NAMES[0])
    np.testing.assert_allclose(samples["signal"], sky_along(samples, 1), rtol=0, atol=1e-9)
    assert planned(files("old", number), **UNCALIBRATED).config.detectors[0].efficiency == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (files("blocks", signal_field=None), r"no tod .*signal_field"),
        (files("blocks", signal_field=["cmb", "noise"]), r"blocks0\.h5: no noise"),
        (files("blocks", signal_field=["cmb", "cmb"]), "listed twice"),
        (files("blocks", hwp_start="scan"), r"blocks1\.h5: is not of the first observation"),
        (files("times", hwp_start=None), r"times1\.h5: .*Set timelines.hwp_start"),
    ],
)
def test_what_the_files_leave_open_is_asked_for(settings, message):
    with pytest.raises(PolkapixError, match=message):
        file_warnings(settings, **UNCALIBRATED)


def test_quaternions_that_end_too_soon_and_components_that_cannot_be_added(tmp_path):
    shutil.copy(DATA / "defaults" / "blocks1.h5", tmp_path)
    with h5py.File(tmp_path / "blocks1.h5", "r+") as file:
        file["pointing_provider_rot_quaternion"].attrs["sampling_rate_hz"] = 0.1
    with pytest.raises(PolkapixError, match="its quaternions cover 1670 s"):
        check(files("blocks", folder=tmp_path), NAMES[:1])
    with h5py.File(tmp_path / "blocks1.h5", "r+") as file:
        file["dust"].attrs["units"] = "MJy/sr"
    with pytest.raises(PolkapixError, match="dust is in 'MJy/sr' and cmb in 'K_CMB'"):
        check(files("blocks", folder=tmp_path), NAMES[:1])


def test_detectors_come_from_the_files_or_by_pattern():
    def found(detectors):
        config = planned(files("blocks"), detectors, **UNCALIBRATED).config
        return {d.name: (d.efficiency, d.sigma) for d in config.detectors}

    assert found(None) == {n: (e, None) for n, e in zip(NAMES, TRUTH["efficiency"], strict=True)}
    assert list(found("*A")) == ["143-1a", "143-3a"]
    own = [{"name": "143-3b", "sigma": 2}, {"name": "143-3?", "sigma": 1}]
    assert found(own) == {"143-3a": (0.84, 1), "143-3b": (0.9, 2)}
    for name in ("217*", "217-1"):
        with pytest.raises(PolkapixError, match=r"217.* \(present: 143-1a, 143-1b, 143-3a, 143-3b"):
            found(name)


def test_a_large_check_reads_some_detectors_of_each_file_and_each_once(monkeypatch):
    monkeypatch.setattr(read, "_PROBED_PAIRS", 4)
    found = check(files("blocks"), NAMES)
    assert [list(source.stated) for source in found] == [
        NAMES[:2],
        NAMES[2:],
        NAMES[:1],
        NAMES[2:3],
    ]


def test_only_a_missing_block_is_a_gap():
    assert file_warnings(files("blocks"), **UNCALIBRATED) == []
    (warning,) = file_warnings(files("blocks", "[012]"), **UNCALIBRATED)
    assert "blocks1.h5: detectors 143-3a, 143-3b are missing" in warning


@pytest.mark.slow
@pytest.mark.parametrize("most_tasks", [2**14, 2])
def test_blocks_of_detectors_give_the_sky(tmp_path, monkeypatch, most_tasks):
    monkeypatch.setattr(plan_rings, "_MOST_FILE_TASKS", most_tasks)
    config = {"timelines": files("blocks"), "detectors": {"name": "*", "sigma": 1e-6}}
    run_here(config | UNCALIBRATED | {"output": str(tmp_path), "rings": {"nside": 8}})
    assert len(list(tmp_path.glob("work/rings/143*"))) == (8 if most_tasks > 2 else 4)
    iqu = hp.read_map(tmp_path / "map.fits", field=(0, 1, 2), nest=True, dtype=float)
    miss = (iqu - TRUTH["sky"])[:, (iqu > -1e20).all(axis=0)]
    assert miss.shape[1] > 300
    assert np.abs(miss - [[miss[0].mean()], [0], [0]]).max() < 1e-8
