"""Errors under harmonics, where gaps let steep drifts past them, against the scatter over seeds."""

import numpy as np
import pytest

import polkapix
from tests.numerics.test_cuts import timeline_of
from tests.pairs.choices import Row
from tests.pairs.missions import SPECTRA, Mission

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def calibrated(row, seed):
    mission = Mission(Row(row.split()), seed)
    detector = polkapix.Detector("1a", efficiency=0.85)
    rings = polkapix.make_rings(timeline_of(mission, 0), detector, 16, cut_spikes=False)
    return polkapix.calibrate(rings, noise=SPECTRA[mission.row["noise"]], tolerance=1e-5).gains


@pytest.mark.slow
def test_a_gains_scatter_is_its_error():
    """The prior's own error is 2.1 times too small."""
    gains = [calibrated("harmonics steep regular one", seed) for seed in range(20)]
    pulls = [(each.value - 1.02) / each.error for each in gains]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.35)
    assert all(np.array_equal(each.error, each.error_correlated) for each in gains)
