"""The main job on a year that litebird_sim wrote, through tools/write_litebird_year.py."""

from pathlib import Path

import numpy as np
import pytest

from polkapix.formats.text import read_yaml
from tests.in_process import run_here

GAINS, KNEE_HZ, SIGMA_K = np.array([1.03, 0.97]), 0.015, 3e-6 * np.sqrt(0.5)


@pytest.mark.slow
def test_gains_and_noise_come_back_with_no_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "data" / "litebird" / "year")
    assert run_here(read_yaml("config.yaml") | {"output": str(tmp_path)}) == []
    gains, noise = (
        np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
        for name in ("gains", "noise")
    )
    assert (np.abs(gains["gain"] - GAINS) < 4 * gains["error"]).all()
    assert gains["error"].max() < 1e-3
    assert noise["f_knee"] == pytest.approx(KNEE_HZ, rel=0.2)
    assert noise["sigma"] == pytest.approx(GAINS * SIGMA_K, rel=0.04)
    assert {d["efficiency"] for d in read_yaml(tmp_path / "config.yaml")["detectors"]} == {"0.9"}
