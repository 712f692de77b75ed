"""What the residuals of a solution say about its rings and its noise."""

from dataclasses import dataclass, replace

import numpy as np

from polkapix.solve.iteration import Calibration, Solution
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.residuals import Residuals
from polkapix.solve.sky_model import SkyModel

OUTLIER_SIGMAS = 6.0


@dataclass(frozen=True)
class Diagnostics:
    """chi_square (per degree of freedom) and outlier are by baseline; the ratio by detector."""

    chi_square: np.ndarray
    outlier: np.ndarray
    spin_noise_ratio: np.ndarray
    correlated_error: np.ndarray


def outliers(residuals: Residuals) -> np.ndarray:
    """The rings whose χ² stands out from their detector's."""
    reduced, baselines = residuals.chi_square, residuals.baselines
    outlier = np.zeros(reduced.size, bool)
    for d in range(len(baselines.names)):
        own = (baselines.detector == d) & (reduced > 0)
        if own.any():
            # 1/f noise spreads χ² beyond its white-noise width, so measure the width too, on
            # the side of its long tail.
            excess = np.log(reduced[own] / np.median(reduced[own]))
            width = np.maximum(np.quantile(excess, 0.84), np.sqrt(2 / residuals.freedom[own]))
            outlier[own] = (excess > OUTLIER_SIGMAS * width) & (reduced[own] > 1)
    return outlier


def spin_noise_ratio(residuals: Residuals) -> np.ndarray:
    """Each detector's noise power at the spin frequency, over its white level.

    The orbital dipole goes once around each ring. So the residuals' projection on it, ring by
    ring, samples the very noise that disturbs the gain, with the harmonics that a mask lets in.
    """
    entries, operator, weight = residuals.entries, residuals.operator, residuals.weight
    dipole = entries.data["moving"].astype(float)
    sums = operator.remove_sky(dipole) / np.where(operator.active, weight, 1)
    operator.subtract(sums / np.maximum(operator.hits, 1), dipole)
    along = weight * entries.ring_sums(dipole, residuals.values)
    dipole **= 2
    white = weight * entries.ring_sums(dipole, operator.diagonal_of_z())
    measured, expected = map(entries.baselines.by_detector, (along**2, white))
    return np.divide(measured, expected, out=np.full(expected.size, np.nan), where=expected > 0)


def correlated_error(
    calibration: Calibration | None, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """`spin_noise_ratio`, and the gains' errors under that noise."""
    gains = solution.gains
    if calibration is None or calibration.method == "none":
        return np.full(len(gains.names), np.nan), gains.error
    ratio = applied = spin_noise_ratio(calibration_residuals(calibration, solution))
    if solution.noise:
        return ratio, gains.error
    if calibration.method == "joint" and np.isfinite(ratio).any():
        # The common sky passes one detector's noise on to the others' gains.
        applied = np.maximum(ratio, np.nanmean(ratio))
    return ratio, gains.error * np.sqrt(applied)[:, None]


def calibration_residuals(calibration: Calibration, solution: Solution) -> Residuals:
    """Those in which the noise that disturbs the gains is measured."""
    destriper = calibration.destriper
    if calibration.method == "per_detector" and _mostly_cut(destriper.sky, solution):
        destriper = replace(destriper, sky=replace(destriper.sky, polarization_nside=None))
    return Residuals.of(destriper, solution.instrument, solution.offsets)


def _mostly_cut(sky: SkyModel, solution: Solution) -> bool:
    """Whether Q and U can be told apart in too few of the pixels that fixed the gains."""
    operator = OffsetOperator(sky, solution.gains.weight(sky.entries.nside))
    return operator.used_pixels.sum() < sky.allowed.sum() / 2
