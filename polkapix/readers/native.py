"""The `polkapix` format, which the simulation writes too."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.config.inputs import ColumnNames, HduNames, TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.formats.fits_files import create_fits, version_cards
from polkapix.readers.adapter import Adapter
from polkapix.readers.fits_layout import FitsAdapter, Layout, open_tables
from polkapix.sphere.ephemeris import J2000_MJD
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import Velocity

_LAYOUT = Layout(
    HduNames(),
    ColumnNames(),
    psi_includes_angle=True,
    time_unit="s",
    angle_unit="rad",
    convention="cosmo",
)
_TIME_ROW = np.dtype([("TIME", ">f8"), ("RING", ">i8")])
_DETECTOR_ROW = np.dtype(
    [*((name, ">f8") for name in ("SIGNAL", "THETA", "PHI", "PSI")), ("FLAG", "u1")]
)
_VELOCITY_ROW = np.dtype([(name, ">f8") for name in ("TIME", "VX", "VY", "VZ")])
_CLOCK_CARDS = {"MJDREF": J2000_MJD, "TIMESYS": "TDB"}


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    with open_tables(source[0]) as file:
        yield FitsAdapter(settings, _LAYOUT, file, file)


def write_timelines(
    path: str | Path, chunks: Iterable[dict[str, Timeline]], velocity: Velocity, *, samples: int
) -> None:
    """Write chunks, each of every detector at the same times, `samples` rows in all."""
    with create_fits(path) as fits:
        names: list[str] = []
        written = 0
        for chunk in chunks:
            if not names:
                names = list(chunk)
                _create_tables(path, fits, chunk, samples)
            first = chunk[names[0]]
            if not len(first):
                continue
            if written + len(first) > samples:
                raise ValueError(f"the chunks hold more than {samples} samples")
            assert first.ring is not None
            fits[1].write(_rows(_TIME_ROW, first.time, first.ring), firstrow=written)
            for index, name in enumerate(names, 2):
                line = chunk[name]
                flag = 0 if line.flag is None else line.flag
                own = line.signal, line.theta, line.phi, line.psi, flag, *line.columns.values()
                rows = _rows(_detector_row(line), *own)
                fits[index].write(rows, firstrow=written)
            written += len(first)
        if written != samples or not names:
            raise ValueError(f"the chunks hold {written} samples, not {samples}")
        cards = _CLOCK_CARDS | {"COORDSYS": velocity.frame.upper()}
        table = _new_table(fits, "VELOCITY", _VELOCITY_ROW, ["s", *["km/s"] * 3], cards)
        table.append(_rows(_VELOCITY_ROW, velocity.time, *velocity.km_s.T))


def _create_tables(path: str | Path, fits: Any, chunk: dict[str, Timeline], samples: int) -> None:
    """Give each table its full length at once: growing one moves all that follow it."""
    _new_table(fits, "TIME", _TIME_ROW, ["s", ""], _CLOCK_CARDS).resize(samples)
    fits[0].write_keys(version_cards())
    for name, line in chunk.items():
        fits_safe = name.isascii() and name.isprintable() and len(name) <= 68
        if not fits_safe or name.upper() in ("TIME", "VELOCITY"):
            raise PolkapixError(
                f"{path}: {name!r} cannot name a detector's HDU: use up to 68 ASCII characters, "
                "other than TIME and VELOCITY"
            )
        cards = {"COORDSYS": line.frame.upper(), "POLCCONV": "COSMO"}
        units = [line.unit, *["rad"] * 3, "", *[""] * len(line.columns)]
        _new_table(fits, name, _detector_row(line), units, cards).resize(samples)


def _detector_row(line: Timeline) -> np.dtype:
    return np.dtype(_DETECTOR_ROW.descr + [(name, ">f8") for name in line.columns])


def _new_table(fits: Any, name: str, row: np.dtype, units: list[str], cards: dict) -> Any:
    fits.create_table_hdu(dtype=row, units=units, extname=name)
    records = [{"name": key, "value": value} for key, value in cards.items()]
    fits[-1].write_keys(records + version_cards())
    return fits[-1]


def _rows(row: np.dtype, *columns: Any) -> np.ndarray:
    rows = np.empty(len(columns[0]), row)
    for name, values in zip(row.names or (), columns, strict=True):
        rows[name] = values
    return rows
