"""The operator for short baselines, on entries in the order of their rings.

The vectors then stream, and each stretch is worked on while it is in the cache. So a step passes
over the entries twice: once to fit the sky, and once to take it out.
"""

from functools import cached_property, partial

import numpy as np

from polkapix.kernels.lanes import LANES
from polkapix.kernels.threads import over_ranges
from polkapix.limits import MOST_IN_LANES
from polkapix.operators import baseline_kernels as kernels
from polkapix.operators.coadd import stokes_shape
from polkapix.operators.design import Design
from polkapix.operators.interface import Operator, Summand
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.operators.shares import OWN
from polkapix.operators.short_baselines import ShortBaselines
from polkapix.operators.sky_model import SkyModel, aligned_zeros
from polkapix.operators.slow_modes import SlowModes
from polkapix.operators.track import Piece
from polkapix.rings.rings import bounds_of
from polkapix.sphere.pixels import pixel_count

_MOST_MAPS, _ENTRIES_PER_MAP_PIXEL = 16, 24


class BaselineOperator(Operator):
    """`rough` has the sky's factors and all that goes by ring.

    A step's image leaves out each stretch's weight, which keeps it within single precision.
    """

    terms: ShortBaselines
    rough: OffsetOperator | None
    precision = np.float32

    def __init__(self, sky: SkyModel, weight: np.ndarray, terms: ShortBaselines) -> None:
        self.rough = rough = OffsetOperator(sky, weight)
        self.sky, self.weight, self._track, fit = sky, weight, terms.entries, rough.sky_fit
        self.hits, self.freedom, self.diagonal = rough.hits, rough.freedom, rough.diagonal
        self.active = self.tied = rough.active
        self.group, self.used_pixels = rough.group, rough.used_pixels
        self.width = LANES if terms.whole_size <= MOST_IN_LANES else 1
        # The sorted entries' rounding would otherwise leave some of the sky in Z.
        kernels.refit(self._track.pixel_moments(weight, np.empty(0)), sky.entries.pixels, fit)
        # Any stretch may cross any pixel, so every rank needs all the factors.
        self._pixels, patches = sky.entries.all_pixels, bounds_of(OWN.joined(np.diff(fit.patch)))
        by_pixel, by_patch = OWN.joined(fit.by_pixel), OWN.joined(fit.by_patch)
        self._fit = fit._replace(patch=patches, by_pixel=by_pixel, by_patch=by_patch)
        self._used, self._used_hits = self.used_map, terms.hits
        if not (self._used[self._pixels].all() and self.active.all()):
            self._used_hits = self._track.level_hits(self._used) * terms.repeated(self.active)
        self.terms = terms.seeing(self._used_hits)
        self._maps: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def sums(
        self,
        values: np.ndarray | None = None,
        x: np.ndarray | None = None,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        summand = Summand.of(values, x, design, amplitudes)
        totals = np.zeros((self.terms.size, *summand.levels.shape[1:]))
        _, by_amplitude = self._swept(summand, self._fitted(summand), design, totals)
        kernels.scale_rows(self.terms.bounds, self.weight, totals)
        return totals, by_amplitude

    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        fitted = self._fitted(Summand.of(values, None, None, None))
        self._track.subtract_sky(fitted, self._used, values)
        if sky is not None:
            sky[:] = fitted.reshape(self._used.size, -1)[self.sky.entries.pixels, :3]
        sums = self._track.level_sums(values)
        kernels.scale_rows(self.terms.bounds, self.weight, sums)
        return sums

    def apply(
        self,
        kept: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        summand = Summand.of(None, direction, design, amplitudes)
        return self._swept(summand, self._fitted(summand, (kept, image)), design, image)

    def advance(
        self,
        length: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        runs = self.terms.runs
        sizes = np.empty((len(runs), *x.shape[1:]))
        known = self._factors, self.terms.prior.stiffness, self.weight
        inputs = *known, length, direction, image, x, residual
        over_ranges(lambda a, b: kernels.advance(runs[a:b], *inputs, sizes[a:b]), len(runs))
        size = OWN.summed(sizes.sum(axis=0, keepdims=True))
        if self._fits_sky and (slow := self._slow_modes):
            size += slow.add(residual, image)
        return size

    def centre(self, x: np.ndarray) -> np.ndarray:
        if self._fits_sky:
            known, groups = (self.terms.runs, self.group, x), self.group.max() + 1
            sums, counts = np.zeros((groups, *x.shape[1:])), np.zeros(groups)
            kernels.add_by_group(*known, sums, counts)
            kernels.centre(*known, OWN.summed(sums), OWN.summed(counts))
        return x

    @property
    def amplitude_groups(self) -> np.ndarray:
        group = np.full(self.terms.size, -1)
        for run in self.terms.runs:
            group[run["first"] : run["last"]] = self.group[run["row"]]
        return group

    def _fitted(
        self, summand: Summand, turn: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """The sky that fits it, once its levels have turned as in `apply`, if they are to."""
        if (lanes := summand.levels.shape[1:]) not in self._maps:
            shape = stokes_shape(self._used.size, lanes)
            self._maps[lanes] = aligned_zeros((len(self._portions), *shape)), aligned_zeros(shape)
        maps, sky = self._maps[lanes]
        kept, towards = turn or (summand.amplitudes[:0], summand.levels)

        def add(first: int, last: int) -> None:
            for k in range(first, last):
                for piece in self._portions[k]:
                    kernels.turn(piece, self.weight, kept, towards, summand.levels)
                    if self._fits_sky:
                        kernels.coadd(piece, self.weight, _within(summand, piece), maps[k])

        over_ranges(add, len(maps))
        if not self._fits_sky:
            return sky[:0]
        for other in maps[1:]:
            maps[0] += other
            other[:] = 0
        solve = partial(kernels.solve_sky, self._fit, self._pixels, OWN.summed(maps[0]), sky)
        over_ranges(solve, self._fit.patch.size - 1)
        return sky

    def _swept(
        self, summand: Summand, sky: np.ndarray, design: Design | None, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Write the first `sums` over the weights. Returns the product of those sums with the
        levels, and the second sums."""
        terms, rings, lanes = self.terms, self.weight.size, out.shape[1:]
        count = summand.columns.shape[1]
        products, by_ring = np.zeros((rings, *lanes)), np.zeros((rings * count, *lanes))
        runs = terms.runs, terms.run_bounds, terms.prior, self.weight

        def sweep(piece: Piece) -> None:
            own, used = _within(summand, piece), (self._used, self._used_hits)
            kernels.sweep(piece, *runs, own, *used, sky, out, products, by_ring)

        self._track.over_pieces(sweep)
        product = OWN.summed(products.sum(axis=0, keepdims=True))
        if design is None:
            return product, by_ring
        by_group = np.zeros((*design.unknown.shape, *lanes))
        np.add.at(by_group, design.group, by_ring.reshape(rings, count, *lanes))
        return product, OWN.summed(design.totals(by_group.reshape(-1, *lanes)))

    @cached_property
    def _portions(self) -> list[list[Piece]]:
        """Each has sums of its own. They depend on the data alone, and not on the threads."""
        npix, size = pixel_count(self._track.nside), len(self._track)
        count = min(max(size // (_ENTRIES_PER_MAP_PIXEL * npix), 1), _MOST_MAPS)
        portions: list[list[Piece]] = [[] for _ in range(count)]
        for piece in self._track.pieces:
            portions[piece.start * count // (size + 1)].append(piece)
        return portions

    @cached_property
    def _factors(self) -> np.ndarray:
        factors, runs = np.empty(self.terms.size, np.float32), self.terms.runs
        inputs = self._used_hits, self.terms.prior, factors
        over_ranges(lambda a, b: kernels.factorize(runs[a:b], *inputs), len(runs))
        return factors

    @cached_property
    def _slow_modes(self) -> SlowModes | None:
        return SlowModes.of(self.terms, self.weight, self._used)


def _within(summand: Summand, piece: Piece) -> Summand:
    values, levels, columns, *rest = summand
    return Summand(values[piece.place], levels, columns[piece.place], *rest)
