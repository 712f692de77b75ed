"""What a kind of template provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from polkapix.model.current_sky import NoisySky
from polkapix.model.entry_table import EntryTable
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList

# For a run of entries, each of a template's columns: K_CMB for an amplitude of 1.
Columns = Callable[[EntryView], Sequence[np.ndarray]]
Term = tuple[Columns, np.ndarray]
KINDS: dict[str, type["Template"]] = {}


class Known(NamedTuple):
    """What the fit has so far: 1/gain by ring, and a template's own amplitude and `learnt`.

    noisy: as in `CurrentSky`; None if the map has no noise.
    """

    inverse_gain: np.ndarray
    amplitude: np.ndarray
    learnt: Any
    noisy: NoisySky | None = None


class Revision(NamedTuple):
    """Further settings, and what to add to a template's amplitudes.

    The setting `tied` lists weights, each by detector and part, whose sums no step may change.
    """

    settings: dict[str, Any]
    shift: np.ndarray | float = 0.0


class Template(ABC):
    """`settings` are its entry in the configuration's `templates`, and name a subclass's `kind`.

    unit: of its amplitudes.
    sums_to_zero: whether the sky takes up what all detectors have in common.
    uses_sky: whether its columns are made from the map, and so change with each iteration.
    is_sky: whether it is fitted only to protect the others, and stays in the maps.
    largest_error: beyond this, the data do not fix an amplitude usefully.
    """

    unit: ClassVar[str] = "fraction"
    sums_to_zero: ClassVar[bool] = False
    uses_sky: ClassVar[bool] = False
    is_sky: ClassVar[bool] = False
    largest_error: ClassVar[float] = np.inf

    def __init_subclass__(cls, kind: str) -> None:
        KINDS[kind] = cls

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings, self.name = settings, settings.get("name") or settings["kind"]

    @property
    def part_names(self) -> Sequence[str]:
        """What tells its columns apart, if it has several."""
        return [""]

    @property
    def parts(self) -> Sequence[float]:
        """Each column's time constant, which only a lag has."""
        return [np.nan] * len(self.part_names)

    def learn(self, entries: EntryTable, sky: np.ndarray, known: Known) -> np.ndarray | None:
        """What `columns` needs beyond the map, from a pass over all entries."""
        return None

    def revised(
        self, entries: EntryTable, sky: Any, learnt: Any, amplitudes: Mapping[str, np.ndarray]
    ) -> Revision:
        """Before each step, from the `CurrentSky` and from all amplitudes so far, by kind."""
        return Revision({})

    @abstractmethod
    def columns(self, ring_list: RingList, sky: Any, learnt: Any) -> Columns:
        """`sky` is I, Q and U, (3, npix) and NESTED, no finer than the entries."""

    def term(self, ring_list: RingList, sky: Any, learnt: Any, amplitude: np.ndarray) -> Term:
        """Columns, and their amplitudes by ring. A kind may combine its parts here."""
        return self.columns(ring_list, sky, learnt), amplitude[ring_list.detector].T

    def regressors(self, entries: EntryTable, sky: Any, learnt: Any) -> Columns:
        """What stands for the columns in the normal equations; `sky` is a `CurrentSky`."""
        return self.columns(entries.ring_list, sky and sky.iqu, learnt)
