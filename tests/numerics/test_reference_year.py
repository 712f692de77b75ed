"""Timelines that another package made, through the readers and the Python interface."""

import numpy as np
import pytest

import polkapix
from polkapix.config.inputs import TimelineFiles
from polkapix.readers.read import check_sources, read_timeline
from tests import year
from tests.formats.rewrite import VARIATIONS

pytestmark = [pytest.mark.data, pytest.mark.filterwarnings("ignore::UserWarning")]


def solved(settings, detectors, method="joint"):
    settings = TimelineFiles(**settings)
    sources = check_sources(settings, {d["name"]: None for d in detectors})
    rings = []
    for detector in detectors:
        chunks = (c for s in sources for c in read_timeline(settings, s.source, detector["name"]))
        rings.append(polkapix.make_rings(chunks, polkapix.Detector(**detector), 32, "galactic"))
    solution = polkapix.calibrate(rings, method=method)
    return solution.gains, polkapix.project(rings, solution)


@pytest.fixture(scope="module")
def clean(reference_data):
    return solved(
        {"files": str(reference_data / "year" / "tod_*.fits")}, year.detectors(reference_data)
    )


@pytest.mark.parametrize("levels", [True, False])
@pytest.mark.parametrize("method", ["joint", "per_detector"])
def test_the_independent_solution(reference_data, method, levels):
    files = {"files": str(reference_data / "year" / "tod_*.fits")}
    gains, sky = solved(files, year.detectors(reference_data, levels), method)
    precision = 3e-6 if levels else 1e-5
    year.assert_expected(
        reference_data, method, gains.value[:, 0], gains.error[:, 0], sky.iqu, sky.hits, precision
    )
    assert gains.sigma == pytest.approx(
        np.load(reference_data / "year" / "truth.npz")["sigma"], rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_gives_the_clean_result(reference_data, clean, tmp_path, name):
    gains, sky = solved(
        VARIATIONS[name](reference_data / "year", tmp_path), year.detectors(reference_data)
    )
    assert gains.value == pytest.approx(clean[0].value, rel=2e-8)
    # Angles that are rounded anew take a few samples across the edge of a pixel.
    same = sky.hits == clean[1].hits
    assert sky.hits.sum() == clean[1].hits.sum()
    assert (~same).sum() <= 20
    assert np.abs(sky.iqu - clean[1].iqu)[:, same].max() < 1e-8
