"""Files that TOAST wrote from two processes, through tools/write_toast_blocks.py."""

from pathlib import Path

import fitsio
import numpy as np
import pytest

from tests.in_process import run_here

DATA = Path(__file__).parent / "data" / "toast"


@pytest.mark.parametrize("folders", ["by_detector", "by_detector_flac", "w?"])
def test_the_sky_comes_back(folders, tmp_path):
    files = {"files": str(DATA / "blocks" / folders / "*.h5"), "ring_duration_s": 86400}
    config = {
        "output": str(tmp_path),
        "detectors": {"name": "*", "gain": 1, "sigma": 1e-6},
        "timelines": {"format": "toast", "frame": "galactic", "dipole": "none"} | files,
        "rings": {"nside": 8},
        "calibration": {"method": "none"},
    }
    run_here(config)
    assert len((tmp_path / "detectors.csv").read_text().splitlines()) == 1 + 4
    sky = fitsio.read(str(tmp_path / "map.fits"), ext=1)
    iqu = np.array([sky[f"{s}_STOKES"] for s in "IQU"], float)
    miss = (iqu - np.load(DATA / "truth.npz")["sky"])[:, iqu[1] > -1e30]
    miss[0] -= miss[0].mean()
    assert miss.shape[1] > 50 and np.abs(miss).max() < 1e-8
