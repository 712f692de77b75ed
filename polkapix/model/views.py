"""A run of entries, as the terms of the model see it, whether sorted by ring or by pixel."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.circles import spin_phases
from polkapix.rings.rings import COUPLING_UNIT_K, Rings
from polkapix.rings.ringset import RingList
from polkapix.sphere.pixels import nested_shift, pixel_centres
from polkapix.sphere.resample import nside_of


class EntryView(ABC):
    """Each array has one value for each entry.

    baseline: its row among the baselines that were solved.
    signal, solar, moving, coupling: as in `rings.Entries`; coupling · coupling_unit is in K.
        The last three are empty if there is no dipole.
    columns: further means that the rings carry, by name.
    """

    nside: int
    ring_row: np.ndarray
    signal: np.ndarray
    solar: np.ndarray
    moving: np.ndarray
    coupling: np.ndarray
    coupling_unit: float
    columns: Mapping[str, np.ndarray]

    @property
    @abstractmethod
    def polarization(self) -> tuple[np.ndarray, np.ndarray]:
        """The means of ε cos 2ψ and of ε sin 2ψ."""

    @property
    @abstractmethod
    def pixel_runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Pixels, and the bounds of the entries that lie in each."""

    @cached_property
    def centres(self) -> np.ndarray:
        """Of the pixels in `pixel_runs`."""
        return pixel_centres(self.pixel_runs[0], self.nside)

    def segments(self, ring_list: RingList, first: int = 0) -> np.ndarray:
        """Each entry's place among the solved short baselines, of which `first` is held first."""
        raise NotImplementedError("these entries know of no short baselines")

    def seen(self, stokes: np.ndarray) -> np.ndarray:
        """What each entry sees of a NESTED map of I, Q and U that is no finer than the entries."""
        shift = nested_shift(self.nside, nside_of(stokes))
        return _seen(stokes, shift, *self.pixel_runs, *self.polarization)

    def phases(self, bases: np.ndarray) -> np.ndarray:
        """The spin phase, in turns, for the `circles.circle_bases` of the solved baselines."""
        if "_phases" not in vars(self):
            self._phases = spin_phases(self.centres, self.pixel_runs[1], self.ring_row, bases)
        return self._phases


@kernel
def _seen(
    stokes: np.ndarray,
    shift: int,
    pixels: np.ndarray,
    bounds: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> np.ndarray:
    out = np.empty(cos.size, np.float32)
    for p in range(pixels.size):
        pixel = np.uintp(pixels[p] >> shift)
        i, q, u = stokes[0, pixel], stokes[1, pixel], stokes[2, pixel]
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            out[e] = i + q * cos[e] + u * sin[e]
    return out


class RingView(EntryView):
    """A block of one detector's rings, which have the given rows among the solved baselines."""

    coupling_unit = COUPLING_UNIT_K

    def __init__(self, rings: Rings, rows: np.ndarray, phases: np.ndarray | None = None) -> None:
        if phases is not None:
            self._phases = phases
        self._rings, self._rows, entries = rings, rows, rings.entries
        self.nside, self.columns = rings.nside, rings.columns
        self.ring_row = np.repeat(rows.astype(np.uint32), np.diff(rings.bounds))
        self.signal, own = entries.signal, slice(None if rings.has_dipole else 0)
        self.solar, self.moving, self.coupling = (each[own] for each in entries[-3:])

    @cached_property
    def polarization(self) -> tuple[np.ndarray, np.ndarray]:
        efficiency, entries = np.float32(self._rings.detector.efficiency), self._rings.entries
        return efficiency * entries.cos, efficiency * entries.sin

    @cached_property
    def pixel_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rings.entries.pixel, np.arange(self.signal.size + 1)

    def segments(self, ring_list: RingList, first: int = 0) -> np.ndarray:
        assert self._rings.segment is not None
        firsts = (ring_list.segment_bounds[self._rows] - first).astype(np.uint32)
        return np.repeat(firsts, np.diff(self._rings.bounds)) + self._rings.segment


class TableView(EntryView):
    """A part of the `EntryTable` that a fit works on. `place` is where its entries lie there."""

    place: slice
    hits: np.ndarray


class PixelView(TableView):
    """A range of pixels of `entries.SortedEntries`."""

    coupling_unit = 1.0

    def __init__(
        self,
        nside: int,
        pixels: np.ndarray,
        start: np.ndarray,
        geometry: np.ndarray,
        data: np.ndarray,
        columns: Mapping[str, np.ndarray],
    ) -> None:
        self.nside, self.place = nside, slice(int(start[0]), int(start[-1]))
        self._pixels, self._start = pixels, start
        self._geometry, data = geometry[self.place], data[self.place]
        self.ring_row, self.hits = self._geometry["segment"], self._geometry["hits"]
        self.signal = data["signal"]
        self.solar, self.moving, self.coupling = (
            data[name] if name in (data.dtype.names or ()) else self.signal[:0]
            for name in ("solar", "moving", "coupling")
        )
        self.columns = {name: values[self.place] for name, values in columns.items()}

    @cached_property
    def polarization(self) -> tuple[np.ndarray, np.ndarray]:
        return self._geometry["hits_q"] / self.hits, self._geometry["hits_u"] / self.hits

    @cached_property
    def pixel_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pixels, self._start - self._start[0]
