"""The one measurement of each detector's noise.

The residuals of a solution give the power in bands of frequency, and the differences between
samples give one more. A white level, a knee and a slope are fitted to all of them together.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.model.circles import mostly_circles
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.noise.bands import Bands
from polkapix.noise.baseline_bands import Octaves
from polkapix.noise.fit import SpectrumFit, fit_spectra, rough_fit
from polkapix.noise.layout import Layout
from polkapix.noise.ring_bands import Harmonics
from polkapix.noise.sample_bands import sample_bands
from polkapix.noise.shared import SharedNoise, shared_noise
from polkapix.rings.rings import LAGS
from polkapix.timelines.detector import Detector, horn_of

COLUMNS = (
    *("detector", "sigma", "f_knee", "alpha", "sigma_error", "f_knee_error", "alpha_error"),
    *("form", "chi_square", "degrees_of_freedom", "shared_in_horn", "shared_with_others"),
)
# In standard errors, above the fit: the differences between samples have kept some of the sky.
# That excess becomes their error, since the other bands alone may not fix the white level.
_HOLDS_SKY = 4.0
# Over the samples' power at some lag: drifts that leak into the residuals have misled the fit.
_ABOVE_LAGS = 1.1
# White noise needs no second solution, unless its σ was further off than this.
_SAME_SIGMA = 0.02


@dataclass(frozen=True)
class DetectorNoise:
    """White noise has a knee and a slope of 0, with NaN for their errors.

    sigma: the white noise per sample, in signal units; NaN if there was none to measure.
    f_knee: in Hz.
    weights_sigma: the σ to weight the detector by: the given one, or else the measured.
    prior: the spectrum, with its white level over the variance that those weights assume.
    bands, fit: in units of the square of `assumed_sigma`, the σ of the solution that was measured.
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
    weights_sigma: float = field(default=np.nan, repr=False)
    shared: SharedNoise = field(default_factory=SharedNoise, repr=False)

    @classmethod
    def of(cls, name: str, assumed_sigma: float, bands: Bands, fit: SpectrumFit) -> "DetectorNoise":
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
            bands=bands,
            fit=fit,
        )

    @property
    def shared_in_horn(self) -> float:
        """The correlation of its fast noise with that of its horn's other detectors."""
        return float(self.shared.value[0, 0])

    @property
    def shared_with_others(self) -> float:
        return float(self.shared.value[0, 1])


@dataclass(frozen=True)
class MeasuredNoise:
    """`absorbed` is about the share of the noise that the map took up, and was corrected for."""

    detectors: tuple[DetectorNoise, ...]
    absorbed: float = 0.0

    @property
    def prior(self) -> tuple[NoiseSpectrum, ...]:
        """Each detector's spectrum, or none if all are white."""
        red = any(noise.f_knee for noise in self.detectors)
        return tuple(noise.prior for noise in self.detectors) if red else ()

    @property
    def rows(self) -> list[list[object]]:
        """Under COLUMNS."""
        return [[getattr(noise, column) for column in COLUMNS] for noise in self.detectors]


def measure_noise(destriper: Destriper, solution: Solution) -> MeasuredNoise:
    """`destriper` is the one that solved the offsets."""
    if solution.ring_list.baseline_s:
        return _measured(Octaves(destriper, solution, quick=False), destriper, solution)
    if mostly_circles(solution.ring_list):
        return _measured(Harmonics(destriper, solution, None), destriper, solution)
    return MeasuredNoise(tuple(_of_samples(solution, d) for d in range(solution.gains.sigma.size)))


def _of_samples(solution: Solution, d: int) -> DetectorNoise:
    """The residuals of other rings keep no times, which leaves the differences of samples."""
    ring_list, sigma = solution.ring_list, float(solution.gains.sigma[d])
    if not (bands := sample_bands(ring_list.table[ring_list.of(d)], sigma, len(LAGS))):
        return DetectorNoise(ring_list.names[d])
    (fit,) = fit_spectra([bands])
    noise = DetectorNoise.of(ring_list.names[d], sigma, bands, fit)
    return replace(noise, prior=fit.spectrum, weights_sigma=sigma)


def quick_noise(
    destriper: Destriper,
    solution: Solution,
    residuals: Residuals | None = None,
) -> MeasuredNoise:
    """With no draws, and so only roughly corrected for the map: enough to judge a given prior."""
    if solution.ring_list.baseline_s:
        layout: Layout = Octaves(destriper, solution, quick=solution.offsets.within is not None)
    else:
        layout = Harmonics(destriper, solution, residuals)
    return _measured(layout, destriper, solution, corrected=False)


def _measured(
    layout: Layout,
    destriper: Destriper,
    solution: Solution,
    corrected: bool = True,
) -> MeasuredNoise:
    gains, ring_list = solution.gains, solution.ring_list
    low_pass = gains.variances.low_pass if gains.variances else np.zeros(len(gains.names), bool)
    tables = {d: ring_list.table[ring_list.of(d)] for d in layout.bands}
    fastest = {d: None if low_pass[d] else sample_bands(tables[d], gains.sigma[d]) for d in tables}

    def bands(d: int) -> Bands:
        return layout.bands[d].followed_by(fastest[d])

    def rough(d: int, earlier: SpectrumFit | None) -> SpectrumFit:
        """The longer lags may hold sky, so they count only if the fit has more power than they."""
        fit, own = rough_fit(bands(d), earlier), fastest[d]
        if own and own.power.size == 1 and fit.spectrum.f_knee:
            every = sample_bands(tables[d], gains.sigma[d], len(LAGS)) or own
            ratio = fit.spectrum.level * every.of(fit.spectrum) / every.power
            if (ratio > _ABOVE_LAGS + _HOLDS_SKY / np.sqrt(every.modes)).any():
                fastest[d] = every
                return rough_fit(bands(d))
        return fit

    fits = {d: rough(d, None) for d in tables}
    for _ in layout.corrections(fits) if corrected and fits else ():
        fits.update({d: rough(d, fits[d]) for d in fits})
    for d, fit in fits.items():
        if (
            corrected
            and (own := fastest[d])
            and own.power.size == 1
            and fit.deviation[-1] > _HOLDS_SKY
        ):
            fastest[d] = replace(own, modes=(own.power / fit.model[-1] - 1) ** -2)
    if corrected:
        final = fit_spectra([bands(d) for d in fits], list(fits.values()))
        fits = dict(zip(fits, final, strict=True))

    horns = gains.horns or [horn_of(Detector(name)) for name in gains.names]
    shared = shared_noise(layout.series, layout.drawn_series, layout.absorbed, horns)
    weight = gains.weight(destriper.sky.entries.nside)
    weight = weight * (gains.sigma[ring_list.detector] * gains.inverse) ** 2
    if gains.variances:
        weight *= gains.variances.relative
    red, detectors = any(fit.spectrum.f_knee for fit in fits.values()), []
    for d, name in enumerate(gains.names):
        if d not in fits:
            detectors.append(DetectorNoise(name))
            continue
        own, level = weight[ring_list.of(d)], fits[d].spectrum.level
        free = gains.sigma_measured is not None and gains.sigma_measured[d] and not low_pass[d]
        taken = level if free and corrected and (red or abs(level**0.5 - 1) > _SAME_SIGMA) else 1.0
        noise = DetectorNoise.of(name, float(gains.sigma[d]), bands(d), fits[d])
        prior = replace(fits[d].spectrum, level=level / taken * float(np.median(own[own > 0])))
        in_weights = noise.assumed_sigma * taken**0.5
        detectors.append(replace(noise, prior=prior, weights_sigma=in_weights, shared=shared[d]))
    return MeasuredNoise(tuple(detectors), layout.absorbed)
