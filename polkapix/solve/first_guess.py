"""Where the iteration starts: each detector's noise, weights and first gain."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from polkapix.rings.levels import detector_levels
from polkapix.rings.ringset import RingSet
from polkapix.rings.variances import ring_variances
from polkapix.solve.gains import Gains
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
