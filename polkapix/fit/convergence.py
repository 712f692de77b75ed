"""When the iteration stops. Snakemake's own process uses this, so it imports nothing heavy."""

from collections.abc import Sequence

import numpy as np

from polkapix.errors import PolkapixError

_DIVERGED = 1e3


def largest_change(gains: np.ndarray, earlier: np.ndarray) -> float:
    change = np.abs(gains / earlier - 1)
    return float(np.nanmax(change)) if np.isfinite(change).any() else np.inf


def is_finished(changes: Sequence[float], tolerance: float, max_iterations: int) -> bool:
    """`changes` has each iteration's largest relative change of a gain."""
    if not changes:
        return False
    converged, diverged = changes[-1] < tolerance, not changes[-1] < _DIVERGED
    return converged or diverged or len(changes) >= max_iterations


def require_convergence(changes: Sequence[float], tolerance: float) -> None:
    if not changes[-1] < tolerance:
        history = ", ".join(f"{change:.2e}" for change in changes)
        raise PolkapixError(
            f"the gains did not converge to {tolerance:g} in {len(changes)} iterations. The "
            f"largest change in each: {history}. If these still fall, raise "
            "calibration.max_iterations; if not, check the first gains, the pointing and the "
            "velocity, and that the signal still holds the orbital dipole"
        )
