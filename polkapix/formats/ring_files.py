"""Rings on disk: one file holds a stretch of time of one or more detectors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.archive import read_archive, write_archive
from polkapix.rings.rings import Entries, Rings
from polkapix.rings.ringset import RingSet
from polkapix.timelines.detector import Detector

_FIELDS = ("nside", "frame", "has_dipole", "unit", "table", "bounds")


def write_rings(path: str | Path, detectors: Iterable[Rings]) -> None:
    content: dict[str, Any] = {}
    for rings in detectors:
        entries = rings.entries
        if entries.hits.max(initial=0) < 2**16:
            entries = entries._replace(hits=entries.hits.astype(np.uint16))
        own = {name: getattr(rings, name) for name in _FIELDS} | entries._asdict()
        content |= {f"{rings.detector.name}/{name}": value for name, value in own.items()}
    write_archive(path, content)


def read_rings(path: str | Path, detector: Detector) -> Rings | None:
    """None if the file has no ring of this detector."""
    content, prefix = read_archive(path), f"{detector.name}/"
    if prefix + "table" not in content:
        return None
    entries = Entries(*(content[prefix + name] for name in Entries._fields))
    return Rings(detector, **{name: content[prefix + name] for name in _FIELDS}, entries=entries)


def open_rings(detectors: Sequence[Detector], files: Mapping[str, Sequence[Path]]) -> RingSet:
    """`files` lists each detector's files in time order."""

    def parts(index: int) -> Iterator[Rings]:
        for path in files[detectors[index].name]:
            if (rings := read_rings(path, detectors[index])) is not None:
                yield rings

    return RingSet.streamed(detectors, parts)
