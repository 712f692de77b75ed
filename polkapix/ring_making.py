"""The Python interface's `make_rings`, which looks for a misstated plate as the chunks pass."""

import warnings
from collections.abc import Iterator
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from polkapix.checks.plate import MOST_PIECES, PlateSearch, directions, turns_fast
from polkapix.checks.plate_angle import AngleSearch
from polkapix.rings import make
from polkapix.timelines.detector import Detector, gain_against_unit
from polkapix.timelines.timeline import Timeline

# Of the search. Rings that repeat a circle are made so fast that a whole one would slow them.
_SHARE_OF_CIRCLES = 1 / 16
# A stated angle is tried on the first samples, and then on a share of each chunk.
_FIRST_SAMPLES, _ONE_IN = 1 << 17, 32
_CURE = "give Timeline the plate's angle as hwp_angle"


class _Watch:
    def __init__(self) -> None:
        self.search, self._left = PlateSearch(), float(MOST_PIECES)
        self.angles, self._tried = AngleSearch(), 0

    def over(self, chunks: make.Chunks) -> make.Chunks:
        if isinstance(chunks, Timeline):
            self._look_at(chunks)
            return chunks
        return self._passing(iter(chunks))

    def _passing(self, chunks: Iterator[Timeline]) -> Iterator[Timeline]:
        for chunk in chunks:
            self._look_at(chunk)
            yield chunk

    def _look_at(self, chunk: Timeline) -> None:
        if turns_fast(chunk.time, chunk):
            count = min(max(_FIRST_SAMPLES - self._tried, len(chunk) // _ONE_IN, 1), len(chunk))
            self.angles.add(chunk[:count])
            self._tried += count
        elif self._left > 0 and self.search.applies_to(chunk.time, chunk):
            share = _SHARE_OF_CIRCLES if _repeats_circle(chunk, self.search.length) else 1
            starts = self.search.starts(len(chunk), share)
            self.search.add(chunk.time, chunk, starts)
            self._left -= starts.size


def _repeats_circle(chunk: Timeline, length: int) -> bool:
    """Whether the first turn lies in one plane."""
    at = np.arange(0, min(length // 2, len(chunk)), length // 16)
    if not np.isfinite(chunk.theta[at] + chunk.phi[at]).all():
        return False
    points = directions(chunk.theta[at], chunk.phi[at])
    return bool(np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] < 0.01)


if TYPE_CHECKING:
    make_rings = make.make_rings
else:

    @wraps(make.make_rings)
    def make_rings(timeline: Any, detector: Any, *arguments: Any, **options: Any) -> Any:
        alone = isinstance(detector, Detector)
        detectors = [detector] if alone else list(detector)
        given = [timeline] if alone or isinstance(timeline, Timeline) else list(timeline)
        watches = [_Watch() for _ in given]
        watched = [watch.over(chunks) for watch, chunks in zip(watches, given, strict=True)]
        made = make.make_rings(watched, detectors, *arguments, **options)
        for watch, each, rings in zip(watches, detectors, made, strict=True):
            if warning := gain_against_unit(each.name, each.gain, rings.unit):
                warnings.warn(f"{warning}.", stacklevel=2)
            if warning := watch.search.warning(_CURE) or watch.angles.warning():
                warnings.warn(f"{each.name}: {warning}.", stacklevel=2)
        return made[0] if alone else made
