"""What each format's adapter provides."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.formats.tables import position_of
from polkapix.readers.clock import Clock
from polkapix.readers.statements import Stated
from polkapix.units import kelvin_per_unit, same_unit

_PLATE_NAME = re.compile(r"hwp(?!.*temp)|half.?wave|plate.?(ang|pos|phase)", re.IGNORECASE)


class Column(NamedTuple):
    """Values in a file, and the means to read some of their rows."""

    unit: str
    read: Callable[[slice], np.ndarray]


def summed(where: str, parts: Mapping[str, Column]) -> Column:
    """The components of a signal, in the unit of the first."""
    (first_name, first), *rest = parts.items()
    scales = []
    for name, part in rest:
        own, wanted = kelvin_per_unit(part.unit), kelvin_per_unit(first.unit)
        if not (own and wanted) and not same_unit(part.unit, first.unit):
            raise PolkapixError(
                f"{where}: {name} is in {part.unit!r} and {first_name} in {first.unit!r}, so they "
                "cannot be added: convert one, or correct timelines.signal_field"
            )
        scales.append(own / wanted if own and wanted else 1.0)

    def read(rows: slice) -> np.ndarray:
        total = first.read(rows).astype(np.float64)
        for (_, part), scale in zip(rest, scales, strict=True):
            total += np.multiply(part.read(rows), scale, dtype=np.float64)
        return total

    return Column(first.unit, read) if rest else first


class Samples(NamedTuple):
    """Angles in radians, ψ COSMO and with the detector's own angle; `flag` is true where bad.

    `hwp_angle` counts from the detector's polarizer, as `Timeline` takes it.
    """

    signal: np.ndarray
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray
    flag: np.ndarray
    hwp_angle: np.ndarray | None = None


def joined_samples(parts: Sequence[Samples]) -> Samples:
    columns = zip(*parts, strict=True)
    return Samples._make(None if each[0] is None else np.concatenate(each) for each in columns)


class StoredVelocity(NamedTuple):
    """Rows as found, which may still include the Sun's motion."""

    where: str
    time: np.ndarray
    km_s: np.ndarray
    frame: str


class Stream(ABC):
    """One detector in an open source. `warnings` name settings that this source has no use for."""

    frame: str
    unit: str
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def read(self, rows: slice) -> Samples: ...

    @abstractmethod
    def column(self, name: str) -> Column:
        """Further values, this detector's own or shared by all."""


class Adapter(ABC):
    """An open source. Times are seconds since J2000, and `names` are its detectors'."""

    path: str
    names: list[str]
    samples: int
    clock: Clock

    @abstractmethod
    def times(self, rows: slice) -> np.ndarray: ...

    @abstractmethod
    def stream(self, detector: str, angle: float | None) -> Stream: ...

    @abstractmethod
    def stated(self, detector: str) -> Stated: ...

    @abstractmethod
    def shared_flags(self, rows: slice) -> np.ndarray: ...

    def holds(self, detector: str) -> bool:
        return detector.casefold() in self._folded_names

    @cached_property
    def _folded_names(self) -> set[str]:
        return {name.casefold() for name in self.names}

    @property
    def block(self) -> tuple[int, int]:
        """The rank of the process that wrote it, and its number among that process's files."""
        return 0, 0

    @property
    def plate_may_run_on(self) -> bool:
        """Whether the plate's angle in the next file hangs on a fact that no file states."""
        return False

    def check_signal_is_named(self, columns: Sequence[str]) -> None:  # noqa: B027
        """Refuse a source in which more than the further `columns` could be the signal."""

    @property
    def has_rings(self) -> bool:
        return False

    def rings(self, rows: slice) -> np.ndarray:
        """The file's own ring numbers."""
        raise PolkapixError(f"{self.path}: holds no ring numbers: give timelines.ring_table")

    def intervals(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The start and the exclusive stop of each of the file's own named intervals."""
        raise PolkapixError(f"{self.path}: holds no intervals: give timelines.ring_table")

    def velocity(self, rows: slice) -> StoredVelocity:
        """The file's own velocity, over at least these rows."""
        raise PolkapixError(f"{self.path}: holds no velocity: give timelines.velocity_table")


def detector_position(where: str, name: str, present: list[str]) -> int:
    if (index := position_of(name, present, where, "detector")) is None:
        raise PolkapixError(
            f"{where}: no detector {name} (present: {listing(present, 40) or 'none'}): "
            "correct the detector's name, or leave it out"
        )
    return index


def no_flags(key: str, bits: list[int] | None) -> tuple[str, ...]:
    """The warning for a source that lacks the flags whose `bits` the setting `key` chooses."""
    if not bits or len(set(bits)) == 64:
        return ()
    return (f"timelines.{key} is ignored where a file has no such flags: save them, or remove it",)


def named_like_plate(names: Iterable[str]) -> list[str]:
    return [name for name in names if _PLATE_NAME.search(name)]


def undeclared_plate(candidates: Sequence[str]) -> tuple[str, ...]:
    """The warning for a source with no plate, whose `candidates` could be the angle of one."""
    if not candidates:
        return ()
    return (
        f"{listing(candidates)} could be the angle of a half-wave plate, and Q and U are lost if "
        f"one is left out: set timelines.hwp_angle to {candidates[0]}, or to none if there is no "
        "plate or ψ includes it",
    )


def rejected(where: str, flags: np.ndarray, bits: list[int] | None) -> np.ndarray:
    """Where one of `bits` is set; without a choice of bits, where the flag is not zero."""
    if bits is None or len(set(bits)) == 64:
        return flags != 0
    if flags.dtype.kind == "f":
        flags = np.where(np.isfinite(flags), flags, -1).astype(np.int64)
    width = 1 if flags.dtype.kind == "b" else 8 * flags.dtype.itemsize
    if max(bits, default=0) >= width:
        raise PolkapixError(
            f"{where}: its flags have bits 0 to {width - 1}, not {max(bits)}: "
            "list bit numbers, not their values, in timelines.flag_bits, shared_flag_bits and "
            "ring_flag_bits"
        )
    return flags.astype(np.uint64) & np.uint64(sum(1 << bit for bit in set(bits))) != 0
