"""What the fit needs of the entries of all rings, in whichever order they lie."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingList

Result = TypeVar("Result")


class EntryTable(ABC):
    """An array "by entry" is in its order.

    pixels: those that have entries. column_names: of the further means that the rings carry.
    """

    nside: int
    polarized: bool
    has_dipole: bool
    pixels: np.ndarray
    ring_list: RingList
    column_names: tuple[str, ...]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def over_views(self, function: Callable[[Any], Result]) -> Iterator[Result]:
        """The function's result for each `views.TableView`, in order, computed on threads."""

    @abstractmethod
    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Σ hits · first · second over each ring's entries."""

    @abstractmethod
    def pixel_moments(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(npix, 9): the means of q, u and y; then Σw, and Σw times qq, qu, uu, qy and uy.

        Here q and u are the polarization weights and y the values, in the sums less their means.
        """

    @abstractmethod
    def arranged(self, blocks: Iterable[tuple[Rings, np.ndarray]]) -> np.ndarray:
        """(entries, LANES) in its order, from all its rings in theirs, each with such values."""

    def fill(self, function: Callable[[Any, np.ndarray], object], out: np.ndarray) -> None:
        """Have `function(view, its rows of out)` write a value, or a row, for every entry."""
        deque(self.over_views(lambda view: function(view, out[view.place])), maxlen=0)

    def total(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The sum of the function's results, over the views of all entries."""
        return reduce(np.add, self.over_views(function))

    def column(self, name: str) -> np.ndarray:
        values = np.empty(len(self), np.float32)
        self.fill(lambda view, out: np.copyto(out, view.columns[name]), values)
        return values


def with_values(
    merge: Callable[[Rings], Rings], rings: Rings, values: np.ndarray
) -> tuple[Rings, np.ndarray]:
    """The rings once their entries are merged, and what that makes of values by entry."""
    if values.ndim == 1:
        entries = rings.entries._replace(signal=values.astype(np.float32))
        merged = merge(replace(rings, entries=entries, columns={}))
        return merged, merged.entries.signal.astype(float)
    # No name that a user may give is a bare number with a space.
    lanes = {f" {k}": lane for k, lane in enumerate(values.T.astype(np.float32, "C"))}
    merged = merge(replace(rings, columns={**rings.columns, **lanes}))
    own = {name: merged.columns[name] for name in rings.columns}
    return replace(merged, columns=own), np.column_stack([merged.columns[name] for name in lanes])
