"""What the fit needs of the entries of all rings, in whichever order they lie."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, ClassVar, TypeVar

import numpy as np

from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingList, Share

Result = TypeVar("Result")
_DRAWN_AT_ONCE = 1 << 18


class EntryTable(ABC):
    """An array "by entry" is in its order, and has the entries of its `share` alone.

    Its methods that add up entries do so over all shares.
    column_names: of the further means that the rings carry.
    """

    nside: int
    polarized: bool
    has_dipole: bool
    ring_list: RingList
    column_names: tuple[str, ...]
    share: ClassVar[Share]

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def all_pixels(self) -> np.ndarray:
        """Those that have entries in any share."""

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
        """(entries, LANES) in its order, from its share's rings, each with such values."""

    def fill(self, function: Callable[[Any, np.ndarray], object], out: np.ndarray) -> None:
        """Have `function(view, its rows of out)` write a value, or a row, for every entry."""
        deque(self.over_views(lambda view: function(view, out[view.place])), maxlen=0)

    def total(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The sum of the function's results, over the views of all entries."""
        return self.share.summed(np.array(reduce(np.add, self.over_views(function))))

    @cached_property
    def in_whole(self) -> tuple[slice, int]:
        """Where its entries lie among those of all shares, and how many those are."""
        return self.share.place(len(self))

    def draw_normal(self, random: np.random.Generator, out: np.ndarray) -> None:
        """An entry's number does not depend on the share that it is in."""
        own, seed, size = self.in_whole[0], int(random.integers(2**63)), _DRAWN_AT_ONCE
        for start in range(own.start // size * size, own.stop, size):
            drawn = np.random.default_rng([seed, start]).standard_normal(
                min(size, own.stop - start)
            )
            drawn = drawn[max(own.start - start, 0) :]
            out[max(start - own.start, 0) :][: drawn.size] = drawn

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
