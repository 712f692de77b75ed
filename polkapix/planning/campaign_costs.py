"""What the jobs of a Monte Carlo campaign need."""

from collections.abc import Sequence

from polkapix.config.schema import Config
from polkapix.limits import MOST_HELD_ENTRIES
from polkapix.planning.costs import Size, job_cost
from polkapix.planning.tasks import Cost

# The linear method makes this many realizations at once: the kernels' lanes.
GROUP = 8
# Of a stored ring's entry without its dipole, and of a pixel in a stored map.
_TABLE_BYTES, _MAP_BYTES = 22, 52
_TEMPLATE_STEPS = 3


class CampaignCosts:
    """`sky_nside` is that of the realizations' own skies and faults, or 0 if they have none."""

    def __init__(
        self, size: Size, config: Config, stages: Sequence[str], dense: bool, sky_nside: int = 0
    ) -> None:
        self._size, self._wanted, self._sky_nside = size, config.monte_carlo, sky_nside
        self._nsides = {getattr(config, name).nside for name in stages}
        self._map_nside = (config.maps.nside or 0) * self._wanted.makes_maps
        self._problem = config.calibration.gain_steps, dense
        self._fit_nside = (config.calibration.nside or 0) * ("calibration" in stages)
        self._solves = bool(self._map_nside or self._wanted.keep_offsets) and "destriping" in stages
        splits = [split for split in config.maps.splits if split.name in self._wanted.splits]
        surveys = max(round(size.rings / 5500), 2)
        counts = [len(s.sets or "12") if s.kind != "survey" else surveys for s in splits]
        self._parts, self._maps = sum(counts), 1 + sum(counts) + len(splits)
        self._halved = any(split.kind == "half_ring" for split in splits)
        # Faults and half rings are drawn on the rings' own entries.
        exact = self._halved or self._wanted.faults
        self._drawn_nside = size.ring_nside if exact else max(self._map_nside, sky_nside)

    def linearization(self) -> Cost:
        size, npix, finest = self._size, 12 * self._map_nside**2, max(self._nsides)
        columns, entries = size.terms.design_columns, size.entries(size.ring_nside)
        solving = sum(size.solving_bytes(nside, *self._problem) for nside in self._nsides)
        solving += 24 * size.entries(finest)
        projecting = npix * (330 + _MAP_BYTES * self._parts)
        memory = max(solving, projecting + size.block_bytes) + self._held_bytes
        memory += 144 * size.ring_nside**2
        seconds = 7 * size.solving_seconds(finest, *self._problem)
        seconds += 1e-7 * entries * (4 + 2 * self._parts)
        stored = _TABLE_BYTES + size.label_bytes + 4 * size.terms.carried + 12 * bool(columns > 1)
        stored += 12 * bool(self._wanted.faults) + (stored + 4) * self._halved
        disk = sum(stored * size.entries(n) for n in {finest, max(finest, self._drawn_nside)})
        if self._wanted.faults and self._sky_nside not in self._nsides:
            disk += size.table_bytes(self._sky_nside)
            memory += size.table_bytes(self._sky_nside)
        disk += sum(map(size.table_bytes, self._nsides)) + npix * _MAP_BYTES * (1 + self._parts)
        responses = 8 * size.amplitudes * min(size.detectors * self._problem[0], 64)
        disk += responses + 4 * (columns + 1) * size.entries(self._fit_nside)
        return job_cost(memory + 2 * responses, seconds, size.threads(entries), disk)

    def realizations(self, first: int, last: int, transfer: bool = False) -> Cost:
        size, wanted = self._size, self._wanted
        disk = 8e3 + 8 * (size.detectors * self._problem[0]) ** 2
        disk += 100 * self._map_nside * self._maps + 288 * (wanted.covariance_nside or 0) ** 2
        disk += 8 * size.ring_count * wanted.keep_offsets
        kept = (2 + self._maps + (wanted.cmb == "vary")) * wanted.keep_maps
        disk += kept * size.map_file_bytes(self._map_nside)
        return self._job(first, last, 2.25 if transfer else 1, disk, 1.5 * transfer)

    def budget(self, first: int, last: int, cases: int) -> Cost:
        """For a fault with so many cases, or with none for the noise."""
        disk = 1e3 + 200 * self._map_nside
        return self._job(first, last, 2 + 2 * cases, disk, 4, max(cases, 1))

    def _job(
        self, first: int, last: int, analyses: float, disk: float, maps: float, fits: int = 1
    ) -> Cost:
        """Each realization takes so many analyses, and holds so many further maps."""
        width = GROUP if self._wanted.method == "linear" else 1
        memory, seconds, threads = self._group() if width > 1 else self._full()
        if npix := 12 * self._sky_nside**2:
            memory = fits * memory + npix * (100 + 12 * width * (3 + len(self._wanted.faults)))
            memory += 12 * maps * width * 12 * self._map_nside**2
            per_entry = 5e-8 + 2e-7 * len(self._wanted.faults)
            seconds += width * 6e-7 * npix + per_entry * self._size.entries(self._drawn_nside)
        count = -(-last // width) - first // width
        seconds *= count * analyses * (1 + self._halved)
        return job_cost(memory, seconds, threads, (last - first) * disk)

    @property
    def _held_bytes(self) -> float:
        entries = self._size.entries(self._size.ring_nside) * (1 + self._halved)
        return 48 * entries if entries <= MOST_HELD_ENTRIES else 0

    def _full(self) -> tuple[float, float, int]:
        size, entries = self._size, self._size.entries(self._size.ring_nside)
        memory = sum(size.solving_bytes(nside, *self._problem) for nside in self._nsides)
        memory += size.block_bytes + self._held_bytes
        memory += 12 * (600 if self._parts else 450) * self._map_nside**2
        seconds = 5 * size.solving_seconds(max(self._nsides), *self._problem)
        seconds += 3e-7 * entries * (1 + self._parts / 2) + 3e-4 * size.ring_count
        return memory, seconds, size.threads(entries / 20)

    def _group(self) -> tuple[float, float, int]:
        size, npix, finest = self._size, 12 * self._map_nside**2, max(self._nsides)
        prior, solved = size.terms.prior, size.entries(finest)
        mapped, columns = size.entries(self._map_nside), size.terms.design_columns
        # Without templates, the dipoles of a mapped table are never read.
        read = 1 if size.terms.columns or size.baseline_s else 0.65
        held = sum(read * size.table_bytes(n) + 1800 * n**2 for n in self._nsides)
        held += (4 * columns + 4 + (8 + 4 * columns) * bool(size.terms.columns)) * solved
        held += 7000 * size.ring_count + 600 * size.amplitudes
        held += npix * _MAP_BYTES * (1 + self._parts)
        sweeping, mapping = 12 * 400 * finest**2, npix * (650 if self._parts else 380)
        seconds = 1.5e-7 * solved + 2e-4 * size.ring_count
        seconds += self._solves * 1e-7 * (1 + 3 * prior) * solved
        seconds += 1.1e-7 * mapped * (1 + self._parts) + GROUP * 3e-7 * npix * self._maps
        if size.terms.columns and self._fit_nside:
            sweeping = max(sweeping, 12 * 1400 * self._fit_nside**2)
            seconds += (
                _TEMPLATE_STEPS * (6e-7 + 1e-7 * size.terms.columns) * size.entries(self._fit_nside)
            )
        seconds += self._solves * 1e-6 * solved * bool(size.baseline_s)
        # The noise is let go before the maps are made.
        sweeping += sum(32 * size.entries(n) for n in self._nsides)
        return (
            held + max(sweeping, mapping) + size.block_bytes / 4,
            seconds,
            size.threads(solved / 4),
        )
