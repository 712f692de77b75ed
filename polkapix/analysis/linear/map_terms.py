"""The templates that are made from the map, for LANES maps at once.

An entry sees a few fields of its pixel, each by a factor of its own. That is its column,
or else what a lag then filters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.sweeps import Noise
from polkapix.analysis.linear.tables import ANGLE_UNIT, PHASE_STEPS, Piece, Table
from polkapix.rings.ringset import Baselines
from polkapix.solve.entries import SortedEntries
from polkapix.solve.model import FittedTemplate
from polkapix.solve.templates.gradient import Gradient
from polkapix.solve.templates.lag import Lag
from polkapix.solve.templates.polarizer import Efficiency
from polkapix.sphere.pixels import nested_shift, pixel_centres, pixel_count
from polkapix.sphere.resample import nside_of


class MapTerm(NamedTuple):
    """`amplitude` is (detectors, parts), and `columns` are its places among the fit's."""

    template: Efficiency | Gradient | Lag
    amplitude: np.ndarray
    columns: range

    def fields(self, entries: SortedEntries, sky: np.ndarray) -> np.ndarray:
        """(pixels, k), from I, Q and U; or from Q and U, for a polarizer's."""
        if isinstance(self.template, Efficiency):
            return np.column_stack(self.template.responses(sky[-2], sky[-1]))
        return sky.T if isinstance(self.template, Lag) else self.template.learn(entries, sky)

    def parts(
        self, baselines: Baselines, table: Table, nside: int, fields: np.ndarray
    ) -> list[np.ndarray]:
        """Each column as (entries, LANES), from (pixels, k, LANES) at `nside` or coarser."""
        template, count = self.template, table.bounds.size - 1
        rings = Baselines(("",), np.array([0, count]), baselines.table[table.first :][:count])
        row = np.repeat(np.arange(count, dtype=np.uint32), np.diff(table.bounds))
        if isinstance(template, Gradient):
            factors = template.steps(rings, row, pixel_centres(table.pixel, nside))
        else:
            factors = np.float32(table.efficiency * ANGLE_UNIT) * table.angles
        if isinstance(template, Lag):
            factors = np.insert(factors, 0, 1, axis=1)
        shift = nested_shift(nside, nside_of(fields.T))
        seen = lane_kernels.observe_fields(table.pixel, shift, factors, fields)
        if not isinstance(template, Lag):
            return [seen]
        entries = row, (table.phase + np.float32(0.5)) / PHASE_STEPS, table.hits
        lanes = (
            template.of_sky(rings, nside, *entries, own) for own in seen.T.astype(np.float32, "C")
        )
        return list(np.stack(list(lanes), axis=-1))


def map_terms(templates: Sequence[FittedTemplate]) -> list[MapTerm]:
    found, first = [], 1
    for each in (each for each in templates if each.is_free):
        columns = range(first, first + each.error.shape[1])
        if isinstance(each.template, Efficiency | Gradient | Lag):
            found.append(MapTerm(each.template, np.nan_to_num(each.amplitude), columns))
        first = columns.stop
    return found


class Taken(NamedTuple):
    """A term's fields for the map's noise, and its amplitudes as (baselines, LANES)."""

    term: MapTerm
    fields: np.ndarray
    amplitudes: np.ndarray


class LessTerms:
    """The noise, less what the templates make of the map's noise."""

    def __init__(self, noise: Noise, baselines: Baselines, taken: Sequence[Taken]) -> None:
        self._noise, self._baselines, self._taken = noise, baselines, taken
        self.offsets = noise.offsets
        self._by_nside: dict[int, Sequence[Taken]] = {}

    @property
    def in_maps(self) -> "LessTerms":
        """They keep the sky's gradient."""
        taken = [each for each in self._taken if not each.term.template.is_sky]
        return LessTerms(self._noise, self._baselines, taken)

    def on(self, piece: Piece, nside: int, white: bool, correlated: bool) -> np.ndarray:
        values = self._noise.on(piece, nside, white, correlated)
        return self.subtract(piece, nside, values) if correlated else values

    def subtract(self, piece: Piece, nside: int, values: np.ndarray) -> np.ndarray:
        for term, fields, amplitudes in self._at(nside):
            (column,) = term.parts(self._baselines, piece.table(nside), nside, fields)
            values -= np.multiply(column, amplitudes[piece.rows.start], out=column)
        return values

    def _at(self, nside: int) -> Sequence[Taken]:
        """Coarser entries see the mean of Q and U, and no gradient."""
        if nside not in self._by_nside:
            npix, found = pixel_count(nside), []
            for each in self._taken:
                if len(each.fields) <= npix:
                    found.append(each)
                elif not each.term.template.is_sky:
                    parts = each.fields.reshape(npix, -1, *each.fields.shape[1:])
                    found.append(each._replace(fields=parts.mean(axis=1)))
            self._by_nside[nside] = found
        return self._by_nside[nside]
