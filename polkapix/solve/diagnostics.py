"""What the residuals of a solution say about its rings and its noise."""

from dataclasses import dataclass, replace

import numpy as np

from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.iteration import Calibration, Solution
from polkapix.solve.operator import OffsetOperator, SkyModel

OUTLIER_SIGMAS = 6.0


@dataclass(frozen=True)
class Diagnostics:
    """chi_square (per degree of freedom) and outlier are by baseline; the ratio by detector."""

    chi_square: np.ndarray
    outlier: np.ndarray
    spin_noise_ratio: np.ndarray
    correlated_error: np.ndarray


def diagnose(sky: SkyModel, calibration: Calibration | None, solution: Solution) -> Diagnostics:
    """`sky` is destriping's."""
    return Diagnostics(*ring_chi_square(sky, solution), *correlated_error(calibration, solution))


def ring_chi_square(sky: SkyModel, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """χ² per degree of freedom, NaN for a ring with no offset, and which rings stand out."""
    operator, residual, sums = _residuals(sky, solution)
    squares = sky.table.ring_sums(residual, residual) - sums**2 / np.maximum(operator.hits, 1)
    freedom = np.where(operator.freedom > 2, operator.freedom - 1, np.nan)
    reduced = operator.weight * squares / freedom
    outlier = np.zeros(reduced.size, bool)
    for d in range(len(solution.baselines.names)):
        own = (solution.baselines.detector == d) & (reduced > 0)
        if own.any():
            # 1/f noise spreads χ² beyond its white-noise width, so measure the width too.
            excess = np.log(reduced[own] / np.median(reduced[own]))
            width = np.maximum(1.4826 * np.median(np.abs(excess)), np.sqrt(2 / freedom[own]))
            outlier[own] = (excess > OUTLIER_SIGMAS * width) & (reduced[own] > 1)
    return reduced, outlier


def spin_noise_ratio(sky: SkyModel, solution: Solution) -> np.ndarray:
    """Each detector's noise power at the spin frequency, over its white level.

    The orbital dipole goes once around each ring. So the residuals' projection on it, ring by
    ring, samples the very noise that disturbs the gain, with the harmonics that a mask lets in.
    """
    table, baselines = sky.table, solution.baselines
    operator, residual, _ = _residuals(sky, solution)
    zero, hits = np.zeros(len(baselines)), np.maximum(operator.hits, 1)
    dipole = table.values(zero, zero, CALIBRATORS["non_stationary"])
    mean = _per_weight(operator.remove_sky(dipole), operator) / hits
    dipole -= table.values(zero, -mean, (0.0, 0.0, 0.0))
    measured = baselines.by_detector((operator.weight * table.ring_sums(dipole, residual)) ** 2)
    del residual
    dipole **= 2
    white = operator.weight * table.ring_sums(dipole, operator.diagonal_of_z())
    expected = baselines.by_detector(white)
    return np.divide(measured, expected, out=np.full(expected.size, np.nan), where=expected > 0)


def correlated_error(
    calibration: Calibration | None, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """`spin_noise_ratio`, and the gains' errors under that noise."""
    if calibration is None:
        return np.full(len(solution.gains.names), np.nan), solution.gains.error
    sky = calibration.destriper.sky
    if calibration.method == "per_detector" and _mostly_cut(sky, solution):
        sky = replace(sky, polarization_nside=None)
    ratio = applied = spin_noise_ratio(sky, solution)
    if calibration.method == "joint" and np.isfinite(ratio).any():
        # The common sky passes one detector's noise on to the others' gains.
        applied = np.maximum(ratio, np.nanmean(ratio))
    return ratio, solution.gains.error * np.sqrt(applied)[:, None]


def _mostly_cut(sky: SkyModel, solution: Solution) -> bool:
    """Whether Q and U can be told apart in too few of the pixels that fixed the gains."""
    return OffsetOperator(sky, solution.gains.weight).used_pixels.sum() < sky.allowed.sum() / 2


def _residuals(sky: SkyModel, solution: Solution) -> tuple[OffsetOperator, np.ndarray, np.ndarray]:
    """The operator, each entry's residual, and Σ hits · residual by baseline."""
    gains, offsets = solution.gains, solution.offsets.relative
    operator = OffsetOperator(sky, gains.weight * np.isfinite(offsets))
    residual = sky.table.values(gains.inverse, np.nan_to_num(offsets), CALIBRATORS["total"])
    return operator, residual, _per_weight(operator.remove_sky(residual), operator)


def _per_weight(sums: np.ndarray, operator: OffsetOperator) -> np.ndarray:
    return sums / np.where(operator.active, operator.weight, 1)
