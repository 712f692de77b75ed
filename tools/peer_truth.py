"""The instrument and sky that the TOAST and litebird_sim samples share."""

from pathlib import Path

import numpy as np

NAMES = ["143-1a", "143-1b", "143-3a", "143-3b"]
ANGLES_RAD = np.radians([20.0, 110.0, 65.0, 155.0])
EFFICIENCY = np.array([0.83, 0.85, 0.84, 0.90])
GAINS = np.array([1.03, 0.97, 1.015, 0.96])
SIGMA_K = 1e-7
NSIDE = 8
FILES = 4
RINGS_PER_FILE = 91
RING_S = 86400.0
SAMPLES_PER_RING = 48
STEP_S = RING_S / SAMPLES_PER_RING
PRECESSION_PERIOD_S = 7.3 * RING_S
PLATE_RPM = 1.37


def sky() -> np.ndarray:
    """I, Q and U in K, NESTED, Galactic."""
    return np.random.default_rng(1).normal(size=(3, 12 * NSIDE**2)) * [[1e-4], [1e-5], [1e-5]]


def measured(signal: np.ndarray, detector: int, file: int) -> np.ndarray:
    """Sky and dipole as a detector records them, with ring offsets, gain and white noise."""
    rng = np.random.default_rng([2, detector, file])
    offsets = 1e-3 * rng.normal(size=RINGS_PER_FILE + 1)[np.arange(signal.size) // SAMPLES_PER_RING]
    return GAINS[detector] * (signal + offsets) + SIGMA_K * rng.normal(size=signal.size)


def with_offsets(signal: np.ndarray, detector: int) -> np.ndarray:
    """Ring offsets, and no noise."""
    offsets = 1e-3 * np.random.default_rng([3, detector]).normal(size=signal.size)
    return signal + offsets[np.arange(signal.size) // SAMPLES_PER_RING]


def write_truth(folder: Path, configuration: str) -> None:
    np.savez(
        folder / "truth.npz",
        names=NAMES,
        efficiency=EFFICIENCY,
        sigma=np.full(len(NAMES), SIGMA_K),
        gains=GAINS,
        sky=sky(),
        frame="galactic",
    )
    (folder / "config.yaml").write_text(f"# Paths start at this folder.\n{configuration}")
