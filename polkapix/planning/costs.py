"""What each job needs, from the size of the problem.

Memory and disk count the arrays that the job holds. Times are about what one core of a 2023 server
takes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from polkapix.config.schema import Config
from polkapix.config.templates import is_fitted, plate_fit
from polkapix.limits import MOST_EXACT_DETECTORS, MOST_IN_LANES
from polkapix.planning.tasks import Cost
from polkapix.rings.stretches import Pace
from polkapix.timelines.beams import PLACES

# A great circle crosses this many pixels per unit of nside.
_PIXELS_PER_RING_AND_NSIDE = 8.0
_RING_ENTRY_BYTES, _TABLE_ENTRY_BYTES = 28, 32
# Python with its libraries; and room to compile kernels, which a large job has in its margin.
_BASE_BYTES, _COMPILING_BYTES, _MARGIN = 200e6, 250e6, 0.15
_MAP_FILE_BYTES = 56
_ENTRIES_PER_THREAD = 1e6
_OPENING_S = 0.008
# Of a ring under a noise prior: an offset and 24 harmonics.
_PRIOR_AMPLITUDES = 49
# A straight path enters this many pixels in a radian, per unit of nside.
_PIXELS_PER_RADIAN_AND_NSIDE = 1.3
# For each amplitude of the ring terms, while it is solved for one right-hand side or for eight.
_ROW_BYTES, _ROW_BYTES_IN_LANES = 40, 450
_VALUE_BYTES, _STEPS = 8, 30


def job_cost(memory: float, seconds: float, threads: int = 1, disk: float = 0) -> Cost:
    whole = _BASE_BYTES + memory + max(_COMPILING_BYTES, _MARGIN * memory)
    megabytes = 50 * math.ceil(whole / 50e6)
    return Cost(megabytes, seconds, threads, disk / 1e6)


def small(npix: float = 0, bytes_per_pixel: float = 0, disk: float = 0) -> Cost:
    return job_cost(npix * bytes_per_pixel, npix * 2e-6, disk=disk)


def in_turn(costs: Sequence[Cost]) -> Cost:
    memory, seconds, threads, disk, *_ = zip(*costs, strict=True)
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
        columns = sum(each.columns for each in fitted)
        carried = len(config.sky_templates) + len(config.timeline_columns)
        carried += 2 * bool(plate_fit(config.templates))
        if config.rings.subpixel:
            columns, carried = max(columns, 1), carried + len(PLACES)
        iterated = bool(columns) or config.calibration.method != "none"
        return cls(columns, carried, config.destriping.noise is not None, iterated)

    @property
    def design_columns(self) -> int:
        """The gains' too, and that of the sky's gradient, which any template brings."""
        return self.fitted + self.columns + bool(self.columns)

    @property
    def per_ring(self) -> int:
        """Amplitudes, at most."""
        return _PRIOR_AMPLITUDES if self.prior else 1


@dataclass(frozen=True)
class Size:
    """Of all detectors together, but `rings`, which is each one's.

    Its counts of entries and amplitudes, and so its costs, are those of one of the `ranks`.
    """

    detectors: int
    rings: int
    samples: float
    ring_nside: int
    max_threads: int
    terms: Terms = field(default_factory=Terms)
    pace: Pace = field(default_factory=Pace)
    baseline_s: float = 0.0
    ranks: int = 1

    @property
    def ring_count(self) -> int:
        return self.detectors * self.rings

    @property
    def short_baselines(self) -> int:
        count = self.pace.seconds / self.baseline_s + self.rings if self.baseline_s else 0
        return self.detectors * math.ceil(count)

    @property
    def amplitudes(self) -> int:
        """Of the terms that each ring has, at most."""
        return math.ceil(self.short_baselines / self.ranks) or self.ring_count * self.terms.per_ring

    def entries(self, nside: int) -> float:
        cells = self.short_baselines + self._crossings(nside) if nside else 0
        return min(self.samples, cells + 2 * self._visits(nside) * self.pace.plate) / self.ranks

    def _crossings(self, nside: int) -> float:
        """The times that a pixel is entered. A ring that repeats its circle counts one turn."""
        if not self.baseline_s:
            return self.ring_count * _PIXELS_PER_RING_AND_NSIDE * nside
        path = self.detectors * self.pace.seconds * self.pace.speed
        return _PIXELS_PER_RADIAN_AND_NSIDE * nside * path

    def _visits(self, nside: int) -> float:
        """The pairs of a ring and a pixel, at most."""
        return min(self._crossings(nside), self.ring_count * 12 * nside**2)

    def _by_pixel(self, nside: int) -> float:
        """The sorted entries, which know of no short baselines."""
        return min(self.entries(nside), 3 * self._visits(nside) / self.ranks)

    @property
    def label_bytes(self) -> int:
        """By which an entry names its short baseline."""
        return 2 if self.baseline_s else 0

    def threads(self, entries: float) -> int:
        return min(math.ceil(entries / _ENTRIES_PER_THREAD) or 1, self.max_threads)

    @property
    def block_bytes(self) -> float:
        """The blocks of rings in flight while they are read."""
        return 100 * min(self.entries(self.ring_nside) / max(self.detectors / self.ranks, 1), 2e6)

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
            held, pace = 144 * sky_nside**2 + 100 * self.samples / self.ring_count, 3e-8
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
        entries, held = self.entries(self.ring_nside), self.block_bytes + 300 * nside**2
        held += _RING_ENTRY_BYTES * self._by_pixel(nside) * bool(self.baseline_s)
        if self.ranks > 1:
            held += max(24 * self._by_pixel(nside) + 600 * nside**2 - self.block_bytes, 0)
        return job_cost(table + held, 1e-7 * entries, self.threads(entries), table)

    def _error_solves(self, gain_steps: int) -> int:
        own = self.terms.design_columns + self.terms.fitted * (gain_steps - 1)
        return own * (self.detectors if self.detectors <= MOST_EXACT_DETECTORS else 6)

    def solving_bytes(self, nside: int, gain_steps: int, dense: bool) -> float:
        terms, rows, columns = self.terms, self.amplitudes, self.terms.design_columns
        in_lanes = terms.fitted and self.short_baselines <= MOST_IN_LANES
        per_row = (_ROW_BYTES_IN_LANES if in_lanes else _ROW_BYTES) + dense * 8 * rows
        per_row += terms.fitted * 24 + 12 * columns
        held = (_VALUE_BYTES + 4 * columns + terms.prior) * self.entries(nside) + per_row * rows
        maps = 12 * (250 if self.baseline_s or terms.columns else 120) * nside**2
        unknowns = self.detectors * (gain_steps + columns)
        matrices = 48 * unknowns**2 + (3000 + 1000 * terms.columns) * self.ring_count
        return self.table_bytes(nside) + held + maps + matrices

    def solving_seconds(self, nside: int, gain_steps: int, dense: bool) -> float:
        terms, rows = self.terms, self.amplitudes
        passes = _STEPS * (1 + terms.design_columns + self._error_solves(gain_steps) / 4)
        step = (8e-9 if terms.prior or self.baseline_s else 4e-9) * self.entries(
            nside
        ) + 1e-8 * rows
        return (passes + 60 + dense * rows / 4) * step + dense * rows**3 / 3e10

    def iteration(self, nside: int, gain_steps: int, dense: bool) -> Cost:
        problem = nside, gain_steps, dense
        disk = 8 * (4 + 12 * self.terms.fitted) * self.amplitudes + 2000 * self.ring_count
        disk += 8 * (144 * nside**2 + 2048 * self.ring_count) * bool(self.terms.columns)
        threads = self.threads(self.entries(nside))
        return job_cost(self.solving_bytes(*problem), self.solving_seconds(*problem), threads, disk)

    def solution(self, nsides: set[int], calibration_nside: int, gain_steps: int) -> Cost:
        maps = 8 * self.detectors * 12 * calibration_nside**2
        # If the checks find a lag or a bandpass, its trial fit takes 28 bytes an entry more.
        finest, entries = max(nsides), self._by_pixel(max(nsides))
        memory = 4 * entries + 2 * maps
        memory += sum(_TABLE_ENTRY_BYTES * self._by_pixel(n) for n in nsides - {finest})
        return job_cost(
            memory + self.solving_bytes(finest, gain_steps, False),
            3e-7 * entries + self.solving_seconds(finest, gain_steps, False),
            self.threads(entries),
            maps + 200 * self.ring_count + 4 * self.short_baselines,
        )

    def noise(self, nside: int) -> Cost:
        entries = self.entries(nside)
        memory = self.solving_bytes(nside, 1, False) + 7000 * self.ring_count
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
