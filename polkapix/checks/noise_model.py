"""Whether the noise is what the weights and the prior take it to be."""

from collections.abc import Iterable, Iterator

import numpy as np

from polkapix.checks.check import Check
from polkapix.checks.shared_noise import check_shared_noise
from polkapix.errors import PolkapixError, listing
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.noise.measure import DetectorNoise, MeasuredNoise, quick_noise
from polkapix.noise.sample_bands import sample_bands

_NAME = "noise_model"
# In standard errors: one band, and the χ² of all the others.
_LINE, _MISFIT = 5.5, 7.0
# As a share of the power. Less changes no error by more than a few per cent.
_LEAST_MISFIT = 0.1
# Over the white level.
_LARGE_FLOOR = 0.5
_LARGEST_SIGMA_RATIO, _LARGEST_POWER_RATIO = 1.25, 3.0
# The differences between samples hold drifts too, and a filter lowers them.
_FASTEST_POWER = 0.15, 2.0
# Far above the white level, a prior leaves the noise free whatever it says.
_FREE = 300.0
_MOST_NAMED = 4
_WRONG_SIGMA = (
    "The white noise is not what the weights assume: {}. The map's variances and the errors are "
    "off by as much. Leave out sigma to have it measured, or correct it."
)
Fault = tuple[str, str]


def check_noise(
    destriper: Destriper,
    solution: Solution,
    measured: MeasuredNoise | None,
    residuals: Residuals | None = None,
) -> list[Check]:
    """`measured` gave the prior, if anything did. `residuals` are the solution's, if at hand."""
    if measured:
        on_rings, summary = not solution.ring_list.baseline_s, map(_summary, measured.detectors)
        faults = (fault for noise in measured.detectors for fault in _faults(noise, on_rings))
        model = _judged(faults, f"Measured: {listing(summary)}.")
    elif destriper.noise:
        try:
            measured = quick_noise(destriper, solution, residuals)
        except PolkapixError:
            return [Check.ok(_NAME, "Not tested: these data are too few to measure a spectrum.")]
        model = _check_given(measured, destriper.noise)
    else:
        return [_judged(_sigma_faults(solution), "No σ disagrees with the fastest noise.")]
    return [model, check_shared_noise(measured).hidden_by(model if model.failed else None)]


def _check_given(measured: MeasuredNoise, spectra: tuple[NoiseSpectrum, ...]) -> Check:
    pairs = zip(measured.detectors, spectra, strict=True)
    faults = (fault for pair in pairs for fault in _contradictions(*pair, measured.absorbed))
    return _judged(faults, "The data agree with the given spectrum.")


def _judged(faults: Iterable[Fault], sound: str) -> Check:
    """A fault is a message, and what goes in its gap."""
    by_message: dict[str, list[str]] = {}
    for message, finding in faults:
        by_message.setdefault(message, []).append(finding)
    if not by_message:
        return Check.ok(_NAME, sound)
    filled = (message.format(listing(found, _MOST_NAMED)) for message, found in by_message.items())
    return Check.warning(_NAME, " ".join(filled))


def _summary(noise: DetectorNoise) -> str:
    if noise.fit is None:
        return f"{noise.detector} has no noise to measure"
    if not noise.f_knee:
        return f"{noise.detector} is white"
    at_limit = noise.bands is not None and noise.alpha > noise.bands.steepest - 0.005
    slope = f"{noise.alpha:.2f}" + " or more" * at_limit
    return f"{noise.detector} has a knee at {noise.f_knee:.3g} Hz and a slope of {slope}"


def _faults(noise: DetectorNoise, on_rings: bool) -> Iterator[Fault]:
    if noise.fit is None or noise.bands is None:
        return
    fit, bands = noise.fit, noise.bands
    worst, line = np.argmax(np.abs(fit.deviation)), fit.deviation > _LINE
    others = fit.deviation[~line] @ fit.deviation[~line]
    ratio = bands.power[worst] / fit.model[worst]
    real = np.abs(fit.deviation) > min(3, abs(fit.deviation[worst]) / 2)
    large = (np.abs(bands.power / fit.model - 1)[real] > _LEAST_MISFIT).any()
    floor = fit.floor / fit.spectrum.level
    if floor > _LARGE_FLOOR and on_rings and noise.f_knee:
        yield (
            "The rings hold a power that the prior leaves out, so the map is noisier than its "
            "variances say: {}. Drifts leave it where gaps or few samples make a "
            "pixel's hits differ between turns: set destriping.baseline_s. So does a sky finer "
            "than the pixels: raise the nsides.",
            f"{noise.detector} has {floor:.2g} times its white noise",
        )
    elif floor > _LARGE_FLOOR:
        yield (
            "The rings hold a flat power that the steps between samples do not show: {}. It was "
            "not taken for a knee, but it may hide one, and sigma may be too high. A sky finer "
            "than the pixels does this (raise rings.nside and destriping.nside, or use a mask), "
            "as do many gaps.",
            f"{noise.detector} has {floor:.2g} times its white noise",
        )
    elif large and (line.any() or others > fit.freedom + _MISFIT * np.sqrt(2 * fit.freedom)):
        yield (
            "A knee and a slope do not fit the noise: {}. The prior leaves such noise in the map, "
            "and the errors omit it. Filter a spectral line from the timelines; a signal that "
            "follows the spin needs a template.",
            f"{noise.detector} has {ratio:.3g} times the fitted power at "
            f"{bands.frequency[worst]:.3g} Hz",
        )
    yield from _wrong_sigma(noise)


def _wrong_sigma(noise: DetectorNoise) -> Iterator[Fault]:
    assert noise.bands is not None
    ratio, error = noise.sigma / noise.weights_sigma, 4 * noise.sigma_error / noise.sigma
    if not noise.bands.in_floor.all() and max(ratio, 1 / ratio) > _LARGEST_SIGMA_RATIO + error:
        finding = f"has a sigma of {noise.sigma:.3g} against {noise.weights_sigma:.3g}"
        yield _WRONG_SIGMA, f"{noise.detector} {finding}"


def _contradictions(noise: DetectorNoise, given: NoiseSpectrum, absorbed: float) -> Iterator[Fault]:
    if noise.fit is None or noise.bands is None:
        return
    bands, fit = noise.bands, noise.fit
    found, stated = bands.of(fit.spectrum), bands.of(given)
    counts = np.minimum(found, stated) <= max(_FREE, np.sort(found[bands.in_floor])[2])
    margin = _LARGEST_POWER_RATIO * (1 + 3 * fit.error / fit.model)
    ratio = found / stated
    off = counts & ((ratio > margin) | (ratio < (1 - min(absorbed, 0.9)) / margin))
    if not off.any():
        yield from _wrong_sigma(noise)
        return
    less = ratio[off][np.abs(np.log(ratio[off])).argmax()] < 1
    knee = f"a knee at {given.f_knee:g} Hz and a slope of {given.alpha:g}"
    yield (
        f"The data have far {'less' if less else 'more'} slow noise than destriping.noise says, "
        f"with {'white noise' if given.is_white else knee}: {{}}. The errors and the map's "
        "variances are then wrong. Set destriping.noise: measured, or correct it"
        + (" (f_knee is in Hz)." if less else "."),
        _summary(noise),
    )


def _sigma_faults(solution: Solution) -> Iterator[Fault]:
    gains, ring_list, (least, most) = solution.gains, solution.ring_list, _FASTEST_POWER
    given = np.isfinite(gains.sigma) & (
        True if gains.sigma_measured is None else ~gains.sigma_measured
    )
    for d in np.flatnonzero(given).tolist():
        bands = sample_bands(ring_list.table[ring_list.of(d)], gains.sigma[d])
        if bands and not least < bands.power[0] < most * (1 + 4 / np.sqrt(bands.modes[0])):
            found = gains.sigma[d] * np.sqrt(bands.power[0])
            yield (
                _WRONG_SIGMA,
                f"{gains.names[d]} has about {found:.2g} against {gains.sigma[d]:.3g}",
            )
