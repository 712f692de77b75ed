"""Where the iteration starts: each detector's noise, weights and first gain."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.terms import Instrument
from polkapix.noise.measure import MeasuredNoise
from polkapix.noise.sample_bands import white_share
from polkapix.rings.ringset import RingSet
from polkapix.timelines.detector import horn_of
from polkapix.weights.levels import detector_levels
from polkapix.weights.variances import ring_variances


def first_guess(
    rings: RingSet,
    spectrum: NoiseSpectrum | None = None,
    gain_steps: int = 1,
    templates: Iterable[Mapping[str, Any]] = (),
    robust_weights: bool = True,
    by_horn: bool = False,
) -> Instrument:
    """A σ that is not given is the white part of the fastest noise, under `spectrum` if known."""
    ring_list, levels = rings.ring_list, detector_levels(rings)
    spectrum = None if spectrum is None or spectrum.is_white else spectrum
    variances = (
        ring_variances(rings, by_horn, robust_weights) if robust_weights or by_horn else None
    )
    measured = np.array([detector.sigma is None for detector in rings.detectors])
    for d in np.flatnonzero(measured & np.isfinite(levels.sigma)).tolist():
        if not (variances and variances.low_pass[d]):
            table = ring_list.table[ring_list.of(d)]
            levels.sigma[d] *= white_share(table, levels.sigma[d], spectrum) ** 0.5
    gains = replace(
        Gains.first_guess(ring_list, levels, gain_steps),
        variances=variances,
        sigma_measured=measured,
        horns=tuple(map(horn_of, rings.detectors)),
    )
    return Instrument.first_guess(gains, templates)


def with_measured_sigma(start: Instrument, measured: MeasuredNoise) -> Instrument:
    sigma = np.array([noise.weights_sigma for noise in measured.detectors])
    sigma = np.where(np.isfinite(sigma), sigma, start.gains.sigma)
    if np.array_equal(sigma, start.gains.sigma, equal_nan=True):
        return start
    return replace(start, gains=replace(start.gains, sigma=sigma))
