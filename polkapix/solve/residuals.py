"""What is left of the entries once a solution and the sky are taken out."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polkapix.rings.ringset import Baselines
from polkapix.solve.entries import SortedEntries
from polkapix.solve.model import Instrument, Model
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.operator import OffsetOperator


@dataclass(frozen=True)
class Residuals:
    """Noise within rings stays in them, even if harmonics were fitted to it.

    values: by entry, in K; 0 in a pixel that is left out.
    sky: (the entries' pixels, 3), the I, Q and U that were taken out.
    sums: Σ hits · values, by baseline.
    """

    operator: OffsetOperator
    values: np.ndarray = field(repr=False)
    sky: np.ndarray = field(repr=False)
    sums: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, destriper: Destriper, instrument: Instrument, offsets: Offsets) -> "Residuals":
        if offsets.harmonics is not None:
            destriper = replace(destriper, noise=(), tolerance=max(destriper.tolerance, 1e-8))
            offsets = destriper.offsets(instrument, offsets)
        entries, operator = destriper.sky.entries, destriper.last_operator(instrument.gains)
        if operator is None or (operator.active & np.isnan(offsets.relative)).any():
            weight = instrument.gains.weight(entries.nside) * np.isfinite(offsets.relative)
            operator = OffsetOperator(destriper.sky, weight)
        values = Model(entries.baselines, instrument, offsets.relative).remainder(entries)
        sky = np.zeros((entries.pixels.size, 3))
        sums = operator.remove_sky(values, sky) / np.where(operator.active, operator.weight, 1)
        return cls(operator, values, sky, sums)

    @property
    def entries(self) -> SortedEntries:
        return self.operator.sky.entries

    @property
    def baselines(self) -> Baselines:
        return self.entries.baselines

    @property
    def weight(self) -> np.ndarray:
        """By baseline, of one sample."""
        return self.operator.weight * self.operator.active

    @cached_property
    def chi_square(self) -> np.ndarray:
        """By baseline, per degree of freedom; NaN for a ring that has too few."""
        operator, squares = self.operator, self.entries.ring_sums(self.values, self.values)
        squares -= self.sums**2 / np.maximum(operator.hits, 1)
        return operator.weight * squares / self.freedom

    @property
    def freedom(self) -> np.ndarray:
        return np.where(self.operator.freedom > 2, self.operator.freedom - 1, np.nan)
