"""Whether a white level, a knee and a slope describe each detector's noise."""

from collections.abc import Iterator

import numpy as np

from polkapix.checks.check import Check
from polkapix.errors import listing
from polkapix.noise.measure import DetectorNoise, MeasuredNoise

# In standard errors: one band, and the χ² of all the others.
_LINE, _MISFIT = 5.5, 7.0
# Over the white level.
_LARGE_FLOOR = 0.5
_LARGEST_SIGMA_RATIO = 1.4


def check_noise_model(measured: MeasuredNoise) -> Check:
    by_fault: dict[str, list[str]] = {}
    for noise in measured.detectors:
        for fault, finding in _faults(noise):
            by_fault.setdefault(fault, []).append(f"{noise.detector} {finding}")
    if by_fault:
        faults = (fault.format(listing(found)) for fault, found in by_fault.items())
        return Check.warning("noise_model", " ".join(faults))
    return Check.ok("noise_model", f"Measured: {listing(map(_summary, measured.detectors))}.")


def _summary(noise: DetectorNoise) -> str:
    if noise.fit is None:
        return f"{noise.detector} has no noise to measure"
    if not noise.f_knee:
        return f"{noise.detector} is white"
    at_limit = noise.bands is not None and noise.alpha > noise.bands.steepest - 0.005
    slope = f"{noise.alpha:.2f}" + " or more" * at_limit
    return f"{noise.detector} has a knee at {noise.f_knee:.3g} Hz and a slope of {slope}"


def _faults(noise: DetectorNoise) -> Iterator[tuple[str, str]]:
    """Each fault's message, and what goes in its gap."""
    if noise.fit is None or noise.bands is None:
        return
    fit, bands = noise.fit, noise.bands
    worst, line = np.argmax(np.abs(fit.deviation)), fit.deviation > _LINE
    others = fit.deviation[~line] @ fit.deviation[~line]
    ratio = bands.power[worst] / fit.model[worst]
    if line.any() or others > fit.freedom + _MISFIT * np.sqrt(2 * fit.freedom):
        yield (
            "A knee and a slope do not fit the noise: {}. The prior leaves such noise in the map, "
            "and the errors omit it. Filter a spectral line from the timelines; a signal that "
            "follows the spin needs a template.",
            f"has {ratio:.3g} times the fitted power at {bands.frequency[worst]:.3g} Hz",
        )
    if fit.floor > _LARGE_FLOOR * fit.spectrum.level:
        yield (
            "The rings hold a flat power that the steps between samples do not show: {}. It was "
            "not taken for a knee, but it may hide one, and sigma may be too high. A sky finer "
            "than the pixels does this (raise rings.nside and destriping.nside, or use a mask), "
            "as do many gaps.",
            f"has {fit.floor / fit.spectrum.level:.2g} times its white noise",
        )
    sigma_ratio = noise.sigma / noise.assumed_sigma
    if not bands.in_floor.all() and max(sigma_ratio, 1 / sigma_ratio) > _LARGEST_SIGMA_RATIO:
        yield (
            "The white noise is not what the weights assume: {}. Set each detector's sigma to the "
            "measured one.",
            f"has a sigma of {noise.sigma:.3g} against {noise.assumed_sigma:.3g}",
        )
