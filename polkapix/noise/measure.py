"""All detectors' noise, from a solution that has no prior."""

from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.noise.bands import Bands
from polkapix.noise.baseline_bands import measure_on_baselines
from polkapix.noise.fit import SpectrumFit
from polkapix.noise.ring_bands import measure_on_rings
from polkapix.solve.harmonics import NoiseSpectrum
from polkapix.solve.iteration import Solution
from polkapix.solve.offsets import Destriper
from polkapix.solve.residuals import Residuals

COLUMNS = (
    *("detector", "sigma", "f_knee", "alpha", "sigma_error", "f_knee_error", "alpha_error"),
    *("form", "chi_square", "degrees_of_freedom"),
)


@dataclass(frozen=True)
class DetectorNoise:
    """White noise has a knee and a slope of 0, with NaN for their errors.

    sigma: the white noise per sample, in signal units; NaN if there was none to measure.
    f_knee: in Hz.
    prior: the spectrum, with its white level over the variance that the weights assume.
    bands, fit: in units of the square of `assumed_sigma`, the σ in the weights.
    """

    detector: str
    sigma: float = np.nan
    f_knee: float = 0.0
    alpha: float = 0.0
    sigma_error: float = np.nan
    f_knee_error: float = np.nan
    alpha_error: float = np.nan
    form: str = "additive"
    chi_square: float = np.nan
    degrees_of_freedom: int = 0
    assumed_sigma: float = field(default=np.nan, repr=False)
    prior: NoiseSpectrum = field(default=NoiseSpectrum(), repr=False)
    bands: Bands | None = field(default=None, repr=False)
    fit: SpectrumFit | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, name: str, assumed_sigma: float, weight: float, bands: Bands, fit: SpectrumFit
    ) -> "DetectorNoise":
        """`weight` is a typical ring's, over that which `assumed_sigma` alone would give."""
        spectrum, (level_error, knee_error, alpha_error) = fit.spectrum, fit.errors.tolist()
        sigma = assumed_sigma * spectrum.level**0.5
        return cls(
            detector=name,
            sigma=sigma,
            f_knee=spectrum.f_knee,
            alpha=spectrum.alpha,
            sigma_error=sigma * level_error / spectrum.level / 2,
            f_knee_error=knee_error,
            alpha_error=alpha_error,
            form=spectrum.form,
            chi_square=fit.chi_square,
            degrees_of_freedom=fit.freedom,
            assumed_sigma=assumed_sigma,
            prior=replace(spectrum, level=spectrum.level * weight),
            bands=bands,
            fit=fit,
        )


@dataclass(frozen=True)
class MeasuredNoise:
    detectors: tuple[DetectorNoise, ...]

    @property
    def prior(self) -> tuple[NoiseSpectrum, ...]:
        """Each detector's spectrum, or none if all are white."""
        red = any(noise.f_knee for noise in self.detectors)
        return tuple(noise.prior for noise in self.detectors) if red else ()

    @property
    def rows(self) -> list[list[object]]:
        """Under COLUMNS."""
        return [[getattr(noise, column) for column in COLUMNS] for noise in self.detectors]


def measure_noise(destriper: Destriper, pilot: Solution) -> MeasuredNoise:
    """`destriper` is the one that solved the pilot's offsets."""
    gains, baselines = pilot.gains, pilot.baselines
    residuals = Residuals.of(destriper, pilot.instrument, pilot.offsets)
    weight = residuals.weight * (gains.sigma[baselines.detector] * gains.inverse) ** 2
    detectors = [DetectorNoise(name) for name in gains.names]
    if baselines.baseline_s:
        measured = measure_on_baselines(residuals, pilot)
    else:
        measured = measure_on_rings(residuals, gains, destriper.max_steps)
    for d, found in measured.items():
        own = weight[baselines.of(d)]
        typical = float(np.median(own[own > 0]))
        detectors[d] = DetectorNoise.of(gains.names[d], float(gains.sigma[d]), typical, *found)
    return MeasuredNoise(tuple(detectors))
