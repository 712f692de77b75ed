"""Rings on disk: one file holds a stretch of time of one or more detectors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.archive import read_archive, write_archive
from polkapix.rings.axis import fit_circle
from polkapix.rings.joins import whole_rings
from polkapix.rings.rings import Entries, Rings, concatenate, narrowed, upgraded_table
from polkapix.rings.ringset import WHOLE, RingSet, Share
from polkapix.timelines.detector import Detector

_FIELDS = ("nside", "frame", "has_dipole", "unit", "table", "bounds")
_SHORT_FIELDS = ("baseline_s", "segment", "unnumbered")
_PROBED_PIXELS = 256
_MOST_HELD_BYTES = 1 << 26


def write_rings(path: str | Path, detectors: Iterable[Rings]) -> None:
    content: dict[str, Any] = {}
    for rings in detectors:
        entries = rings.entries._replace(hits=narrowed(rings.entries.hits))
        own = {name: getattr(rings, name) for name in _FIELDS} | entries._asdict()
        own |= {f"column {k}": values for k, values in enumerate(rings.columns.values())}
        if rings.segment is not None:
            own |= {name: getattr(rings, name) for name in _SHORT_FIELDS}
        own["columns"] = list(rings.columns)
        content |= {f"{rings.detector.name}/{name}": value for name, value in own.items()}
    write_archive(path, content)


def read_rings(path: str | Path, detector: Detector) -> Rings | None:
    """None if the file has no ring of this detector."""
    content, prefix = read_archive(path), f"{detector.name}/"
    if prefix + "table" not in content:
        return None
    entries = Entries(*(content[prefix + name] for name in Entries._fields))
    own = {name: content[prefix + name] for name in _FIELDS}
    own |= {name: content[prefix + name] for name in _SHORT_FIELDS if prefix + name in content}
    if "axis" not in own["table"].dtype.names:
        own["table"] = _with_circles(own["table"], own["bounds"], entries.pixel, own["nside"])
    names = content.get(prefix + "columns", ())
    columns = {name: content[f"{prefix}column {k}"] for k, name in enumerate(names)}
    own["table"] = upgraded_table(own["table"])
    return Rings(detector, **own, entries=entries, columns=columns)


def _with_circles(
    table: np.ndarray, bounds: np.ndarray, pixel: np.ndarray, nside: int
) -> np.ndarray:
    """Format 1 has no spin axes. Its pixels give them, but not the sense of rotation."""
    import healpy

    table = upgraded_table(table)
    for row, (first, last) in zip(table, pairwise(bounds), strict=True):
        probes = pixel[first : last : max((last - first) // _PROBED_PIXELS, 1)]
        points = np.array(healpy.pix2vec(nside, probes, nest=True))
        *row["axis"], row["opening"], wander = fit_circle(points, probes.size)
        # A pixel's centre can lie this far from a perfect circle through the pixel.
        row["wander"] = max(wander - healpy.max_pixrad(nside), 0)
    return table


def open_rings(
    detectors: Sequence[Detector], files: Mapping[str, Sequence[Path]], share: Share = WHOLE
) -> RingSet:
    """`files` lists each detector's files in time order."""

    def parts(index: int) -> Iterator[Rings]:
        for path in files[detectors[index].name]:
            if (rings := read_rings(path, detectors[index])) is not None:
                yield rings

    if sum(path.stat().st_size for path in {*chain(*files.values())}) > _MOST_HELD_BYTES:
        return RingSet.streamed(detectors, parts, share)

    @cache
    def held(index: int) -> list[Rings]:
        """Opening and joining many small files costs more than all else in a pass over them."""
        blocks = list(whole_rings(parts(index)))
        return [concatenate(blocks)] if blocks else []

    return RingSet.streamed(detectors, held, share)
