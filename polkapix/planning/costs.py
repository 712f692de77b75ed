"""What each job needs, from the size of the problem.

Memory and disk count the arrays that the job holds. Times are about what one core of a 2023 server
takes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from polkapix.config.schema import Config
from polkapix.config.templates import is_fitted
from polkapix.planning.tasks import Cost
from polkapix.rings.stretches import Pace

# A great circle crosses this many pixels per unit of nside.
_PIXELS_PER_RING_AND_NSIDE = 8.0
_RING_ENTRY_BYTES, _TABLE_ENTRY_BYTES = 28, 32
# Python with its libraries, and room to compile kernels.
_BASE_BYTES = 450e6
_MAP_FILE_BYTES = 56
_ENTRIES_PER_THREAD = 1e6
_OPENING_S = 0.008
# Of a ring under a noise prior: an offset and 24 harmonics.
_PRIOR_AMPLITUDES = 49
# A straight path enters this many pixels in a radian, per unit of nside.
_PIXELS_PER_RADIAN_AND_NSIDE = 1.3
# While short baselines are solved: for each, and for an entry's value.
_BASELINE_BYTES, _VALUE_BYTES = 40, 8
# A fit of gains adds these, for a baseline and for an entry.
_BASELINE_FIT_BYTES, _ENTRY_FIT_BYTES = 24, 4
_BASELINE_STEPS = 30


def job_cost(memory: float, seconds: float, threads: int = 1, disk: float = 0) -> Cost:
    megabytes = 50 * math.ceil((_BASE_BYTES + 1.15 * memory) / 50e6)
    return Cost(megabytes, seconds, threads, disk / 1e6)


def small(npix: float = 0, bytes_per_pixel: float = 0, disk: float = 0) -> Cost:
    return job_cost(npix * bytes_per_pixel, npix * 2e-6, disk=disk)


def in_turn(costs: Sequence[Cost]) -> Cost:
    memory, seconds, threads, disk = zip(*costs, strict=True)
    return Cost(max(memory), sum(seconds), max(threads), sum(disk))


class Terms(NamedTuple):
    """What the model holds beyond offsets and gains.

    columns: of the fitted templates. carried: those that the sorted entries hold.
    fitted: whether any gain or template is.
    """

    columns: int = 0
    carried: int = 0
    prior: bool = False
    fitted: bool = False

    @classmethod
    def of(cls, config: Config) -> "Terms":
        fitted = filter(is_fitted, config.templates)
        columns = sum(len(getattr(each, "time_constants_s", [0])) for each in fitted)
        carried = len(config.sky_templates) + len(config.timeline_columns)
        iterated = bool(columns) or config.calibration.method != "none"
        return cls(columns, carried, config.destriping.noise is not None, iterated)

    @property
    def per_ring(self) -> int:
        """Amplitudes, at most."""
        return _PRIOR_AMPLITUDES if self.prior else 1


@dataclass(frozen=True)
class Size:
    """Of all detectors together, but `rings`, which is each one's."""

    detectors: int
    rings: int
    samples: float
    ring_nside: int
    max_threads: int
    terms: Terms = field(default_factory=Terms)
    pace: Pace = field(default_factory=Pace)
    baseline_s: float = 0.0

    @property
    def baselines(self) -> int:
        return self.detectors * self.rings

    @property
    def short_baselines(self) -> int:
        count = self.pace.seconds / self.baseline_s + self.rings if self.baseline_s else 0
        return self.detectors * math.ceil(count)

    @property
    def amplitudes(self) -> int:
        """Of the terms that each ring has, at most."""
        return self.short_baselines or self.baselines * self.terms.per_ring

    def entries(self, nside: int) -> float:
        cells = self.short_baselines + self._crossings(nside) if nside else 0
        return min(self.samples, cells + 2 * self._visits(nside) * self.pace.plate)

    def _crossings(self, nside: int) -> float:
        """The times that a pixel is entered. A ring that repeats its circle counts one turn."""
        if not self.baseline_s:
            return self.baselines * _PIXELS_PER_RING_AND_NSIDE * nside
        path = self.detectors * self.pace.seconds * self.pace.speed
        return _PIXELS_PER_RADIAN_AND_NSIDE * nside * path

    def _visits(self, nside: int) -> float:
        """The pairs of a ring and a pixel, at most."""
        return min(self._crossings(nside), self.baselines * 12 * nside**2)

    def _by_pixel(self, nside: int) -> float:
        """The sorted entries, which know of no short baselines."""
        return min(self.entries(nside), 3 * self._visits(nside))

    @property
    def label_bytes(self) -> int:
        """By which an entry names its short baseline."""
        return 2 if self.baseline_s else 0

    def threads(self, entries: float) -> int:
        return min(math.ceil(entries / _ENTRIES_PER_THREAD) or 1, self.max_threads)

    @property
    def block_bytes(self) -> float:
        """The blocks of rings in flight while they are read."""
        return 100 * min(self.entries(self.ring_nside) / self.detectors, 8e6)

    def sky(self, nside: int) -> Cost:
        npix = 12 * max(nside, 128) ** 2
        memory = 85 * npix + 150 * min(npix, 12 * 512**2)
        return job_cost(memory, 2e-6 * npix, self.threads(npix / 4), 12 * npix)

    def timelines(self, share: float, sky_nside: int) -> Cost:
        memory = 400 * self.samples / self.rings + 144 * sky_nside**2
        return job_cost(memory, 3e-7 * share * self.samples, disk=37 * share * self.samples)

    def ring_making(self, share: float, sky_nside: int | None = None) -> Cost:
        """For a share of all samples, simulated on a sky or else read from a file."""
        samples, entries = share * self.samples, share * self.entries(self.ring_nside)
        if sky_nside:
            held, pace = 144 * sky_nside**2 + 100 * self.samples / self.baselines, 3e-8
        else:
            held, pace = 250 * min(samples, 2**20), 2e-7
        return job_cost(
            held + 70 * entries,
            _OPENING_S + pace * samples,
            disk=(_RING_ENTRY_BYTES + self.label_bytes) * entries,
        )

    def pass_over_rings(self, nside: int = 0) -> Cost:
        """With the sorted entries at `nside`, if any."""
        memory = 3 * self.block_bytes + _TABLE_ENTRY_BYTES * self._by_pixel(nside) + 1000 * nside**2
        return job_cost(
            memory, 1e-7 * self.entries(self.ring_nside), self.threads(self.entries(nside))
        )

    def table_bytes(self, nside: int) -> float:
        """Of the sorted entries, and of the rings' own that short baselines keep beside them."""
        carried, entries = 4 * self.terms.carried, self.entries(nside)
        if not self.baseline_s:
            return (_TABLE_ENTRY_BYTES + carried) * entries
        by_pixel = (_TABLE_ENTRY_BYTES + carried) * self._by_pixel(nside)
        return by_pixel + (_RING_ENTRY_BYTES + self.label_bytes + carried) * entries

    def sorted_entries(self, nside: int) -> Cost:
        table = self.table_bytes(nside) + 192 * nside**2
        entries = self.entries(self.ring_nside)
        return job_cost(
            table + 300 * nside**2 + self.block_bytes, 1e-7 * entries, self.threads(entries), table
        )

    def solving_bytes(self, nside: int, gain_steps: int, dense: bool) -> float:
        terms, amplitudes = self.terms, self.detectors * (gain_steps + self.terms.columns)
        if self.baseline_s:
            return self._baseline_bytes(nside, dense) + 48 * amplitudes**2
        rows = self.amplitudes
        matrices = 56 * rows * amplitudes + 48 * amplitudes**2 + 4200 * self.baselines
        matrices += terms.prior * 55_000 * self.baselines + 5000 * terms.columns * self.baselines
        per_entry = (
            _TABLE_ENTRY_BYTES + 18 + 4 * terms.columns + 8 * terms.carried + 16 * terms.prior
        )
        maps = 12 * (200 if terms.columns else 120) * nside**2
        return per_entry * self.entries(nside) + maps + matrices + dense * 8 * rows**2

    def _baseline_bytes(self, nside: int, dense: bool) -> float:
        terms, rows = self.terms, self.short_baselines
        per_entry = _VALUE_BYTES + 4 * terms.carried
        per_entry += terms.fitted * (_ENTRY_FIT_BYTES + 4 * terms.columns + 8 * bool(terms.columns))
        per_row = _BASELINE_BYTES + terms.fitted * _BASELINE_FIT_BYTES + dense * 8 * rows
        held = per_entry * self.entries(nside) + self.table_bytes(nside)
        return held + per_row * rows + 12 * 250 * nside**2

    def solving_seconds(self, nside: int, gain_steps: int, dense: bool) -> float:
        terms, rows = self.terms, self.amplitudes
        if self.baseline_s:
            solves = 1 + terms.fitted * (2 + 1.5 * self.detectors * (gain_steps + terms.columns))
            step = 6e-9 * self.entries(nside) + 1e-8 * rows
            return (solves * _BASELINE_STEPS + dense * rows) * step + dense * rows**3 / 3e10
        passes = (100 + 5 * self.detectors * (gain_steps + terms.columns)) * (1 + 3 * terms.prior)
        return 4e-9 * (passes + dense * rows / 4) * self.entries(nside) + dense * rows**3 / 3e10

    def iteration(self, nside: int, gain_steps: int, dense: bool) -> Cost:
        problem = nside, gain_steps, dense
        amplitudes = self.detectors * (gain_steps + self.terms.columns)
        disk = 8 * self.baselines * self.terms.per_ring * (8 * amplitudes + 30)
        if self.baseline_s:
            disk = 8 * (4 + 4 * self.terms.fitted) * self.short_baselines + 2000 * self.baselines
        disk += 8 * (144 * nside**2 + 2048 * self.baselines) * bool(self.terms.columns)
        threads = self.threads(self.entries(nside))
        return job_cost(self.solving_bytes(*problem), self.solving_seconds(*problem), threads, disk)

    def solution(self, nsides: set[int], calibration_nside: int) -> Cost:
        maps = 8 * self.detectors * 12 * calibration_nside**2
        # The checks may fit a lag and a bandpass on trial, partly in the room that templates have.
        finest, entries = max(nsides), self._by_pixel(max(nsides))
        memory = (8 if self.terms.columns else 24) * entries + 2 * maps
        memory += sum(_TABLE_ENTRY_BYTES * self._by_pixel(n) for n in nsides - {finest})
        if self.baseline_s:
            # They solve for no short baselines, and read the rings' own entries only to count hits.
            memory += (_TABLE_ENTRY_BYTES + 18 + 12 * self.terms.columns) * entries
            memory += 8 * self.entries(finest) + 20 * self.short_baselines + 12 * 250 * finest**2
        else:
            memory += self.solving_bytes(finest, 1, False)
        return job_cost(
            memory,
            3e-7 * entries,
            self.threads(entries),
            maps + 200 * self.baselines + 4 * self.short_baselines,
        )

    def noise(self, nside: int) -> Cost:
        entries = self.entries(nside)
        memory = self.solving_bytes(nside, 1, False) + 7000 * self.baselines
        seconds = 3e-7 * max(entries, min(5 * entries, 2e7)) + 0.3 * self.detectors
        return job_cost(memory, seconds, self.threads(entries), 4e5 * self.detectors)

    def projection(self, nside: int, maps: int = 1, own_nside: int = 0) -> Cost:
        """`own_nside` is that of the offsets that a split solves for itself."""
        npix, entries = 12 * nside**2, self.entries(self.ring_nside)
        memory = npix * (165 if maps == 1 else 420) + self.block_bytes
        memory += self.solving_bytes(own_nside, 1, False) if own_nside else 0
        seconds = maps * (1e-7 * entries + 2e-6 * npix + self.solving_seconds(own_nside, 1, False))
        return job_cost(memory, seconds, self.threads(entries), maps * npix * _MAP_FILE_BYTES)

    def covariance(self, nside: int, columns: int) -> Cost:
        """Of `columns` quantities: bins of offsets, or a map's Stokes parameters."""
        rows = self.amplitudes
        dense = rows**2 if rows <= max(2 * columns, 8000) else 0
        memory = self.solving_bytes(nside, 1, False) + 8 * (dense + 3 * columns**2)
        memory += 8 * min(400 * rows, 4e8 + 6 * rows)
        passes = rows / 4 if dense else 10 * columns
        seconds = 4e-9 * passes * self.entries(nside) + rows * max(dense, columns**2) / 1e10
        return job_cost(memory, seconds, self.threads(self.entries(nside)), 8 * columns**2)

    @staticmethod
    def map_file_bytes(nside: int) -> int:
        return 12 * nside**2 * _MAP_FILE_BYTES
