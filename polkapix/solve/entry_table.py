"""What the fit needs of the entries of all rings, in whichever order they lie."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from polkapix.rings.ringset import Baselines

Result = TypeVar("Result")


class EntryTable(ABC):
    """An array "by entry" is in its order. `column_names` are those that the rings carry."""

    nside: int
    polarized: bool
    baselines: Baselines
    column_names: tuple[str, ...]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def over_views(self, function: Callable[[Any], Result]) -> Iterator[Result]:
        """The function's result for each `views.TableView`, in order, computed on threads."""

    @abstractmethod
    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Σ hits · first · second over each baseline's entries."""

    @abstractmethod
    def pixel_moments(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(npix, 9): the means of q, u and y; then Σw, and Σw times qq, qu, uu, qy and uy.

        Here q and u are the polarization weights and y the values, in the sums less their means.
        """

    def fill(self, function: Callable[[Any, np.ndarray], object], out: np.ndarray) -> None:
        """Have `function(view, its rows of out)` write a value, or a row, for every entry."""
        deque(self.over_views(lambda view: function(view, out[view.place])), maxlen=0)

    def column(self, name: str) -> np.ndarray:
        values = np.empty(len(self), np.float32)
        self.fill(lambda view, out: np.copyto(out, view.columns[name]), values)
        return values
