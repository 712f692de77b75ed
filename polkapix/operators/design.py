"""J: the columns of the gains and the templates, whose amplitudes span many rings."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.views import TableView

if TYPE_CHECKING:
    from polkapix.operators.interface import Operator


@dataclass(frozen=True)
class Design:
    """J in factors.

    columns: (entries, terms), in single precision.
    group: by ring. The rings of a group share all their amplitudes.
    unknown: (groups, terms), the number of each amplitude.
    """

    columns: np.ndarray = field(repr=False, metadata={"along": "entries"})
    group: np.ndarray = field(repr=False)
    unknown: np.ndarray

    @cached_property
    def size(self) -> int:
        return int(self.unknown.max()) + 1

    @cached_property
    def first_row(self) -> np.ndarray:
        """By ring: where its amplitudes start in `by_group`."""
        return (self.group * self.unknown.shape[1]).astype(np.int32)

    def by_group(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes[self.unknown.ravel()].astype(float, copy=False)

    def totals(self, by_group: np.ndarray) -> np.ndarray:
        """The transpose of `by_group`."""
        totals = np.zeros((self.size, *by_group.shape[1:]))
        np.add.at(totals, self.unknown.ravel(), by_group)
        return totals

    def ring_totals(self, by_ring: np.ndarray) -> np.ndarray:
        """For each amplitude, the sum over its rings."""
        groups, terms = self.unknown.shape
        return self.totals(np.repeat(np.bincount(self.group, by_ring, groups), terms))

    def own_sums(self, operator: "Operator") -> tuple[np.ndarray, np.ndarray]:
        """With no sky: ΓᵀN⁻¹J as (terms, ring terms), and each group's JᵀN⁻¹J."""
        (groups, count), terms = self.unknown.shape, operator.terms
        coupling, power = np.zeros((count, terms.segment_count)), np.zeros((groups, count, count))
        known = operator.weight * operator.active, self.group, operator.used_map

        def labels(view: TableView) -> tuple[np.ndarray, ...]:
            own = view.ring_row, terms.segments(view), view.hits, self.columns[view.place]
            return *view.pixel_runs, *own

        for arrays in terms.entries.over_views(labels):
            inputs: tuple[Any, ...] = *arrays, *known, coupling, power
            _add_own_sums(*inputs)
        power += np.triu(power, 1).transpose(0, 2, 1)
        return terms.of_all_entries(terms.totals_of_rows(coupling)), terms.entries.share.summed(
            power
        )


@kernel
def _add_own_sums(
    pixels: np.ndarray,
    bounds: np.ndarray,
    ring_row: np.ndarray,
    segment: np.ndarray,
    hits: np.ndarray,
    columns: np.ndarray,
    weight: np.ndarray,
    group: np.ndarray,
    used: np.ndarray,
    coupling: np.ndarray,
    power: np.ndarray,
) -> None:
    count = np.uintp(columns.shape[1])
    for p in range(pixels.size):
        if not used[np.uintp(pixels[p])]:
            continue
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            own, g = weight[ring_row[e]] * hits[e], np.uintp(group[ring_row[e]])
            for k in range(count):
                weighted = own * columns[e, k]
                coupling[k, segment[e]] += weighted
                for other in range(k, count):
                    power[g, k, other] += weighted * columns[e, other]
