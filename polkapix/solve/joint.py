"""Gains and templates against one polarized sky, by one Gauss-Newton step."""

from dataclasses import dataclass, replace

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES
from polkapix.solve.current_sky import CurrentSky, current_sky
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.model import Instrument, Model
from polkapix.solve.normal_equations import (
    RESPONSE_TOLERANCE,
    Design,
    normal_equations,
)
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.solvers import Cholesky, conjugate_gradient
from polkapix.solve.unknowns import Unknowns
from polkapix.solve.views import PixelView
from polkapix.sphere.resample import nside_of

# A change of an amplitude counts as the change of a gain that moves a signal of this size as far.
_TYPICAL_SIGNAL_K = 2e-3
# Once the steps are this small, the regressors keep their resolution, so that they converge.
_SETTLED = 1e-4
# A column with less than this share of its weight left by the sky is the sky, but for rounding.
_ABSORBED = 1e-11


def fit_joint(
    destriper: Destriper,
    calibrator: str,
    current: Instrument,
    offsets: Offsets,
    free_gains: bool = True,
) -> Instrument:
    solver, start = _Solver.of(destriper, current), destriper.start(offsets)
    entries, operator = destriper.sky.entries, solver.operator
    model = Model(entries.baselines, current, dipole=CALIBRATORS[calibrator])
    # The calibration's nside and mask may differ from destriping's, so its ring terms do too.
    values, sky = model.remainder(entries), None
    uses_sky = any(fitted.template.uses_sky for fitted in current.templates)
    x = solver.offsets(operator.remove_sky(values.copy() if uses_sky else values), start)
    if uses_sky:
        values = (
            values
            if calibrator == "total"
            else Model(entries.baselines, current).remainder(entries)
        )
        operator.subtract(x, values)
        current, sky = _with_new_sky(operator, current, values)
        del values
        values = replace(model, instrument=current).remainder(entries)
    operator.subtract(x, values)
    unsolved = operator.remove_sky(values)
    operator.terms.add_prior(operator.weight, -x, unsolved)

    unknowns = Unknowns(current.gains, current.templates)
    design = Design(
        _columns(operator, current, sky, x, values), current.gains.step, unknowns.by_gain
    )
    gradient, power = design.weighted_sums(operator, values)
    del values
    hessian, plain, response = normal_equations(operator, design, solver.response)
    # x was solved with the old sky in the templates, and would move with the new one.
    gradient -= response.T @ unsolved

    fitted = design.totals(operator.diagonal) > 0
    fitted[unknowns.gains] &= free_gains
    fitted[unknowns.amplitudes] &= power[unknowns.amplitudes] > 0
    covariance = unknowns.covariance(hessian, np.maximum(np.diag(plain), _ABSORBED * power), fitted)
    step = np.where(fitted, np.nan_to_num(covariance) @ np.where(fitted, gradient, 0), np.nan)

    column_rms = np.sqrt(power / np.maximum(design.totals(operator.weight * operator.hits), 1e-300))
    change = np.abs(step)
    change[unknowns.amplitudes] *= column_rms[unknowns.amplitudes] / _TYPICAL_SIGNAL_K
    return replace(
        unknowns.stepped(step, covariance, free_gains),
        sky=current.sky,
        change=float(np.nanmax(change)),
        smooth_nside=nside_of(sky.smooth_qu) if sky and sky.smooth_qu is not None else None,
        warm_start=np.column_stack([response, x - start]),
    )


@dataclass(frozen=True)
class _Solver:
    """Solves with F, each time from where the last iteration ended."""

    destriper: Destriper
    operator: OffsetOperator
    dense: Cholesky | None
    warm_start: np.ndarray | None

    @classmethod
    def of(cls, destriper: Destriper, current: Instrument) -> "_Solver":
        operator = destriper.operator(current.gains)
        dense = Cholesky(operator) if destriper.solver == "direct" else None
        return cls(destriper, operator, dense, current.warm_start)

    def offsets(self, b: np.ndarray, start: np.ndarray) -> np.ndarray:
        if self.dense:
            return self.dense.solve(b)
        start = start if self.warm_start is None else start + self.warm_start[:, -1]
        return self.destriper.solve(self.operator, b, start).x

    def response(self, b: np.ndarray, amplitudes: slice) -> np.ndarray:
        if self.dense:
            return self.dense.solve(b)
        start = np.zeros((len(b), LANES))
        if self.warm_start is not None:
            earlier = self.warm_start[:, :-1][:, amplitudes]
            start[:, : earlier.shape[1]] = earlier
        limits = RESPONSE_TOLERANCE, self.destriper.max_steps
        return conjugate_gradient(self.operator, b, start, *limits).x


def _with_new_sky(
    operator: OffsetOperator, current: Instrument, values: np.ndarray
) -> tuple[Instrument, CurrentSky]:
    """Map the values, which hold the sky alone, and remake the templates from that map."""
    entries = operator.sky.entries
    settled = current.smooth_nside if current.change < _SETTLED else None
    sky = current_sky(operator.sky, operator.weight * operator.active, values, settled)
    templates = (replace(f, learnt=f.template.learn(entries, sky.iqu)) for f in current.templates)
    return replace(current, templates=tuple(templates), sky=sky.iqu), sky


def _columns(
    operator: OffsetOperator,
    current: Instrument,
    sky: CurrentSky | None,
    x: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    """A gain's column is all that it multiplies: the signal less the ring terms and the noise."""
    entries, free = operator.sky.entries, [fitted for fitted in current.templates if fitted.is_free]
    regressors = [fitted.template.regressors(entries, sky, fitted.learnt) for fitted in free]
    segment, levels = operator.terms.geometry["segment"], operator.terms.levels(x)
    scale = current.gains.inverse

    def fill(view: PixelView, out: np.ndarray) -> None:
        _gain_column(
            view.signal,
            view.baseline,
            scale,
            segment[view.place],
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
