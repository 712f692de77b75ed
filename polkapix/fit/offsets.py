"""Destriping: the terms of each detector and ring (the paper's sections 2.3 and 4.2)."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.solvers import Cholesky, Solved, conjugate_gradient
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.terms import Instrument, Model
from polkapix.operators.interface import Operator
from polkapix.operators.layouts import operator_of, ring_terms
from polkapix.operators.ring_terms import RingTerms
from polkapix.operators.sky_model import SkyModel

# A tolerance of the fitted noise becomes so much smaller as one of |b| if no noise is fitted, down
# to what rounding allows.
_WITHOUT_NOISE, _ROUNDING = 1e-5, 1e-11
# While the joint fit's gains move by more than the first, the second is their offsets' tolerance.
_STILL_MOVING, _WHILE_MOVING = 1e-5, 1e-6
# The tolerance and the most steps of a first guess.
_START_LIMITS = 1e-3, 100
_AMPLITUDES = {"along": "amplitudes"}


@dataclass(frozen=True)
class Offsets:
    """By ring, in K_CMB, and NaN for a ring with no usable entry.

    value: sums to 0 in each group.
    relative: the offsets of the rings as stored, less their levels. They hardly depend on the gain.
    group: 0 for the largest set of rings that shared pixels join; −1 with no offset.
    residuals: the solver's history.
    within: with a noise prior, the cosine and the sine of each harmonic of the spin; or
        else each short baseline's level, less its stretch's offset.
    """

    value: np.ndarray
    relative: np.ndarray = field(repr=False)
    group: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    within: np.ndarray | None = field(
        default=None, repr=False, metadata={"stored": "harmonics"} | _AMPLITUDES
    )

    @property
    def harmonics(self) -> np.ndarray | None:
        """The released name of `within`."""
        return self.within


@dataclass(frozen=True)
class Estimate(Instrument):
    """The instrument as one iteration leaves it for the next.

    change: the last step's largest, as a fraction of a gain.
    smooth_nside: of the Q and U that the polarizers' templates were regressed on.
    ring_terms: those of the joint fit, and `moved` how far its last step took them.
    """

    change: float = 1.0
    smooth_nside: int | None = None
    ring_terms: np.ndarray | None = field(default=None, repr=False, metadata=_AMPLITUDES)
    moved: np.ndarray | None = field(default=None, repr=False, metadata=_AMPLITUDES)

    @classmethod
    def of(cls, known: Instrument) -> "Estimate":
        if isinstance(known, Estimate):
            return known
        return cls(known.gains, known.templates, known.sky, known.covariance)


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
        return ring_terms(self.sky.entries, self.noise)

    @cached_property
    def unpolarized(self) -> "Destriper":
        if not self.sky.polarized:
            return self
        return replace(self, sky=replace(self.sky, polarization_nside=None))

    def operator(self, gains: Gains, chosen: np.ndarray | None = None) -> Operator:
        """Of all rings, or of the chosen ones."""
        nside = self.sky.entries.nside
        if chosen is not None:
            return operator_of(self.sky, gains.weight(nside) * chosen, self.terms)
        if known := self.last_operator(gains):
            return known
        vars(self).pop("_last", None)
        operator = operator_of(self.sky, gains.weight(nside), self.terms)
        if not operator.tied.any():
            raise PolkapixError(
                f"no pixel at nside {nside} ties rings together: all are masked, "
                "seen once, or seen at too few angles to separate Q and U. Use a smaller mask or "
                "a lower nside, or fit intensity alone (polarization_nside: null)"
            )
        vars(self)["_last"] = operator
        return operator

    def last_operator(self, gains: Gains) -> Operator | None:
        """The one that was last made, if that was for these gains' weights."""
        operator, weight = vars(self).get("_last"), gains.weight(self.sky.entries.nside)
        return operator if operator and np.array_equal(operator.weight, weight) else None

    def solve(self, operator: Operator, b: np.ndarray, start: np.ndarray | None = None) -> Solved:
        """F⁻¹b, to the tolerance that was asked for. It may work in b and in `start`."""
        least = min(self.tolerance, max(self.tolerance * _WITHOUT_NOISE, _ROUNDING))

        def tightened(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
            noise = operator.terms.fitted_noise(operator.weight, x)
            share = 1 if noise is None else np.sqrt(noise / np.where(scale > 0, scale, 1))
            return np.clip(self.tolerance * share, least, self.tolerance)

        if self.solver == "direct":
            return Solved(_factors(operator).solve(b), [])
        start = _rough_start(operator, b) if start is None else start
        limits = self.tolerance, self.max_steps
        return conjugate_gradient(operator, b, start, *limits, True, tightened)

    def respond(self, operator: Operator, b: np.ndarray, tolerance: float) -> np.ndarray:
        """F⁻¹b, to a tolerance of |b|. It may work in b."""
        if self.solver == "direct":
            return _factors(operator).solve(b)
        start = _rough_start(operator, b)
        return conjugate_gradient(operator, b, start, tolerance, self.max_steps, True).x

    def start(self, earlier: Offsets) -> np.ndarray:
        return self.terms.joined(np.nan_to_num(earlier.relative), earlier.within)

    def offsets(self, instrument: Instrument, earlier: Offsets | None = None) -> Offsets:
        """Solve F x = ΓᵀN⁻¹Z (signal/g − dipole − templates), from the earlier offsets, if any."""
        entries, gains = self.sky.entries, instrument.gains
        operator, start = self.operator(gains), None if earlier is None else self.start(earlier)
        stage, estimate = self, Estimate.of(instrument)
        if start is not None and estimate.moved is not None:
            start += estimate.moved
            if estimate.change > _STILL_MOVING:
                stage = replace(self, tolerance=max(self.tolerance, _WHILE_MOVING))
        b = operator.remove_sky(Model(entries.ring_list, instrument).remainder(self.terms.entries))
        x, residuals = stage.solve(operator, b, start)
        del b
        relative, missing = self.terms.offsets(x), np.where(operator.active, 0, np.nan)
        value = operator.centred(relative + entries.ring_list.table["level"] * gains.inverse)
        history, within = np.array(residuals), self.terms.within(x)
        return Offsets(value + missing, relative + missing, operator.group, history, within)


def _factors(operator: Operator) -> Cholesky:
    if "_factors_of_f" not in vars(operator):
        vars(operator)["_factors_of_f"] = Cholesky(operator)
    return vars(operator)["_factors_of_f"]


def _rough_start(operator: Operator, b: np.ndarray) -> np.ndarray | None:
    """The best x that is constant in each ring. It holds the slowest modes, and costs little."""
    if operator.rough is not None:
        with suppress(PolkapixError):
            sums = operator.terms.ring_totals(b)
            offsets = conjugate_gradient(operator.rough, sums, None, *_START_LIMITS).x
            return operator.terms.joined(offsets, None)
    return None
