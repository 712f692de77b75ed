"""The scan and the noise in a user's files, from a stretch of the first that holds enough."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from polkapix.checks.plate import directions
from polkapix.checks.revisits import GLIMPSES, POINTS, Glimpse
from polkapix.checks.suitability import Survey
from polkapix.checks.survey import survey
from polkapix.config.inputs import TimelineFiles
from polkapix.readers.excerpts import Excerpts
from polkapix.readers.finding import find_sources
from polkapix.readers.probe import finite_times
from polkapix.readers.read import open_source
from polkapix.readers.ring_numbers import ring_numbers, ring_rule
from polkapix.readers.velocities import Velocities
from polkapix.rings.stretches import Pace

_SAMPLES, _SOURCES_TRIED, _LONGEST_GLIMPSE = 1 << 18, 4, 1 << 15


def survey_of(settings: TimelineFiles, detectors: Mapping[str, float | None]) -> Survey | None:
    sources = find_sources(settings)
    # A mission's first days are seldom typical.
    for turn, source in enumerate(sources[len(sources) // 2 :][:_SOURCES_TRIED]):
        with open_source(settings, source) as adapter:
            if (excerpts := Excerpts(adapter, detectors, turn)).stream is None:
                continue
            first = max(adapter.samples - _SAMPLES, 0) // 2
            rows = slice(first, min(first + _SAMPLES, adapter.samples))
            time = finite_times(adapter, rows)
            ring = ring_numbers(ring_rule(settings, adapter, {}), adapter, rows, time)
            if found := survey(time, ring, excerpts.read(rows), excerpts.partner is not None):
                return found
    return None


def glimpses_of(
    settings: TimelineFiles,
    detectors: Mapping[str, float | None],
    sources: Sequence[tuple[tuple[str, ...], int, Pace]],
) -> Iterator[Glimpse]:
    """Spread evenly over the samples. Each source is its files, its samples and its pace."""
    velocities, ends = Velocities(settings), np.cumsum([samples for _, samples, _ in sources])
    places = np.arange(GLIMPSES) * ends[-1] // GLIMPSES
    for (source, samples, pace), end in zip(sources, ends, strict=True):
        firsts = places[(end - samples <= places) & (places < end)] - (end - samples)
        if not (firsts.size and pace.seconds and pace.speed):
            continue
        turn = min(int(2 * np.pi * samples / (pace.seconds * pace.speed)) + 1, _LONGEST_GLIMPSE)
        with open_source(settings, source) as adapter:
            if (stream := Excerpts(adapter, detectors, 0).stream) is None:
                continue
            for first in firsts.tolist():
                rows = slice(first, min(first + turn, samples))
                time, track = finite_times(adapter, rows), stream.read(rows)
                good = np.flatnonzero(~track.flag & np.isfinite(track.theta + track.phi))
                good = good[:: 1 + good.size // POINTS]
                if good.size and (velocity := velocities.covering(adapter, rows, time)):
                    near = velocity.between(time[0], time[0], stream.frame)
                    km_s = near.km_s[np.abs(near.time - time[0]).argmin()]
                    yield Glimpse(directions(track.theta[good], track.phi[good]), km_s)
