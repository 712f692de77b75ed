"""Least squares for the terms that span many rings, with the sky and the ring terms marginalized.

J has a column for each amplitude. The step δ solves H δ = JᵀN⁻¹r for the residual r, where
H = JᵀN⁻¹ZJ − BᵀF⁻¹B and B = ΓᵀN⁻¹ZJ. H⁻¹ is the covariance of δ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES
from polkapix.solve.entry_table import EntryTable
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.views import TableView

# H's error is of second order in this residual.
RESPONSE_TOLERANCE = 3e-5
# It is of first order if the responses are not kept.
UNKEPT_RESPONSE_TOLERANCE = 1e-6
# A direction with less than this share of its weight left by the ring terms is not fixed at all.
_SINGULAR = 1e-8


class Design(NamedTuple):
    """J in factors.

    columns: (entries, terms).
    group: by baseline. The rings of a group share all their amplitudes.
    unknown: (groups, terms), the number of each amplitude.
    """

    columns: np.ndarray
    group: np.ndarray
    unknown: np.ndarray

    @property
    def size(self) -> int:
        return int(self.unknown.max()) + 1

    def totals(self, sums: np.ndarray) -> np.ndarray:
        """By amplitude, from sums by baseline: the same for all terms, or a column for each."""
        unknown = self.unknown[self.group]
        sums = np.broadcast_to(sums.reshape(len(unknown), -1), unknown.shape)
        return np.bincount(unknown.ravel(), sums.ravel(), self.size)

    def weighted_sums(
        self, operator: OffsetOperator, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀN⁻¹r, and the diagonal of JᵀN⁻¹J."""
        weight = operator.weight * operator.active
        sums = operator.column_sums(self.columns, residual)
        return self.totals(weight[:, None] * sums[:, 0]), self.totals(weight[:, None] * sums[:, 1])

    def column(self, entries: EntryTable, amplitude: int) -> np.ndarray:
        values, chosen = np.empty(len(self.columns)), self.unknown[self.group] == amplitude

        def combine(view: TableView, out: np.ndarray) -> None:
            _combine(view.baseline, self.columns[view.place], chosen, out)

        entries.fill(combine, values)
        return values


@dataclass(frozen=True)
class Equations:
    """`response` is F⁻¹B. `plain` and `power` are the diagonals of JᵀN⁻¹ZJ and of JᵀN⁻¹J."""

    hessian: np.ndarray
    plain: np.ndarray
    power: np.ndarray
    response: np.ndarray


def normal_equations(
    operator: OffsetOperator,
    design: Design,
    respond: Callable[[np.ndarray, slice], np.ndarray],
    power: np.ndarray,
) -> Equations:
    """`respond(b, amplitudes)` gives F⁻¹b, for the LANES columns of B of those amplitudes."""
    size, flat = design.size, design.unknown.ravel()
    coupling, response = np.empty((2, operator.terms.size, size))
    plain = np.zeros((size, size))
    for first in range(0, size, LANES):
        own, width = slice(first, first + LANES), min(LANES, size - first)
        unit = (flat[:, None] == np.arange(first, first + LANES)).astype(float)
        b, products = operator.column_products(design.columns, design.group, unit)
        np.add.at(plain[:, own], flat, products[:, :width])
        coupling[:, own], response[:, own] = b[:, :width], respond(b, own)[:, :width]
    # In this form, an error in the response enters only as its square.
    hessian = plain - coupling.T @ response
    coupling -= in_lanes(operator, response)
    hessian -= response.T @ coupling
    return Equations((hessian + hessian.T) / 2, np.diag(plain), power, response)


def equations_in_turn(
    operator: OffsetOperator,
    design: Design,
    respond: Callable[[np.ndarray], np.ndarray],
    power: np.ndarray,
) -> Equations:
    """The same with no `response`, in the memory of one solve. `respond(b)` gives F⁻¹b."""
    hessian, plain = np.zeros((design.size, design.size)), np.zeros(design.size)
    for j in np.flatnonzero(power).tolist():
        values = design.column(operator.terms.entries, j)
        response = respond(operator.remove_sky(values))
        plain[j] = design.weighted_sums(operator, values)[0][j]
        operator.subtract(response, values)
        del response
        operator.remove_sky(values)
        hessian[j] = design.weighted_sums(operator, values)[0]
        del values
    return Equations((hessian + hessian.T) / 2, plain, power, np.empty((0, design.size)))


@kernel
def _combine(
    baseline: np.ndarray, columns: np.ndarray, chosen: np.ndarray, out: np.ndarray
) -> None:
    """The sum of the columns that are chosen for each entry's ring."""
    for e in range(out.size):
        total = 0.0
        for k in range(columns.shape[1]):
            total += chosen[baseline[e], k] * columns[e, k]
        out[e] = total


def constrained_inverse(
    hessian: np.ndarray, diagonal: np.ndarray, zero_sums: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance when each set of amplitudes sums to 0, and which ones the data leave free.

    `diagonal` sets the scale of each amplitude.
    """
    scale = 1 / np.sqrt(diagonal)
    basis = np.eye(scale.size)
    if zero_sums:
        _, _, directions = np.linalg.svd(np.array(zero_sums) * scale / scale.max())
        basis = directions[len(zero_sums) :].T
    values, vectors = np.linalg.eigh(basis.T @ (hessian * np.outer(scale, scale)) @ basis)
    vectors, regular = basis @ vectors, values > _SINGULAR
    inverse = (vectors[:, regular] / values[regular]) @ vectors[:, regular].T
    return inverse * np.outer(scale, scale), np.sum(vectors[:, ~regular] ** 2, axis=1) > 1e-4
