"""The errors of the joint fit, widened for the noise that gets past the harmonics of the spin.

Where gaps or a plate make a pixel's samples differ from turn to turn, slow drifts stay in the
entries, and no harmonic describes them. A fitted value is Σ weight · column · signal, for a column
that has lost what the sky and the ring terms can follow. Rings have independent noise, so the
scatter of their parts of that sum, taken over the residuals, is its error under whatever is left.
"""

import numpy as np

from polkapix.fit.joint import JointFit
from polkapix.fit.offsets import Estimate
from polkapix.fit.unknowns import Unknowns
from polkapix.kernels.lanes import LANES
from polkapix.model.terms import CALIBRATORS, Instrument, Model
from polkapix.model.views import TableView
from polkapix.operators.design import Design
from polkapix.operators.interface import Operator, as_columns, as_lanes
from polkapix.operators.offset_operator import OffsetOperator

# The residuals' χ² for each degree of freedom, up to which the prior's own errors are kept.
_LARGEST_CHI_SQUARE = 1.15
_TOLERANCE = 1e-4


def widened(fit: JointFit, estimate: Estimate, stated: Instrument) -> Instrument:
    """`stated` is the estimate with the errors that the prior gives. Correlations are kept."""
    operator = fit.stage.operator(estimate.gains)
    if not isinstance(operator, OffsetOperator) or operator.terms.arcs is None:
        return stated
    entries, weight = operator.terms.entries, operator.weight * operator.active
    model = Model(entries.ring_list, estimate, dipole=CALIBRATORS[fit.calibrator])
    residual = model.remainder(entries)
    operator.subtract(np.asarray(estimate.ring_terms), residual)
    operator.remove_sky(residual)
    chi_square = weight @ entries.ring_sums(residual, residual)
    if chi_square <= _LARGEST_CHI_SQUARE * operator.freedom.sum():
        return stated

    unknowns, design = Unknowns(stated), fit.linearized(operator, estimate).design
    covariance, free = unknowns.covariance, operator.diagonal_of_z()

    def added_variance(amplitudes: np.ndarray, ring_terms: np.ndarray) -> float:
        column = _free_column(operator, design, amplitudes, ring_terms)
        parts = weight * entries.ring_sums(column, residual)
        white, kept = (weight @ entries.ring_sums(column, c) for c in (column, free * column))
        return float(white * (parts @ parts / kept - 1))

    ratio, variance = np.ones(design.size), np.diag(covariance)
    for kind in design.unknown.T:
        if not (fitted := np.unique(kind[variance[kind] > 0])).size:
            continue
        groups = np.array_split(fitted, min(fitted.size, LANES))
        sums = np.column_stack([np.isin(np.arange(design.size), group) for group in groups])
        amplitudes = np.nan_to_num(covariance) @ sums
        b, _ = operator.sums(design=design, amplitudes=-as_lanes(amplitudes))
        ring_terms = as_columns(fit.stage.respond(operator, b, _TOLERANCE), len(groups))
        added = np.array(list(map(added_variance, amplitudes.T, ring_terms.T)))
        added /= np.sum(amplitudes * sums, axis=0)
        # Few rings fix one group's share poorly, so none is given less than the mean.
        ratio += sums @ np.maximum(added, max(added.mean(), 0))
    return unknowns.with_covariance(covariance * np.sqrt(np.outer(ratio, ratio)))


def _free_column(
    operator: Operator, design: Design, amplitudes: np.ndarray, ring_terms: np.ndarray
) -> np.ndarray:
    """Z (Ja + Γx), by entry."""
    by_ring = amplitudes[design.unknown][design.group]

    def fill(view: TableView, out: np.ndarray) -> None:
        np.einsum("ek,ek->e", design.columns[view.place], by_ring[view.ring_row], out=out)

    operator.terms.entries.fill(fill, column := np.empty(len(operator.terms.entries)))
    operator.subtract(-ring_terms, column)
    operator.remove_sky(column)
    return column
