"""Each detector's own normal equations, as if the sky were known.

Detectors are coupled only through the map, so these are most of the whole. They precondition the
joint fit, and its errors start from them. With no sky, B = ΓᵀN⁻¹J and W = F⁻¹B says how the ring
terms follow the amplitudes. What they leave of the columns is S = JᵀN⁻¹J − BᵀW.
"""

import numpy as np

from polkapix.fit.solvers import conjugate_gradient
from polkapix.fit.unknowns import Unknowns
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store, zero_like
from polkapix.kernels.threads import over_ranges
from polkapix.operators.design import Design
from polkapix.operators.interface import Operator
from polkapix.operators.sky_fit import span

# A column with less than this share of its weight left is not fixed at all, but for rounding.
_ABSORBED = 1e-11
# The amplitude of the sky's own term lies from 0 to 1, so a fit with less weight says nothing.
_LEAST_OF_SKY = 0.01


class OwnBlocks:
    """In "white" coordinates S is the identity. Both kinds of vector have a row for each unknown.

    power: the diagonal of JᵀN⁻¹J.
    fitted: which unknowns are. The others stay 0.
    tied: orthonormal white columns, along which the sums that must be 0 would change.
    """

    def __init__(
        self,
        operator: Operator,
        design: Design,
        unknowns: Unknowns,
        free_gains: bool,
        limits: tuple[float, int],
    ) -> None:
        self._design, self._terms, self._index = design, operator.terms, unknowns.by_detector
        coupling, by_group = design.own_sums(operator)
        self.power = design.totals(np.einsum("gkk->gk", by_group).ravel())
        self.fitted = (design.ring_totals(operator.tied) > 0) & (self.power > 0)
        self.fitted[unknowns.gains] &= free_gains
        self.fitted[unknowns.of_sky] &= self.power[unknowns.of_sky] > _LEAST_OF_SKY
        unknowns.require_touched(self.fitted)
        self._followed = self._follow(operator.without_sky(), coupling, by_group, limits)
        del coupling
        self._root, self._blocks = self._roots(by_group, unknowns)
        self.tied = np.linalg.qr(self.gathered(unknowns.zero_sums))[0]

    def _follow(
        self, alone: Operator, coupling: np.ndarray, blocks: np.ndarray, limits: tuple[float, int]
    ) -> np.ndarray:
        """W, as (terms, ring terms). The blocks become S, in a form that holds an error in W
        only as its square."""
        followed = np.empty(coupling.shape, np.float32)
        for k, b in enumerate(coupling):
            followed[k] = conjugate_gradient(alone, b, None, *limits).x
        for k, b in enumerate(coupling):
            pulled = alone(followed[k].astype(float))
            blocks[:, :, k] += self._by_group(followed, pulled - b)
            blocks[:, k] -= self._by_group(followed, b)
        return followed

    def _roots(self, by_group: np.ndarray, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """By detector: T with TᵀS T = 1, and S."""
        (detectors, size), place = self._index.shape, np.empty(self.power.size, int)
        place[self._index] = np.arange(size)
        own, blocks = place[self._design.unknown], np.zeros((detectors, size, size))
        detector = np.arange(len(own)) * detectors // len(own)
        np.add.at(blocks, (detector[:, None, None], own[:, :, None], own[:, None]), by_group)
        fitted = self.fitted[self._index]
        scale = fitted / np.sqrt(np.where(fitted, self.power[self._index], 1))
        scaled = blocks * scale[:, :, None] * scale[:, None] + ~fitted[:, None] * np.eye(size)
        values, vectors = np.linalg.eigh(scaled)
        loose = np.zeros(self.power.size, bool)
        loose[self._index] = np.einsum("dkm,dm->dk", vectors**2, values < _ABSORBED) > 1e-4
        unknowns.require_fixed(loose)
        root = (vectors / np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)
        return scale[:, :, None] * root * fitted[:, None], blocks

    def gathered(self, sums: np.ndarray) -> np.ndarray:
        """Tᵀ: from sums such as JᵀN⁻¹v to white coordinates."""
        return self._each(self._root.transpose(0, 2, 1), sums)

    def spread(self, white: np.ndarray) -> np.ndarray:
        """T: from white coordinates to amplitudes."""
        return self._each(self._root, white)

    def whitened(self, amplitudes: np.ndarray) -> np.ndarray:
        """T⁻¹"""
        return self.gathered(self._each(self._blocks, (amplitudes.T * self.fitted).T))

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of S⁻¹."""
        variance = np.empty(self.power.size)
        variance[self._index] = np.sum(self._root**2, axis=2)
        return variance

    def allowed(self, white: np.ndarray) -> np.ndarray:
        return white - self.tied @ (self.tied.T @ white)

    def precondition(
        self, of_rings: np.ndarray, of_amplitudes: np.ndarray, ring_terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a residual's two parts: the amplitudes' step, and its product with the residual.

        The ring terms, which are preconditioned already, follow that step.
        """
        pulled = self._by_group(self._followed, of_rings)
        pull = of_amplitudes - self._design.totals(pulled.reshape(-1, *of_rings.shape[1:]))
        white = self.allowed(self.gathered(pull))
        step = self.spread(white)
        known = self._followed, self._design.by_group(step), ring_terms
        bounds, first_row = self._terms.bounds, self._design.first_row
        over_ranges(lambda a, b: _follow(bounds[a : b + 1], first_row[a:b], *known), first_row.size)
        return step, (white * white).sum(axis=0, keepdims=True)

    def _each(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        own, result = vectors[self._index], np.empty(vectors.shape)
        result[self._index] = (matrices @ np.atleast_3d(own)).reshape(own.shape)
        return result

    def _by_group(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(groups, terms): each row's product with x, over each group's rings."""
        bounds, count, lanes = self._terms.bounds, len(rows), x.shape[1:]
        sums = np.empty(((bounds.size - 1) * count, *lanes))
        over_ranges(
            lambda a, b: _products(bounds[a : b + 1], rows, x, sums[a * count :]), bounds.size - 1
        )
        totals = np.zeros((self._design.unknown.size, *lanes))
        _add_rings(self._design.first_row, count, sums, totals)
        return self._terms.of_all_amplitudes(totals).reshape(-1, count, *lanes)


@kernel
def _products(bounds: np.ndarray, rows: np.ndarray, x: np.ndarray, sums: np.ndarray) -> None:
    for r in range(bounds.size - 1):
        for k in range(len(rows)):
            # Two sums, so that an addition need not wait for the one before.
            even = odd = zero_like(x)
            for s in span(bounds, r):
                even, odd = odd, even + np.float64(rows[k, s]) * load(x, s)
            store(sums, r * len(rows) + k, even + odd)


@kernel
def _add_rings(first_row: np.ndarray, count: int, sums: np.ndarray, totals: np.ndarray) -> None:
    for r in range(first_row.size):
        for k in range(count):
            store(
                totals, first_row[r] + k, load(totals, first_row[r] + k) + load(sums, r * count + k)
            )


@kernel
def _follow(
    bounds: np.ndarray, first_row: np.ndarray, rows: np.ndarray, step: np.ndarray, x: np.ndarray
) -> None:
    for r in range(first_row.size):
        for k in range(len(rows)):
            own = load(step, first_row[r] + k)
            for s in span(bounds, r):
                store(x, s, load(x, s) - np.float64(rows[k, s]) * own)
