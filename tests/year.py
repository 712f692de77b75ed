"""The reference year of timelines, and the independent solution that goes with it."""

import healpy as hp
import numpy as np


def detectors(data, levels=True):
    truth = np.load(data / "year" / "truth.npz")
    return [
        {"name": str(name), "efficiency": float(efficiency)}
        | ({"sigma": float(sigma), "gain": 1.0} if levels else {})
        for name, efficiency, sigma in zip(
            truth["names"], truth["efficiency"], truth["sigma"], strict=True
        )
    ]


def assert_expected(data, method, gains, errors, iqu, hits, precision=3e-6):
    """The maps are NESTED."""
    expected = np.load(data / "year" / "expected.npz")
    assert np.abs(gains / expected[f"{method}_gain"] - 1).max() < precision
    assert np.abs(errors / expected[f"{method}_error"] - 1).max() < 0.02
    assert np.array_equal(hp.reorder(hits, n2r=True), expected["hits"])
    difference = hp.reorder(iqu, n2r=True) - expected[f"{method}_map"]
    difference[0] -= difference[0].mean()
    assert np.abs(difference / np.sqrt(expected["white_variance"])).max() < 0.05
