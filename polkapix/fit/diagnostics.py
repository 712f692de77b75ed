"""What the residuals of a solution say about its rings and its noise."""

from dataclasses import dataclass

import numpy as np

from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.residuals import Residuals
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.operators.sky_model import SkyModel
from polkapix.rings.ringset import RingList

OUTLIER_SIGMAS = 6.0
# From the median of χ² with one degree of freedom to its 84th percentile.
_WIDTH_OF_A_SQUARE = 1.52


@dataclass(frozen=True)
class Diagnostics:
    """chi_square (per degree of freedom) and outlier are by ring; the ratio by detector."""

    chi_square: np.ndarray
    outlier: np.ndarray
    spin_noise_ratio: np.ndarray
    correlated_error: np.ndarray


def outliers(residuals: Residuals) -> np.ndarray:
    """The rings whose χ² stands out from their detector's."""
    reduced, ring_list = residuals.chi_square, residuals.ring_list
    outlier = np.zeros(reduced.size, bool)
    for d in range(len(ring_list.names)):
        own = (ring_list.detector == d) & (reduced > 0)
        if own.any():
            # 1/f noise spreads χ² beyond its white-noise width, so measure the width too, on
            # the side of its long tail.
            usual, white = np.median(reduced[own]), np.sqrt(2 / residuals.freedom[own])
            ratio = reduced[own] / usual
            width = np.quantile(ratio, 0.84) - 1
            limit = np.exp(OUTLIER_SIGMAS * np.maximum(np.log1p(width), white))
            # One slow drift can make most of that width, and has the tail of a Gaussian's square.
            drift = width - 1.3 * np.median(white) / max(usual, 1)
            drift *= OUTLIER_SIGMAS**2 / _WIDTH_OF_A_SQUARE
            outlier[own] = (ratio > np.maximum(limit, 1 + drift)) & (reduced[own] > 1)
    return outlier


def spin_column(residuals: Residuals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The orbital dipole, less the sky and its ring means; by ring, the residuals' product with
    it, and the variance that white noise would give that.

    The dipole goes once around each ring. So those products sample the very noise that disturbs
    the gain, with the harmonics that a mask lets in.
    """
    entries, operator, weight = residuals.entries, residuals.operator, residuals.weight
    dipole = entries.data["moving"].astype(float)
    sums = operator.remove_sky(dipole) / np.where(operator.active, weight, 1)
    operator.subtract(sums / np.maximum(operator.hits, 1), dipole)
    along, free = weight * entries.ring_sums(dipole, residuals.values), operator.diagonal_of_z()
    return dipole, along, weight * entries.ring_sums(dipole, np.multiply(free, dipole, out=free))


def spin_noise_ratio(residuals: Residuals) -> np.ndarray:
    """Each detector's noise power at the spin frequency, over its white level."""
    return ratio_of(residuals.ring_list, *spin_column(residuals)[1:])


def ratio_of(ring_list: RingList, along: np.ndarray, white: np.ndarray) -> np.ndarray:
    measured, expected = map(ring_list.by_detector, (along**2, white))
    return np.divide(measured, expected, out=np.full(expected.size, np.nan), where=expected > 0)


def applied_ratio(ratio: np.ndarray, method: str) -> np.ndarray:
    """The joint fit's common sky passes one detector's noise on to the others' gains."""
    shared = method == "joint" and np.isfinite(ratio).any()
    return np.maximum(ratio, np.nanmean(ratio)) if shared else ratio


def correlated_error(
    calibration: Calibration | None, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """`spin_noise_ratio`, and the gains' errors under that noise."""
    gains = solution.gains
    if calibration is None or calibration.method == "none":
        return np.full(len(gains.names), np.nan), gains.error
    ratio = spin_noise_ratio(calibration_residuals(calibration, solution))
    if solution.noise:
        return ratio, gains.error
    return ratio, gains.error * np.sqrt(applied_ratio(ratio, calibration.method))[:, None]


def calibration_residuals(calibration: Calibration, solution: Solution) -> Residuals:
    """Those in which the noise that disturbs the gains is measured."""
    destriper = calibration.destriper
    if calibration.method == "per_detector" and _mostly_cut(destriper.sky, solution):
        destriper = destriper.unpolarized
    return Residuals.of(destriper, solution.instrument, solution.offsets)


def _mostly_cut(sky: SkyModel, solution: Solution) -> bool:
    """Whether Q and U can be told apart in too few of the pixels that fixed the gains."""
    operator = OffsetOperator(sky, solution.gains.weight(sky.entries.nside))
    return operator.used_map.sum() < sky.entries.share.summed(sky.allowed.sum()) / 2
