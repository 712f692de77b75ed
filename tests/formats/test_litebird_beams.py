"""Elliptical beams as litebird_sim convolves them, through tools/write_litebird_beams.py."""

import json
from pathlib import Path

import fitsio
import h5py
import numpy as np
import pytest

from tests.in_process import run_here

FILES = Path(__file__).parent / "data" / "litebird" / "beams"


def polarized_power(output, templates):
    """Less the white noise's. The sky has none, so it is all leak."""
    files = {"files": str(FILES / "tod*.h5"), "time_origin_mjd": 60000, "dipole": "none"}
    config = {
        "output": str(output),
        "detectors": {"name": "*", "gain": 1, "sigma": 2e-7, "fwhm_arcmin": 900},
        "timelines": {"format": "litebird", "ring_duration_s": 86400} | files,
        "rings": {"nside": 16, "frame": "ecliptic", "subpixel": True},
        "calibration": {"method": "none"},
        "templates": templates,
    }
    warnings = run_here(config)
    sky = fitsio.read(str(output / "map.fits"), ext=1)
    sky = sky[sky["Q_STOKES"] > -1e30]
    power = sky["Q_STOKES"] ** 2 + sky["U_STOKES"] ** 2 - sky["QQ_COV"] - sky["UU_COV"]
    return power.mean(), " ".join(warnings)


@pytest.mark.slow
def test_the_beams_shapes_come_back_and_the_leak_goes(tmp_path):
    leak, warnings = polarized_power(tmp_path / "round", [])
    assert "{kind: ellipticity}" in warnings
    left, _ = polarized_power(tmp_path, ["ellipticity"])
    with h5py.File(FILES / "tod00.h5") as file:
        beams = {each["name"]: each for each in json.loads(file["tod"].attrs["detectors"])}
    rows = np.genfromtxt(tmp_path / "templates.csv", None, delimiter=",", names=True)
    misses = []
    for name, beam in beams.items():
        found = rows["amplitude"][rows["detector"] == name] @ [1, 1j]
        true = 100 * (beam["ellipticity"] - 1) * np.exp(2j * beam["psi_rad"])
        misses.append(abs(found / true - 1))
    assert max(misses) < 0.2
    assert left < leak / 10
