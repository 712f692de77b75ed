"""The scan and the noise in a user's files, from a stretch of the first that holds enough."""

from collections.abc import Mapping

from polkapix.checks.suitability import Survey
from polkapix.checks.survey import survey
from polkapix.config.inputs import TimelineFiles
from polkapix.readers.excerpts import Excerpts
from polkapix.readers.finding import find_sources
from polkapix.readers.probe import finite_times
from polkapix.readers.read import open_source
from polkapix.readers.ring_numbers import ring_numbers, ring_rule

_SAMPLES, _SOURCES_TRIED = 1 << 18, 4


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
