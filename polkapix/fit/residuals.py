"""What is left of the entries once a solution and the sky are taken out."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polkapix.fit.offsets import Destriper, Offsets
from polkapix.model.terms import Instrument, Model
from polkapix.operators.entries import SortedEntries
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.rings.ringset import RingList


@dataclass(frozen=True)
class Residuals:
    """Noise within rings stays in them, even if harmonics were fitted to it.

    values: by entry, in K; 0 in a pixel that is left out.
    sky: (the entries' pixels, 3), the I, Q and U that were taken out.
    sums: Σ hits · values, by ring.
    """

    operator: OffsetOperator
    values: np.ndarray = field(repr=False)
    sky: np.ndarray = field(repr=False)
    sums: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, destriper: Destriper, instrument: Instrument, offsets: Offsets) -> "Residuals":
        if offsets.within is not None:
            destriper = replace(destriper, noise=(), tolerance=max(destriper.tolerance, 1e-8))
            offsets = destriper.offsets(instrument, offsets)
        entries, operator = destriper.sky.entries, destriper.last_operator(instrument.gains)
        plain = isinstance(operator, OffsetOperator) and operator.terms.size == offsets.value.size
        if not (operator and plain) or (operator.active & np.isnan(offsets.relative)).any():
            weight = instrument.gains.weight(entries.nside) * np.isfinite(offsets.relative)
            operator = OffsetOperator(destriper.sky, weight)
        assert isinstance(operator, OffsetOperator)
        values = Model(entries.ring_list, instrument, offsets.relative).remainder(entries)
        sky = np.zeros((entries.pixels.size, 3))
        sums = operator.remove_sky(values, sky) / np.where(operator.active, operator.weight, 1)
        return cls(operator, values, sky, sums)

    @property
    def entries(self) -> SortedEntries:
        return self.operator.sky.entries

    @property
    def ring_list(self) -> RingList:
        return self.entries.ring_list

    @property
    def weight(self) -> np.ndarray:
        """By ring, of one sample."""
        return self.operator.weight * self.operator.active

    def where_used(self, by_pixel: np.ndarray) -> np.ndarray:
        """From values for the entries' pixels, those of all the pixels that stay in."""
        return self.entries.share.joined(by_pixel[self.operator.used_pixels])

    @cached_property
    def chi_square(self) -> np.ndarray:
        """By ring, per degree of freedom; NaN for a ring that has too few."""
        operator, squares = self.operator, self.entries.ring_sums(self.values, self.values)
        squares -= self.sums**2 / np.maximum(operator.hits, 1)
        return operator.weight * squares / self.freedom

    @property
    def freedom(self) -> np.ndarray:
        return np.where(self.operator.freedom > 2, self.operator.freedom - 1, np.nan)
