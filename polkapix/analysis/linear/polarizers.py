"""What is not linear in a fit of the polarizers' angles and efficiencies.

Their columns are made from the map's Q and U, and so hold its noise. That moves an amplitude by a
third of its scatter, and shrinks it. So the fit's own steps are repeated here, in lanes, from the
linear solution and with its matrix.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.response import GainResponse
from polkapix.analysis.linear.solving import respond
from polkapix.analysis.linear.sweeps import (
    ColumnSums,
    Noise,
    SkyFreeSums,
    Values,
    fill_sums,
    fitted_sky,
    observed,
    pixel_sums,
)
from polkapix.analysis.linear.tables import ANGLE_UNIT, Piece, Table, over_pieces
from polkapix.errors import PolkapixError
from polkapix.kernels.lanes import LANES
from polkapix.solve.current_sky import CurrentSky, current_sky
from polkapix.solve.model import FittedTemplate
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.templates.polarizer import Efficiency
from polkapix.sphere.pixels import nested_shift, pixel_count
from polkapix.sphere.resample import nside_of, resampled

# In errors. Each step is about a tenth of the one before, so little is left after one of this size.
_SETTLED, _MOST_STEPS = 0.03, 20


class Polarizer(NamedTuple):
    """`amplitude` is by detector. `column` is its place among the fit's, or 0 if it is given."""

    template: Efficiency
    amplitude: np.ndarray
    column: int


def polarizers_among(templates: Sequence[FittedTemplate]) -> list[Polarizer]:
    found, column = [], 1
    for each in templates:
        if isinstance(each.template, Efficiency):
            amplitude = np.nan_to_num(each.amplitude[:, 0])
            found.append(Polarizer(each.template, amplitude, column * each.is_free))
        column += each.is_free * each.error.shape[1]
    return found


def _columns(
    polarizers: Sequence[Polarizer], table: Table, nside: int, qu: np.ndarray
) -> list[np.ndarray]:
    """(entries, LANES) for each, from Q and U as (2, pixels, LANES)."""
    q, u = qu.take(table.pixel >> nested_shift(nside, nside_of(qu[0].T)), axis=1)
    cos, sin = np.float32(table.efficiency * ANGLE_UNIT) * table.angles.T[..., None]
    responses = (each.template.responses(q, u) for each in polarizers)
    return [cos * first + sin * second for first, second in responses]


def _at_nside(qu: np.ndarray, nside: int) -> np.ndarray:
    return np.ascontiguousarray(resampled(qu.swapaxes(1, 2), nside).swapaxes(1, 2), np.float32)


class _LessTemplates:
    """The noise, less what the templates make of `qu`, the noise of the map.

    amplitudes: (polarizers, baselines, LANES).
    """

    def __init__(
        self, noise: Noise, polarizers: Sequence[Polarizer], amplitudes: np.ndarray, qu: np.ndarray
    ) -> None:
        self._noise, self._polarizers, self._amplitudes = noise, polarizers, amplitudes
        self.offsets, self._nside = noise.offsets, nside_of(qu[0].T)
        self._qu = {self._nside: qu}

    def on(self, piece: Piece, nside: int, white: bool, correlated: bool) -> np.ndarray:
        values, own = self._noise.on(piece, nside, white, correlated), min(nside, self._nside)
        if correlated:
            if own not in self._qu:
                self._qu[own] = _at_nside(self._qu[self._nside], own)
            columns = _columns(self._polarizers, piece.table(nside), nside, self._qu[own])
            for column, amplitude in zip(columns, self._amplitudes, strict=True):
                values -= amplitude[piece.rows.start] * column
        return values


class PolarizerFit:
    """`operator` is the calibration's. unknown: (baselines, columns), each one's step."""

    def __init__(
        self,
        stage: Destriper,
        operator: OffsetOperator,
        tables: Path,
        fit: GainResponse,
        templates: Sequence[FittedTemplate],
        unknown: np.ndarray,
    ) -> None:
        self._stage, self._operator, self._tables = stage, operator, tables
        self._fit, self._unknown, self._nside = fit, unknown, stage.sky.entries.nside
        self._polarizers = polarizers_among(templates)
        self._free = [each for each in self._polarizers if each.column]

    def settled(self, noise: Noise, steps: np.ndarray) -> tuple[Noise, np.ndarray]:
        """The noise as the templates leave it, and the steps of gains and amplitudes."""
        error, left, x = np.sqrt(np.diag(self._fit.inverse).clip(0))[:, None], noise, None
        smooth_nsides: list[int | None] = [None] * LANES
        for count in range(_MOST_STEPS):
            values = partial(self._less_steps, left, steps[self._unknown].reshape(-1, LANES))
            x, by_pixel = self._ring_terms(values, x)
            qu, smooth = self._maps(by_pixel, smooth_nsides)
            change = self._fit.inverse @ self._gradient(values, x, by_pixel, smooth)
            steps = steps + change
            left = _LessTemplates(noise, self._polarizers, self._amplitudes(steps), qu)
            if count and (np.abs(change) <= _SETTLED * error).all():
                return left, steps
            # As in `joint`, the regressors soon keep their resolution, so that they converge.
            smooth_nsides = [nside_of(each) if count else None for each in smooth]
        raise PolkapixError(
            f"monte_carlo.method: the template {self._free[0].template.name} does not settle near "
            "its value without noise: use full"
        )

    def _less_steps(self, noise: Noise, amplitudes: np.ndarray, piece: Piece) -> np.ndarray:
        nside = self._nside
        values, slopes = noise.on(piece, nside, True, True), piece.columns(nside, "slopes")
        # The last is the sky's gradient, which maps keep and the fit does not.
        slopes[:, -1] = piece.columns(nside, "fit")[:, -1]
        lane_kernels.subtract_columns(piece.table(nside), slopes, amplitudes, values)
        return values

    def _levels(self, levels: np.ndarray, piece: Piece) -> np.ndarray:
        return levels.take(piece.segments(self._nside, len(levels) / len(self._unknown)), axis=0)

    def _ring_terms(
        self, values: Values, start: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the `pixel_sums` of the values less those terms."""
        operator = self._operator
        by_pixel = fill_sums(self._tables, self._nside, values, [sums := SkyFreeSums(operator)])
        x = respond(self._stage, operator, sums.b, start)
        levels = partial(self._levels, operator.terms.levels(x))
        by_pixel -= pixel_sums(self._tables, self._nside, operator.weight, levels)
        return x, by_pixel

    def _sky(self, sums: np.ndarray, smooth_nside: int | None) -> CurrentSky:
        """Its Q and U are of the signal, and of values with these sums of I, Q and U by pixel."""
        moments, sky = np.array(self._fit.moments), self._stage.sky
        moments[:, 7:] += sums[:, 1:] - moments[:, :2] * sums[:, :1]
        return current_sky(moments, sky.qu_nside, sky.mask, smooth_nside)

    @cached_property
    def _signal_qu(self) -> np.ndarray:
        return self._sky(np.zeros((1, 3)), 1).iqu[1:]

    def _maps(
        self, by_pixel: np.ndarray, smooth_nsides: Sequence[int | None]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The noise in Q and U, as (2, pixels, LANES), and each lane's `smooth_qu`."""
        qu, smooth = np.empty((2, pixel_count(self._nside), LANES), np.float32), []
        for lane, smooth_nside in enumerate(smooth_nsides):
            sky = self._sky(by_pixel[:, lane].reshape(-1, 3), smooth_nside)
            qu[..., lane] = sky.iqu[1:] - self._signal_qu
            smooth.append(self._free[0].template.smooth_qu(sky))
        return qu, smooth

    def _gradient(
        self, values: Values, x: np.ndarray, by_pixel: np.ndarray, smooth: list[np.ndarray]
    ) -> np.ndarray:
        operator, nside, finest = self._operator, self._nside, max(map(nside_of, smooth))
        levels, used, sky = (
            operator.terms.levels(x),
            operator.used_map,
            fitted_sky(operator, by_pixel),
        )
        qu = np.stack([resampled(each, finest) for each in smooth], axis=-1)
        sums = ColumnSums("fit", nside, *self._unknown.shape)

        def add(piece: Piece) -> None:
            table = piece.table(nside)
            left = values(piece) - self._levels(levels, piece) - observed(table, sky)
            sums.add(piece, left)
            left += piece.columns(nside, "residual")
            left *= (table.hits * used[table.pixel])[:, None]
            seen = np.flatnonzero(np.diff(table.bounds))
            for each, column in zip(
                self._free, _columns(self._free, table, nside, qu), strict=True
            ):
                own = np.add.reduceat(column * left, table.bounds[seen])
                sums.by_baseline[table.first + seen, each.column] = own

        deque(over_pieces(self._tables, nside, add), maxlen=0)
        gradient, weight = (
            np.zeros((len(self._fit.inverse), LANES)),
            operator.weight * operator.active,
        )
        np.add.at(gradient, self._unknown, weight[:, None, None] * sums.by_baseline)
        return gradient

    def _amplitudes(self, steps: np.ndarray) -> np.ndarray:
        detector = self._stage.sky.entries.baselines.detector
        moved = [
            bool(each.column) * steps[self._unknown[:, each.column]] for each in self._polarizers
        ]
        fixed = [each.amplitude[detector, None] for each in self._polarizers]
        return np.add(fixed, moved, dtype=np.float32)
