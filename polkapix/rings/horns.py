"""The detectors of one horn, taken together."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.timelines.detector import Detector, horn_of
from polkapix.timelines.timeline import Timeline


def horn_groups(detectors: Sequence[Detector]) -> list[list[int]]:
    """The places of each horn's detectors."""
    groups: dict[str, list[int]] = {}
    for d, detector in enumerate(detectors):
        groups.setdefault(horn_of(detector), []).append(d)
    return list(groups.values())


def in_step(
    chunks: Sequence[Iterable[Timeline]], detectors: Sequence[Detector]
) -> Iterator[list[Timeline]]:
    """The same samples of each detector, however their timelines are cut in chunks."""
    if len(chunks) == 1:
        yield from ([chunk] for chunk in chunks[0])
        return
    streams = [filter(len, each) for each in chunks]
    held: list[Timeline | None] = [None] * len(streams)
    while True:
        held = [rest or next(stream, None) for rest, stream in zip(held, streams, strict=True)]
        if not (present := [chunk for chunk in held if chunk]):
            return
        size = min(map(len, present))
        stretch = [chunk[:size] for chunk in present]
        if len(present) < len(held) or not all(_same_samples(stretch[0], s) for s in stretch[1:]):
            raise PolkapixError(
                f"{listing(d.name for d in detectors)} share a horn, but not their times and ring "
                f"numbers, from {stretch[0].time[0]:.6f} s on: give them the same samples, and "
                "flag the missing ones, or give each a horn of its own"
            )
        yield stretch
        held = [chunk[size:] if size < len(chunk) else None for chunk in present]


def _same_samples(one: Timeline, other: Timeline) -> bool:
    same_rings = np.array_equal(np.asarray(one.ring), np.asarray(other.ring))
    return same_rings and np.array_equal(one.time, other.time, True)
