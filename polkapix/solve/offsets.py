"""Destriping: the terms of each detector and ring (the paper's sections 2.3 and 4.2)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.solve.baseline_operator import BaselineOperator
from polkapix.solve.gains import Gains
from polkapix.solve.harmonics import NoiseSpectrum, harmonic_precision
from polkapix.solve.model import Instrument, Model
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.ring_terms import RingTerms, SpinHarmonics
from polkapix.solve.short_baselines import ShortBaselines
from polkapix.solve.sky_model import SkyModel
from polkapix.solve.solvers import Cholesky, Solved, conjugate_gradient, without_noise


@dataclass(frozen=True)
class Offsets:
    """By baseline, in K_CMB, and NaN for a ring with no usable entry.

    value: sums to 0 in each group.
    relative: the offsets of the rings as stored, less their levels. They hardly depend on the gain.
    group: 0 for the largest set of rings that shared pixels join; −1 with no offset.
    residuals: the solver's history.
    harmonics: with a noise prior, the cosine and the sine of each harmonic of the spin; or
        else each short baseline's level, less its stretch's offset.
    """

    value: np.ndarray
    relative: np.ndarray = field(repr=False)
    group: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    harmonics: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Destriper:
    """`noise` has each detector's spectrum, for a prior on the noise within rings."""

    sky: SkyModel
    solver: str = "cg"
    tolerance: float = 1e-10
    max_steps: int = 2000
    noise: tuple[NoiseSpectrum, ...] = ()

    @cached_property
    def terms(self) -> RingTerms:
        entries = self.sky.entries
        if entries.baselines.baseline_s:
            red = any(spectrum.excess(np.array(1e-3)) for spectrum in self.noise)
            return ShortBaselines(entries, self.noise) if red else RingTerms(entries)
        precision = harmonic_precision(entries.baselines, self.noise)
        return SpinHarmonics(entries, precision) if precision.size else RingTerms(entries)

    def operator(self, gains: Gains) -> OffsetOperator:
        nside = self.sky.entries.nside
        weight, terms = gains.weight(nside), self.terms
        if isinstance(terms, ShortBaselines):
            operator: OffsetOperator = BaselineOperator(self.sky, weight, terms)
        else:
            operator = OffsetOperator(self.sky, weight, terms)
        if not (operator.hits if isinstance(terms, ShortBaselines) else operator.diagonal).any():
            raise PolkapixError(
                f"no pixel at nside {nside} ties rings together: all are masked, "
                "seen once, or seen at too few angles to separate Q and U. Use a smaller mask or "
                "a lower nside, or fit intensity alone (polarization_nside: null)"
            )
        vars(self)["_last"] = gains.value, gains.sigma, operator
        return operator

    def last_operator(self, gains: Gains) -> OffsetOperator | None:
        """The one that was last made, if that was for these gains."""
        value, sigma, operator = vars(self).get("_last", (None, None, None))
        return operator if value is gains.value and sigma is gains.sigma else None

    def solve(self, operator: OffsetOperator, b: np.ndarray, start: np.ndarray) -> Solved:
        """It may work in b and in `start`."""
        if self.solver == "direct":
            return Solved(Cholesky(operator).solve(b), [])
        tolerance = self.tolerance
        if self.sky.entries.baselines.baseline_s and not isinstance(operator, BaselineOperator):
            tolerance = without_noise(tolerance)
        return conjugate_gradient(operator, b, start, tolerance, self.max_steps, overwrite=True)

    def start(self, earlier: Offsets | None) -> np.ndarray:
        if earlier is None:
            return np.zeros(self.terms.size)
        return self.terms.joined(np.nan_to_num(earlier.relative), earlier.harmonics)

    def offsets(self, instrument: Instrument, earlier: Offsets | None = None) -> Offsets:
        """Solve F x = ΓᵀN⁻¹Z (signal/g − dipole − templates), from the earlier offsets, if any."""
        entries, gains = self.sky.entries, instrument.gains
        operator = self.operator(gains)
        b = operator.remove_sky(Model(entries.baselines, instrument).remainder(self.terms.entries))
        x, residuals = self.solve(operator, b, self.start(earlier))
        del b
        relative, missing = self.terms.offsets(x), np.where(operator.active, 0, np.nan)
        value = operator.centred(relative + entries.baselines.table["level"] * gains.inverse)
        history, harmonics = np.array(residuals), self.terms.within(x)
        return Offsets(value + missing, relative + missing, operator.group, history, harmonics)
