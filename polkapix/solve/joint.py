"""All gains against one polarized sky: a Gauss-Newton step with sky and offsets marginalized.

With y = signal/g, the calibrator t and the fitted sky A m, a relative change in gain k adds
J_k = A m + t over that gain's rings. The step δ solves H δ = JᵀN⁻¹r for the residual r, where
H = JᵀN⁻¹ZJ − BᵀF⁻¹B and B = ΓᵀN⁻¹ZJ. H⁻¹ is the covariance of δ.
"""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.gains import Gains
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.solvers import Cholesky, conjugate_gradient

MAX_RELATIVE_ERROR = 0.05
# H's error is of second order in this residual.
_RESPONSE_TOLERANCE = 3e-5


def fit_joint(destriper: Destriper, calibrator: str, gains: Gains, offsets: Offsets) -> Gains:
    table, operator = destriper.sky.table, destriper.operator(gains)
    zero, count = np.zeros(len(table.baselines)), gains.value.size
    dense = Cholesky(operator) if destriper.solver == "direct" else None

    # The calibration's nside and mask may differ from destriping's, so its offsets do too.
    b = operator.remove_sky(table.values(gains.inverse, zero, CALIBRATORS[calibrator]))
    start = np.nan_to_num(offsets.relative)
    earlier = np.zeros((zero.size, count + 1)) if gains.warm_start is None else gains.warm_start
    x = dense.solve(b) if dense else destriper.solve(operator, b, start + earlier[:, -1]).x
    residual = table.values(gains.inverse, x, CALIBRATORS[calibrator])
    operator.remove_sky(residual)
    model = table.values(gains.inverse, x, (0.0, 0.0, 0.0))
    model -= residual
    gradient = np.bincount(gains.step, operator.weight * table.ring_sums(model, residual), count)
    del residual

    member = gains.step[:, None] == np.arange(count)
    coupling, products = in_lanes(lambda block: operator.template_products(model, block), member)
    response = (
        dense.solve(coupling)
        if dense
        else _response(destriper, operator, coupling, earlier[:, :-1])
    )
    unsolved = coupling - in_lanes(operator, response)
    plain = member.T @ products
    hessian = plain - coupling.T @ response - response.T @ unsolved

    fitted = np.bincount(gains.step, operator.diagonal, count) > 0
    covariance = np.full((count, count), np.nan)
    block = np.ix_(fitted, fitted)
    covariance[block] = _inverse((hessian + hessian.T)[block] / 2, np.diag(plain)[fitted])
    if (loose := np.diag(covariance) > MAX_RELATIVE_ERROR**2).any():
        raise PolkapixError(
            f"the data cannot fix the gain of {gains.describe(loose)} to {MAX_RELATIVE_ERROR:.0%}: "
            "use fewer gain_steps, a smaller calibration mask, a lower nside or "
            "polarization_nside, or more data"
        )
    step = np.full(count, np.nan)
    step[fitted] = covariance[block] @ gradient[fitted]
    value = gains.value.ravel()
    warm_start = np.column_stack([response, x - start])
    return gains.fitted(value * (1 + step), covariance * np.outer(value, value), warm_start)


def _response(
    destriper: Destriper, operator: OffsetOperator, coupling: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """F⁻¹B."""

    def solve(b: np.ndarray, start: np.ndarray) -> np.ndarray:
        return conjugate_gradient(operator, b, start, _RESPONSE_TOLERANCE, destriper.max_steps).x

    return in_lanes(solve, coupling, start)


def _inverse(hessian: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The inverse, with infinite variances for the gains in a direction that is singular."""
    scale = np.outer(*[1 / np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max()))] * 2)
    values, vectors = np.linalg.eigh(hessian * scale)
    regular = values > 1e-10
    inverse = (vectors[:, regular] / values[regular]) @ vectors[:, regular].T * scale
    free = np.flatnonzero(np.sum(vectors[:, ~regular] ** 2, axis=1) > 1e-4)
    inverse[free, free] = np.inf
    return inverse
