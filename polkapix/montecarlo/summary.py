"""Statistics over the realizations of a campaign."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polkapix.montecarlo.campaign import Realization


class GainStatistics(NamedTuple):
    """Relative to the true gain, each in the shape of the gains. The errors are predicted ones."""

    bias: np.ndarray
    bias_error: np.ndarray
    scatter: np.ndarray
    error: np.ndarray
    error_correlated: np.ndarray


def gain_deviations(realizations: Sequence[Realization]) -> np.ndarray:
    """gain / truth − 1: (realizations, detectors, steps)."""
    return np.array([r.gains.value / r.true_gain - 1 for r in realizations])


def gain_statistics(realizations: Sequence[Realization]) -> GainStatistics:
    mean, scatter = mean_and_scatter(gain_deviations(realizations))
    error = np.mean([np.abs(r.gains.error / r.true_gain) for r in realizations], axis=0)
    correlated = np.mean([np.abs(r.correlated_error / r.true_gain) for r in realizations], axis=0)
    return GainStatistics(mean, scatter / np.sqrt(len(realizations)), scatter, error, correlated)


def spectrum_statistics(realizations: Sequence[Realization]) -> tuple[np.ndarray, np.ndarray]:
    return mean_and_scatter(np.array([r.spectra for r in realizations]))


def mean_and_scatter(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scatter = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)
    return values.mean(axis=0), scatter


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, scatter = mean_and_scatter(values)
    return mean, scatter / np.sqrt(len(values))


def ratio_of_means(values: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its error, in which the scatter that the two share cancels."""
    scale = np.where(scales.mean(axis=0) > 0, scales.mean(axis=0), np.nan)
    ratio = values.mean(axis=0) / scale
    return ratio, mean_and_error(values - ratio * scales)[1] / scale
