"""Short stretches of a source's samples, for the checks that need more than a few rows."""

from collections.abc import Mapping

import numpy as np

from polkapix.checks.plate import PROBE_SAMPLES, PlateSearch, turns_fast
from polkapix.checks.plate_angle import AngleSearch
from polkapix.readers.adapter import Adapter, Samples, Stream, joined_samples

_PARTNERS_TRIED, _ANGLE_SAMPLES = 4, 1 << 20


class Excerpts:
    """One detector's samples, less those of a partner on the same line of sight if it has one.

    Their difference is rid of the dipole and the sky's intensity.
    """

    def __init__(self, adapter: Adapter, detectors: Mapping[str, float | None], turn: int) -> None:
        """`turn` chooses among the detectors."""
        names = [name for name in detectors if adapter.holds(name)]
        first = turn % max(len(names), 1)
        names = names[first:] + names[:first]
        tried = dict.fromkeys(names[:_PARTNERS_TRIED] + names[-1:])
        streams = [adapter.stream(name, detectors[name]) for name in tried]
        self.stream = streams[0] if streams else None
        self.middle = slice(adapter.samples // 2, adapter.samples // 2 + 2 * PROBE_SAMPLES)
        self.partner = _partner(streams, self.middle)

    def read(self, rows: slice) -> Samples:
        assert self.stream is not None
        own = self.stream.read(rows)
        own = own._replace(signal=own.signal.astype(np.float64))
        if self.partner is None:
            return own
        other = self.partner.read(rows)
        pair = np.array([own.signal, other.signal])
        good = ~own.flag & ~other.flag & np.isfinite(pair).all(axis=0)
        if good.sum() < 2 or not np.ptp(pair[:, good], axis=1).all():
            return own._replace(flag=np.ones(good.size, bool))
        (first, both), (_, second) = np.cov(pair[:, good])
        # If the sky does not stand above the noise, it cannot tell the ratio of the gains.
        ratio = np.sqrt(first / second) * (-1 if both < -0.5 * np.sqrt(first * second) else 1)
        pair[:, ~good] = 0
        return own._replace(signal=pair[0] - ratio * pair[1], flag=~good)


def _partner(streams: list[Stream], rows: slice) -> Stream | None:
    probes = [stream.read(rows) for stream in streams]
    for stream, other in zip(streams[1:], probes[1:], strict=True):
        apart = np.subtract([other.theta, other.phi], [probes[0].theta, probes[0].phi])
        if np.mean(np.abs(apart) < 1e-4) > 0.9 and np.ptp(other.signal) != 0:
            return stream
    return None


def search_for_plate(
    search: PlateSearch,
    adapter: Adapter,
    detectors: Mapping[str, float | None],
    turn: int,
    sources: int,
) -> None:
    """Add this source's share of the pieces. It is number `turn` of that many."""
    if (excerpts := Excerpts(adapter, detectors, turn)).stream is None:
        return
    probe = excerpts.stream.read(excerpts.middle)
    if probe.hwp_angle is not None or not search.applies_to(adapter.times(excerpts.middle), probe):
        return
    size = search.length + 1
    pieces = [slice(first, first + size) for first in search.starts(adapter.samples, 1 / sources)]
    if pieces:
        time = np.concatenate([adapter.times(rows) for rows in pieces])
        samples = joined_samples([excerpts.read(rows) for rows in pieces])
        search.add(time, samples, size * np.arange(len(pieces)))


def try_plate_angles(
    search: AngleSearch, adapter: Adapter, detectors: Mapping[str, float | None], sources: int
) -> None:
    """Add this source's share of the samples, if ψ turns as a plate would turn it."""
    if (excerpts := Excerpts(adapter, detectors, 0)).stream is None:
        return

    def seen(own: Samples) -> Samples:
        return own if own.hwp_angle is None else own._replace(psi=own.psi + 2 * own.hwp_angle)

    if turns_fast(adapter.times(excerpts.middle), seen(excerpts.stream.read(excerpts.middle))):
        search.add(seen(excerpts.read(slice(0, min(_ANGLE_SAMPLES // sources, adapter.samples)))))
