"""All that the fit asks of the data, however they are stored.

A is the pointing matrix, N the white noise, and Z = 1 − A (AᵀN⁻¹A)⁻¹ AᵀN⁻¹ takes out the sky. Γ
spreads the ring terms x, whose prior is C, and J the amplitudes a. The paper's section 2.3 is
F = ΓᵀN⁻¹ZΓ + C⁻¹. Every vector may have a second axis of LANES right-hand sides.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from polkapix.kernels.compiled import borrowing
from polkapix.kernels.lanes import LANES, QUAD, added, four, load, store, store_four, zero_like
from polkapix.operators import ranks
from polkapix.operators.design import Design
from polkapix.sphere.pixels import pixel_count

if TYPE_CHECKING:
    from polkapix.operators.ring_terms import RingTerms
    from polkapix.operators.sky_model import SkyModel


class Summand(NamedTuple):
    """v + Γx + Ja, as the kernels take it. A part that is empty is absent.

    levels: by segment.
    amplitudes: those of ring r's columns start at first_row[r].
    """

    values: np.ndarray
    levels: np.ndarray
    columns: np.ndarray
    first_row: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(
        cls,
        values: np.ndarray | None,
        levels: np.ndarray | None,
        design: Design | None,
        amplitudes: np.ndarray | None,
    ) -> "Summand":
        lanes = next(each for each in (values, levels, amplitudes) if each is not None).shape[1:]
        absent = np.empty((0, *lanes))
        return cls(
            absent.astype(value_type(lanes)) if values is None else values,
            absent if levels is None else np.ascontiguousarray(levels),
            design.columns if design else np.empty((0, 0), np.float32),
            design.first_row if design else np.empty(0, np.int32),
            design.by_group(amplitudes) if design and amplitudes is not None else absent,
        )


def value_type(lanes: tuple[int, ...]) -> type:
    """Of values by entry. Eight at once are noise, which needs no more digits than entries have."""
    return np.float32 if lanes else np.float64


@borrowing
def summed_at(summand: Summand, e: int, ring_row: int, segment: int) -> Any:
    values, levels, columns, first_row, amplitudes = summand
    total = load(values, e) if values.size else zero_like(amplitudes)
    if levels.size:
        total = total + load(levels, segment)
    if amplitudes.size:
        total = total + _columns_times(amplitudes, np.uintp(first_row[ring_row]), columns, e)
    return total


@borrowing
def _columns_times(amplitudes: np.ndarray, first: Any, columns: np.ndarray, e: int) -> Any:
    k, step, count = np.uintp(0), np.uintp(QUAD), np.uintp(columns.shape[1])
    total = zero_like(amplitudes)
    if amplitudes.ndim == 1:
        while k + step <= count:
            total += added(four(columns, np.uintp(e) * count + k) * four(amplitudes, first + k))
            k += step
    while k < count:
        total = total + np.float64(columns[e, k]) * load(amplitudes, first + k)
        k += np.uintp(1)
    return total


@borrowing
def add_by_column(sums: np.ndarray, first: Any, columns: np.ndarray, e: int, value: Any) -> None:
    """Add the value times each of the entry's columns, from the row `first` on."""
    k, step, count = np.uintp(0), np.uintp(QUAD), np.uintp(columns.shape[1])
    if sums.ndim == 1:
        while k + step <= count:
            own = four(columns, np.uintp(e) * count + k)
            store_four(sums, first + k, four(sums, first + k) + value * own)
            k += step
    while k < count:
        store(sums, first + k, load(sums, first + k) + np.float64(columns[e, k]) * value)
        k += np.uintp(1)


class Operator(ABC):
    """For a sky model, each ring's weight per sample (0 leaves it out) and the ring terms.

    Values "by entry" are those of `terms.entries`. By ring:
    hits, freedom: its samples and degrees of freedom in the pixels that stay in.
    diagonal: F's, for one offset.
    tied: whether anything but the sky can be told from its entries.
    group: rings that shared pixels join have one label, 0 for the largest; −1 if left out.
    """

    sky: "SkyModel"
    terms: "RingTerms"
    weight: np.ndarray
    hits: np.ndarray
    freedom: np.ndarray
    diagonal: np.ndarray
    active: np.ndarray
    tied: np.ndarray
    group: np.ndarray
    used_pixels: np.ndarray
    # A cheaper operator of one offset for each ring, if its solution is a good start.
    rough: "Operator | None" = None
    # Of the conjugate gradient's directions.
    precision: type = np.float64
    # How many right-hand sides it is best given at once.
    width: int = LANES
    _fits_sky = True

    @abstractmethod
    def sums(
        self,
        values: np.ndarray | None = None,
        x: np.ndarray | None = None,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """ΓᵀN⁻¹Zv + C⁻¹x and JᵀN⁻¹Zv, for v = values + Γx + Ja."""

    @abstractmethod
    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        """Replace one set of values v by Zv, and return ΓᵀN⁻¹Zv.

        `sky`, of shape (the entries' pixels, 3), gets the I, Q and U that were taken out.
        """

    @abstractmethod
    def apply(
        self,
        kept: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first half of a step of the conjugate gradient.

        The direction becomes `image` + kept · direction, and `image` then the first of its `sums`,
        in a form that only `advance` need read. Returns their product, and the second sums.
        """

    @abstractmethod
    def advance(
        self,
        length: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        """The second half: x and the residual move that far, and `image` becomes the
        preconditioned residual. Returns its product with the residual."""

    @abstractmethod
    def centre(self, x: np.ndarray) -> np.ndarray:
        """In place, take from x what F cannot see. Returns x."""

    @property
    @abstractmethod
    def amplitude_groups(self) -> np.ndarray:
        """The amplitudes of one label can rise together, unseen by F; the rest have −1."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.sums(x=x)[0]

    def subtract(self, x: np.ndarray, values: np.ndarray) -> None:
        """Take Γx from values by entry."""
        levels = np.ascontiguousarray(self.terms.levels(x))
        self.terms.entries.fill(lambda view, out: self.terms.subtract(levels, view, out), values)

    def without_sky(self) -> Self:
        """With Z = 1 in the pixels that stay in, which leaves each ring to itself."""
        alone = copy(self)
        alone._fits_sky, alone.rough = False, None
        return alone

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest of each rank's, so that all take the same decision from it."""
        return ranks.largest(values)

    @cached_property
    def used_map(self) -> np.ndarray:
        """`used_pixels`, for all pixels of the sky."""
        used = np.zeros(pixel_count(self.sky.entries.nside), bool)
        used[self.sky.entries.all_pixels] = self.sky.entries.share.joined(self.used_pixels)
        return used

    def centred(self, offsets: np.ndarray) -> np.ndarray:
        """The offsets less their mean in each group; 0 where a ring is left out."""
        if offsets.ndim == 2:
            return np.column_stack([self.centred(column) for column in offsets.T])
        label = self.group + 1
        means = np.bincount(label, offsets) / np.maximum(np.bincount(label), 1)
        return np.where(self.active, offsets - means[label], 0)


def in_lanes(
    function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray, width: int = LANES
) -> np.ndarray:
    """Apply a function of one vector, or of LANES, to any number of columns."""
    parts = []
    for first in range(0, matrix.shape[1], width):
        own = matrix[:, first : first + width]
        parts.append(as_columns(function(as_lanes(own)), own.shape[1]))
    return np.hstack(parts)


def as_lanes(columns: np.ndarray) -> np.ndarray:
    """One column as a vector, and up to LANES with zeros in the rest."""
    if columns.shape[1] == 1:
        return columns[:, 0].copy()
    return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, LANES - columns.shape[1]))))


def as_columns(lanes: np.ndarray, count: int) -> np.ndarray:
    return lanes.reshape(len(lanes), -1)[:, :count]
