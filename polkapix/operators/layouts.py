"""The choice of a layout: the only place that knows them all."""

import numpy as np

from polkapix.model.harmonics import harmonic_precision
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.operators.baseline_operator import BaselineOperator
from polkapix.operators.entries import SortedEntries
from polkapix.operators.interface import Operator
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.operators.ring_terms import RingTerms, SpinHarmonics
from polkapix.operators.short_baselines import ShortBaselines
from polkapix.operators.sky_model import SkyModel


def ring_terms(entries: SortedEntries, noise: tuple[NoiseSpectrum, ...]) -> RingTerms:
    """`noise` has each detector's spectrum, or none. White noise needs only offsets."""
    if entries.ring_list.baseline_s:
        red = any(spectrum.excess(np.array(1e-3)) for spectrum in noise)
        return ShortBaselines(entries, noise) if red else RingTerms(entries)
    precision = harmonic_precision(entries.ring_list, noise)
    return SpinHarmonics(entries, precision) if precision.size else RingTerms(entries)


def operator_of(sky: SkyModel, weight: np.ndarray, terms: RingTerms) -> Operator:
    if isinstance(terms, ShortBaselines):
        return BaselineOperator(sky, weight, terms)
    return OffsetOperator(sky, weight, terms)
