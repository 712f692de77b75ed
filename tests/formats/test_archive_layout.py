"""The nearest thing to real input: the archive's layout, with Planck's own orbit and RIMO."""

import importlib

import fitsio
import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.formats.detector_tables import read_detector_table
from polkapix.loading.configuration import parse_config
from polkapix.readers.read import check_sources, read_timeline
from tests.formats.archive_layout import write_archive_layout

pytestmark = pytest.mark.data


def test_gains_and_sky_come_back(reference_data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(reference_data.parent)
    columns, truth = importlib.import_module("flight").simulate()
    config = parse_config(write_archive_layout(tmp_path, columns, truth, reference_data))
    files = config.timelines
    sources = check_sources(files, dict.fromkeys(truth["names"]))
    assert not any(source.warnings for source in sources)
    assert sum(source.rings for source in sources) == pytest.approx(380, rel=0.02)
    rings = []
    for d in config.detectors:
        chunks = (c for s in sources for c in read_timeline(files, s.source, d.name))
        detector = polkapix.Detector(d.name, d.efficiency)
        rings.append(polkapix.make_rings(chunks, detector, 32, "galactic"))
        assert len(rings[-1]) == 380
    solution = polkapix.calibrate(rings)
    pulls = (solution.gains.value[:, 0] - truth["gains"]) / solution.gains.error[:, 0]
    assert np.abs(pulls).max() < 4
    sky = polkapix.project(rings, solution)
    miss = sky.iqu - hp.reorder(truth["sky"], r2n=True)
    miss[0] -= np.median(miss[0])
    chi2 = np.mean(miss**2 / sky.variance, axis=1, where=sky.solved)
    assert chi2 == pytest.approx(1, abs=0.2)


def test_the_lfi_rimo(reference_data):
    path = str(reference_data / "planck" / "RIMO_LFI_npipe5_symmetrized.fits")
    detectors = read_detector_table(path)
    assert [d["name"] for d in detectors] == list(fitsio.read(path, ext=1)["DETECTOR"].ravel())
    assert detectors[1] == pytest.approx({"name": "LFI18M", "efficiency": 1, "angle_deg": 112.35})
