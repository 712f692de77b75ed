"""A noise spectrum, less its white part, as a sum of recursive filters with positive weights.

A `quadrature` spectrum no steeper than α = 2 is a sum of Lorentzians, which are filters of the
first order. The others have a longer tail or a steeper fall, and take filters of the second order,
whose spectra are squared Lorentzians. So does a knee near the sampling rate, which aliasing bends.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from polkapix.model.spectrum import NoiseSpectrum

# The slow part is drawn up to the frequency at which it falls under this share of the white level.
_NEGLIGIBLE = 1 / 256
_LORENTZIANS_PER_DECADE, _SQUARES_PER_DECADE = 1.5, 2
_LEAST_SAMPLES_A_KNEE_PERIOD = 9.99
_ALIASES = np.arange(-12, 13)


class Filters(NamedTuple):
    """For a white level of 1 per √Hz.

    rate, size: each filter's inverse correlation time and r.m.s.
    points_per_second: at which their sum must be drawn, to be interpolated between.
    unalias: what mends the amplitudes of samples, at even frequencies up to half their rate.
    """

    order: int
    rate: np.ndarray
    size: np.ndarray
    points_per_second: float
    unalias: np.ndarray | None = None

    def step_variance(self, seconds: np.ndarray) -> np.ndarray:
        """Of the difference between the means over two such times, one after the other."""

        def of_integral(x: np.ndarray) -> np.ndarray:
            first = x + np.expm1(-x)
            return 2 * (first if self.order == 1 else 3 * first + x * np.expm1(-x))

        x = seconds[:, None] * self.rate
        whole = (4 * of_integral(x) - of_integral(2 * x)) / x**2
        return np.where(x > 1e-3, whole, 4 * x / 3 if self.order == 1 else x**2) @ self.size**2


@cache
def filters_of(spectrum: NoiseSpectrum, sample_rate_hz: float) -> Filters:
    alpha, knee = spectrum.alpha, spectrum.f_knee
    tail = 2 if spectrum.form == "quadrature" else alpha
    points = 2 * knee * _NEGLIGIBLE ** (-1 / max(tail, 0.1))
    if alpha <= tail == 2 and sample_rate_hz >= _LEAST_SAMPLES_A_KNEE_PERIOD * knee:
        corners, weights = lorentzians(spectrum)
        return Filters(1, 2 * np.pi * corners, np.sqrt(np.pi * weights / corners), points)
    if 2 * points <= sample_rate_hz:
        corners, variances = _squared_lorentzians(spectrum, points)
        return Filters(2, 2 * np.pi * corners, np.sqrt(variances), points)
    corners, variances = _squared_lorentzians(spectrum, sample_rate_hz)
    frequency = np.linspace(0, sample_rate_hz / 2, 33)[1:]
    drawn = 1 + _sampled(corners, frequency, sample_rate_hz) @ variances
    mend = np.append(1, np.sqrt(spectrum.power(frequency) / drawn))
    unalias = mend if np.abs(mend**2 - 1).max() > 2 * _NEGLIGIBLE else None
    return Filters(2, 2 * np.pi * corners, np.sqrt(variances), sample_rate_hz, unalias)


def lorentzians(spectrum: NoiseSpectrum) -> tuple[np.ndarray, np.ndarray]:
    """Corners f_j and weights c_j for which 1 + Σ c_j / (f² + f_j²) is the spectrum."""
    alpha, low, high = spectrum.alpha, spectrum.f_min, spectrum.f_knee
    if alpha == 2:
        return np.array([low]), np.array([high**2 - low**2])
    from scipy.optimize import least_squares

    # Poles and zeros that alternate evenly in log f follow a power law; the fit mends its ends.
    count = int(np.ceil(_LORENTZIANS_PER_DECADE * np.log10(high / low)))
    places = (np.arange(count) + 0.5 + np.array([[-0.25], [0.25]]) * alpha) / count
    frequency = np.geomspace(low / 10, high * 30, 40 * count)
    target = np.log(spectrum.power(frequency))

    def misfit(logarithms: np.ndarray) -> np.ndarray:
        poles, zeros = np.log(frequency**2 + np.exp(2 * logarithms).reshape(2, count, 1)).sum(1)
        return (zeros - poles - target) / alpha

    fitted = least_squares(misfit, np.log(low * (high / low) ** places).ravel(), method="lm")
    poles, zeros = np.exp(2 * fitted.x).reshape(2, count)
    apart = poles - poles[:, None] + np.eye(count)
    weights = np.prod((zeros - poles[:, None]) / apart, axis=1)
    return np.sqrt(poles[weights > 0]), weights[weights > 0]


def _squared_lorentzians(spectrum: NoiseSpectrum, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners and variances of the filters whose samples at that rate fit the spectrum."""
    from scipy.optimize import nnls

    low, high = min(spectrum.f_min, rate_hz / 10), rate_hz / 2
    steps = np.arange(-2, np.ceil(_SQUARES_PER_DECADE * np.log10(high / low)) + 1)
    corners = 1.2 * low * 10 ** (steps / _SQUARES_PER_DECADE)
    frequency = np.geomspace(low / 10, high, 20 * corners.size)
    # A steep spectrum turns more sharply at f_min than these can, which must not spoil the rest.
    weight = np.where(frequency < 3 * low, 0.1, 1) / spectrum.power(frequency)
    columns = weight[:, None] * _sampled(corners, frequency, rate_hz)
    unit = columns.max(axis=0)
    variances = nnls(columns / unit, weight * spectrum.excess(frequency))[0] / unit
    return corners[variances > 0], variances[variances > 0]


def _sampled(corners: np.ndarray, frequency: np.ndarray, rate_hz: float) -> np.ndarray:
    """(frequencies, filters): the spectra of second-order filters of variance 1, with aliases."""
    folded = (frequency[:, None] + rate_hz * _ALIASES)[..., None]
    return 2 / np.pi * (corners**3 / (folded**2 + corners**2) ** 2).sum(axis=1)
