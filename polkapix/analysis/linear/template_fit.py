"""What fixed columns miss in a fit of templates.

Some are made from the map, and so hold its noise. That moves a polarizer's amplitude by a third of
its scatter. Through the gradient of a sky that is finer than the pixels, it moves the gains too. So
the fit's own steps are repeated here, in lanes, from the linear solution and with its matrix.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.map_terms import LessTerms, MapTerm, Taken, map_terms
from polkapix.analysis.linear.response import GainResponse
from polkapix.analysis.linear.solving import respond
from polkapix.analysis.linear.sweeps import (
    ColumnSums,
    Noise,
    SkyFreeSums,
    fill_sums,
    fitted_sky,
    observed,
    pixel_sums,
)
from polkapix.analysis.linear.tables import Piece, over_pieces
from polkapix.errors import PolkapixError
from polkapix.kernels.lanes import LANES
from polkapix.solve.current_sky import CurrentSky, current_sky
from polkapix.solve.model import FittedTemplate
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.templates.lag import Lag
from polkapix.solve.templates.polarizer import Efficiency
from polkapix.sphere.resample import nside_of, resampled

# As a share of the scatter. Each step is a tenth to a half of the one before.
_SETTLED, _MOST_STEPS = 0.01, 40


class _State(NamedTuple):
    """`steps` is (baselines, columns, LANES)."""

    noise: Noise
    left: LessTerms
    steps: np.ndarray
    nside: int

    def drawn(self, piece: Piece) -> np.ndarray:
        return self.noise.on(piece, self.nside, True, True)

    def less_terms(self, piece: Piece, values: np.ndarray | None = None) -> np.ndarray:
        """The noise less the gains' and the templates' share, in place if it is given."""
        values = self.drawn(piece) if values is None else values
        table, slopes = piece.table(self.nside), piece.columns(self.nside, "slopes")
        # The slopes are a map's, which keeps the sky's gradient.
        slopes[:, -1] = piece.columns(self.nside, "gradient")[:, 0]
        lane_kernels.subtract_columns(table, slopes, self.steps.reshape(-1, LANES), values)
        return self.left.subtract(piece, self.nside, values)


class TemplateFit:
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
        self._fit, self._unknown, self._terms = fit, unknown, map_terms(templates)
        self._entries, self._nside = stage.sky.entries, stage.sky.entries.nside

    def settled(self, noise: Noise, steps: np.ndarray) -> tuple[LessTerms, np.ndarray]:
        """The noise as the templates leave it, and the steps of gains and amplitudes."""
        error, x = np.sqrt(np.diag(self._fit.inverse).clip(0))[:, None], None
        left, smooth_nsides = LessTerms(noise, self._entries.baselines, ()), [0] * LANES
        for count in range(_MOST_STEPS):
            state = _State(noise, left, steps[self._unknown], self._nside)
            x, by_pixel = self._ring_terms(state, x)
            fields, smooth = self._maps(by_pixel, smooth_nsides)
            regressors = self._regressors(fields, smooth)
            change = self._fit.inverse @ self._gradient(state, x, by_pixel, regressors)
            steps = steps + change
            left = self._less_terms(noise, fields, steps)
            scatter = np.maximum(error, steps.std(axis=1, keepdims=True))
            if count and (np.abs(change) <= _SETTLED * scatter).all():
                return left, steps
            if count and smooth:
                # As in `joint`, the regressors soon keep their resolution, so that they converge.
                smooth_nsides = list(map(nside_of, smooth))
        raise PolkapixError(
            "monte_carlo.method: the templates do not settle near their values without noise: use "
            "full"
        )

    def _less_terms(self, noise: Noise, fields: list[np.ndarray], steps: np.ndarray) -> LessTerms:
        baselines, taken = self._entries.baselines, []
        for term, own in zip(self._terms, fields, strict=True):
            # A lag is too slight for its share of the map's noise to count.
            if not isinstance(term.template, Lag):
                moved = steps[self._unknown[:, term.columns[0]]]
                taken.append(Taken(term, own, term.amplitude[baselines.detector] + moved))
        return LessTerms(noise, baselines, taken)

    def _levels(self, levels: np.ndarray, piece: Piece) -> np.ndarray:
        return levels.take(piece.segments(self._nside, len(levels) / len(self._unknown)), axis=0)

    def _ring_terms(self, state: _State, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """With the `pixel_sums` of the values less those terms."""
        operator, sums = self._operator, SkyFreeSums(self._operator)
        by_pixel = fill_sums(self._tables, self._nside, state.less_terms, [sums])
        x = respond(self._stage, operator, sums.b, start)
        levels = partial(self._levels, operator.terms.levels(x))
        by_pixel -= pixel_sums(self._tables, self._nside, operator.weight, levels)
        return x, by_pixel

    def _sky(self, sums: np.ndarray, smooth_nside: int) -> CurrentSky:
        """Of the signal, and of values that have these sums of I, Q and U in each pixel."""
        moments, sky = np.array(self._fit.moments), self._stage.sky
        moments[:, 2] += sums[:, 0] / np.where(moments[:, 3] > 0, moments[:, 3], np.inf)
        moments[:, 7:] += sums[:, 1:] - moments[:, :2] * sums[:, :1]
        return current_sky(moments, sky.qu_nside, sky.mask, smooth_nside)

    @cached_property
    def _signal(self) -> np.ndarray:
        return self._sky(np.zeros((1, 3)), 1).iqu

    def _maps(
        self, by_pixel: np.ndarray, smooth_nsides: Sequence[int]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each term's fields for the map's noise, and each lane's `smooth_qu` if that is needed.

        An nside of 0 is chosen anew.
        """
        free = (term.template for term in self._terms)
        polarizer = next((each for each in free if isinstance(each, Efficiency)), None)
        noise, smooth = [], []
        for lane, smooth_nside in enumerate(smooth_nsides):
            sky = self._sky(by_pixel[:, lane].reshape(-1, 3), smooth_nside if polarizer else 1)
            noise.append(sky.iqu - self._signal)
            smooth += [polarizer.smooth_qu(sky)] if polarizer else []
        return [self._in_lanes(term, noise) for term in self._terms], smooth

    def _in_lanes(self, term: MapTerm, skies: Sequence[np.ndarray]) -> np.ndarray:
        fields = [np.ascontiguousarray(term.fields(self._entries, sky)) for sky in skies]
        return np.stack(fields, axis=-1)

    def _regressors(
        self, fields: list[np.ndarray], smooth: list[np.ndarray]
    ) -> list[tuple[MapTerm, np.ndarray]]:
        """A polarizer's whole fields, and what the noise adds to the others'."""
        smooth = [resampled(each, max(map(nside_of, smooth))) for each in smooth]
        return [
            (term, self._in_lanes(term, smooth) if isinstance(term.template, Efficiency) else own)
            for term, own in zip(self._terms, fields, strict=True)
        ]

    def _gradient(
        self,
        state: _State,
        x: np.ndarray,
        by_pixel: np.ndarray,
        regressors: list[tuple[MapTerm, np.ndarray]],
    ) -> np.ndarray:
        operator, nside, baselines = self._operator, self._nside, self._entries.baselines
        levels, sky = operator.terms.levels(x), fitted_sky(operator, by_pixel)
        sums, used = ColumnSums("fit", nside, *self._unknown.shape), operator.used_map
        gain_steps = np.ascontiguousarray(state.steps[:, 0])

        def add(piece: Piece) -> None:
            table, drawn, own_levels = (
                piece.table(nside),
                state.drawn(piece),
                self._levels(levels, piece),
            )
            left = state.less_terms(piece, drawn.copy())
            left -= own_levels
            left -= observed(table, sky)
            sums.add(piece, left)
            # A gain's column is all that it multiplies, and so holds the noise that the fit took.
            drawn -= own_levels
            drawn -= left
            slope = np.ascontiguousarray(piece.columns(nside, "slopes")[:, :1])
            lane_kernels.subtract_columns(table, slope, gain_steps, drawn)
            # The signal's own residual has no product with the columns that it was fitted with.
            left += piece.columns(nside, "residual")
            left *= (table.hits * used[table.pixel])[:, None]
            own, seen = sums.by_baseline[piece.rows], np.flatnonzero(np.diff(table.bounds))
            own[seen, 0] += np.add.reduceat(drawn * left, table.bounds[seen])
            for term, fields in regressors:
                if isinstance(term.template, Efficiency):
                    own[:, term.columns] = 0
                columns = term.parts(baselines, table, nside, fields)
                for k, column in zip(term.columns, columns, strict=True):
                    own[seen, k] += np.add.reduceat(column * left, table.bounds[seen])

        deque(over_pieces(self._tables, nside, add), maxlen=0)
        gradient = np.zeros((len(self._fit.inverse), LANES))
        weight = operator.weight * operator.active
        np.add.at(gradient, self._unknown, weight[:, None, None] * sums.by_baseline)
        return gradient
