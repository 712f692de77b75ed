"""Gains and templates against one polarized sky, by one Gauss-Newton step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES
from polkapix.solve.baseline_operator import BaselineOperator
from polkapix.solve.convergence import largest_change
from polkapix.solve.current_sky import CurrentSky, current_sky
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.model import Instrument, Model
from polkapix.solve.normal_equations import (
    RESPONSE_TOLERANCE,
    UNKEPT_RESPONSE_TOLERANCE,
    Design,
    Equations,
    equations_in_turn,
    normal_equations,
)
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.solvers import Cholesky, conjugate_gradient
from polkapix.solve.unknowns import Unknowns
from polkapix.solve.views import TableView
from polkapix.sphere.resample import nside_of

# A change of an amplitude counts as the change of a gain that moves a signal of this size as far.
_TYPICAL_SIGNAL_K = 2e-3
# Once the steps are this small, the regressors keep their resolution, so that they converge.
_SETTLED = 1e-3
# While no column's power has changed by this share, the costly normal matrix is kept.
_SAME_COLUMNS = 3e-3
# A column with less than this share of its weight left by the sky is the sky, but for rounding.
ABSORBED = 1e-11


def fit_joint(
    destriper: Destriper,
    calibrator: str,
    current: Instrument,
    offsets: Offsets,
    free_gains: bool = True,
) -> Instrument:
    is_first = current.covariance is None and any(each.is_free for each in current.templates)
    if not (is_first and free_gains):
        return _step(destriper, calibrator, current, offsets, free_gains)
    # Gains that are percents off would put the dipole into the map that templates are made from.
    nearer = _step(destriper, calibrator, Instrument(current.gains), offsets, True).gains
    fitted = _step(destriper, calibrator, replace(current, gains=nearer), offsets, True)
    return replace(
        fitted, change=max(fitted.change, largest_change(nearer.value, current.gains.value))
    )


class Linearized(NamedTuple):
    """The fit about the current instrument, whose templates are made from `sky`.

    x: the ring terms. residual: by entry, what they and the sky leave.
    unsolved: b − F x, unless x has made up for it.
    """

    solver: "RingSolver"
    current: Instrument
    sky: CurrentSky | None
    x: np.ndarray
    residual: np.ndarray
    unsolved: np.ndarray | None
    design: Design


def linearized(
    destriper: Destriper, calibrator: str, current: Instrument, offsets: Offsets
) -> Linearized:
    solver = RingSolver.of(destriper, current)
    operator = solver.operator
    current, sky, x, values = _less_ring_terms(solver, calibrator, destriper.start(offsets))
    unsolved = operator.remove_sky(values)
    operator.terms.add_prior(operator.weight, -x, unsolved)
    # Short baselines are too many to keep each amplitude's response, so x itself makes up for it.
    if short := isinstance(operator, BaselineOperator):
        rest = destriper.solve(operator, unsolved, np.zeros(x.size)).x
        operator.subtract(rest, values)
        operator.remove_sky(values)
        x += rest
        del rest, unsolved
    unknown = Unknowns(current.gains, current.templates).by_gain
    design = Design(_design_columns(operator, current, sky, x, values), current.gains.step, unknown)
    return Linearized(solver, current, sky, x, values, None if short else unsolved, design)


def _step(
    destriper: Destriper, calibrator: str, current: Instrument, offsets: Offsets, free_gains: bool
) -> Instrument:
    solver, current, sky, x, values, unsolved, design = linearized(
        destriper, calibrator, current, offsets
    )
    operator, unknowns = solver.operator, Unknowns(current.gains, current.templates)
    short = isinstance(operator, BaselineOperator)
    gradient, power = design.weighted_sums(operator, values)
    del values
    smooth_nside = nside_of(sky.smooth_qu) if sky and sky.smooth_qu is not None else None
    equations = current.equations
    if not ((sky or short) and equations and np.allclose(power, equations.power, _SAME_COLUMNS, 0)):
        equations = solver.equations(design, power)
    hessian = equations.hessian
    if unsolved is not None:
        # x was solved with the old sky in the templates, and would move with the new one.
        gradient -= equations.response.T @ unsolved

    fitted = design.totals(operator.hits if short else operator.diagonal) > 0
    fitted[unknowns.gains] &= free_gains
    fitted[unknowns.amplitudes] &= power[unknowns.amplitudes] > 0
    covariance = unknowns.covariance(hessian, np.maximum(equations.plain, ABSORBED * power), fitted)
    step = np.where(fitted, np.nan_to_num(covariance) @ np.where(fitted, gradient, 0), np.nan)

    column_rms = np.sqrt(power / np.maximum(design.totals(operator.weight * operator.hits), 1e-300))
    change = np.abs(step)
    change[unknowns.amplitudes] *= column_rms[unknowns.amplitudes] / _TYPICAL_SIGNAL_K
    return replace(
        unknowns.stepped(step, covariance, free_gains),
        sky=current.sky,
        change=float(np.nanmax(change[unknowns.wanted])),
        smooth_nside=smooth_nside,
        equations=equations,
        moved=(x - destriper.start(offsets)).astype(np.float32 if short else float, copy=False),
    )


@dataclass(frozen=True)
class RingSolver:
    """Solves with F, each time from where the last iteration ended."""

    destriper: Destriper
    operator: OffsetOperator
    dense: Cholesky | None
    current: Instrument

    @classmethod
    def of(cls, destriper: Destriper, current: Instrument) -> "RingSolver":
        operator = destriper.operator(current.gains)
        dense = Cholesky(operator) if destriper.solver == "direct" else None
        return cls(destriper, operator, dense, current)

    def offsets(self, b: np.ndarray, start: np.ndarray) -> np.ndarray:
        """It may work in b and in `start`."""
        if self.dense:
            return self.dense.solve(b)
        if self.current.moved is not None:
            start += self.current.moved
        return self.destriper.solve(self.operator, b, start).x

    def equations(self, design: Design, power: np.ndarray) -> Equations:
        operator = self.operator
        if not isinstance(operator, BaselineOperator):
            return normal_equations(operator, design, self.response, power)
        finer = replace(self.destriper, tolerance=UNKEPT_RESPONSE_TOLERANCE)

        def respond(b: np.ndarray) -> np.ndarray:
            return self.dense.solve(b) if self.dense else finer.solve(operator, b, 0 * b).x

        return equations_in_turn(operator, design, respond, power)

    def response(self, b: np.ndarray, amplitudes: slice) -> np.ndarray:
        if self.dense:
            return self.dense.solve(b)
        start = np.zeros((len(b), LANES))
        if self.current.equations:
            earlier = self.current.equations.response[:, amplitudes]
            start[:, : earlier.shape[1]] = earlier
        limits = RESPONSE_TOLERANCE, self.destriper.max_steps
        return conjugate_gradient(self.operator, b, start, *limits).x


def _less_ring_terms(
    solver: RingSolver, calibrator: str, start: np.ndarray
) -> tuple[Instrument, CurrentSky | None, np.ndarray, np.ndarray]:
    """The instrument and the sky that it is made from, the ring terms, and what those leave.

    The ring terms are solved anew, since the calibration's nside and mask may not be destriping's.
    """
    operator, current = solver.operator, solver.current
    entries = operator.terms.entries
    model = Model(entries.baselines, current, dipole=CALIBRATORS[calibrator])
    values, sky = model.remainder(entries), None
    remade = any(each.template.uses_sky for each in current.templates)
    x = solver.offsets(operator.remove_sky(values.copy() if remade else values), start)
    if remade:
        if calibrator != "total":
            values = Model(entries.baselines, current).remainder(entries)
        operator.subtract(x, values)
        settled = current.smooth_nside if current.change < _SETTLED else None
        moments = entries.pixel_moments(operator.weight * operator.active, values)
        del values
        sky = current_sky(moments, operator.sky.qu_nside, operator.sky.mask, settled)
        del moments
        seen = operator.sky.entries, sky.iqu
        learnt = (replace(f, learnt=f.template.learn(*seen)) for f in current.templates)
        current = replace(current, templates=tuple(learnt), sky=sky.iqu)
        values = replace(model, instrument=current).remainder(entries)
    operator.subtract(x, values)
    return current, sky, x, values


def _design_columns(
    operator: OffsetOperator,
    current: Instrument,
    sky: CurrentSky | None,
    x: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    """A gain's column is all that it multiplies: the signal less the ring terms and the noise."""
    entries, free = operator.terms.entries, [each for each in current.templates if each.is_free]
    regressors = [fitted.template.regressors(entries, sky, fitted.learnt) for fitted in free]
    levels, scale = operator.terms.levels(x), current.gains.inverse

    def fill(view: TableView, out: np.ndarray) -> None:
        _gain_column(
            view.signal,
            view.baseline,
            scale,
            operator.terms.segments(view),
            levels,
            residual[view.place],
            out,
        )
        for k, column in enumerate((c for columns in regressors for c in columns(view)), 1):
            out[:, k] = column

    columns = np.empty((len(entries), 1 + sum(each.error.shape[1] for each in free)), np.float32)
    entries.fill(fill, columns)
    return columns


@kernel
def _gain_column(
    signal: np.ndarray,
    baseline: np.ndarray,
    scale: np.ndarray,
    segment: np.ndarray,
    levels: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    for e in range(signal.size):
        out[e, 0] = signal[e] * scale[baseline[e]] - levels[segment[e]] - residual[e]
