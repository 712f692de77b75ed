"""Where the iteration starts: each detector's noise, weights and first gain."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polkapix.rings.levels import detector_levels
from polkapix.rings.ringset import RingSet
from polkapix.rings.variances import ring_variances
from polkapix.rings.window_noise import window_response
from polkapix.solve.gains import Gains
from polkapix.solve.harmonics import NoiseSpectrum
from polkapix.solve.model import Instrument


def first_guess(
    rings: RingSet,
    gain_steps: int = 1,
    templates: Iterable[Mapping[str, Any]] = (),
    robust_weights: bool = True,
    by_horn: bool = False,
) -> Instrument:
    gains = Gains.first_guess(rings.baselines, detector_levels(rings), gain_steps)
    if robust_weights or by_horn:
        gains = replace(gains, variances=ring_variances(rings, by_horn, robust_weights))
    return Instrument.first_guess(gains, templates)


def with_white_sigma(
    start: Instrument, rings: RingSet, spectra: tuple[NoiseSpectrum, ...]
) -> Instrument:
    """Under short baselines, the prior has the 1/f noise that a measured σ holds, so σ loses it."""
    baselines, sigma = rings.baselines, start.gains.sigma.copy()
    for d, spectrum in enumerate(spectra if baselines.baseline_s else ()):
        if rings.detectors[d].sigma is None and np.isfinite(sigma[d]):
            frequency, share = window_response(baselines.table[baselines.of(d)])
            sigma[d] /= np.sqrt(1 + share @ spectrum.excess(frequency))
    return replace(start, gains=replace(start.gains, sigma=sigma))
