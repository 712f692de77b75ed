"""Two ways to solve F x = b with Σx = 0 in each group of baselines."""

from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.kernels.lanes import LANES
from polkapix.limits import MAX_DENSE_SIZE
from polkapix.progress import progress
from polkapix.solve.operator import OffsetOperator


class Solved(NamedTuple):
    """`residuals` has the largest |b − F x| / |b| before each step, and after the last."""

    x: np.ndarray
    residuals: list[float]


def conjugate_gradient(
    operator: OffsetOperator, b: np.ndarray, start: np.ndarray, tolerance: float, max_steps: int
) -> Solved:
    """Step until |b − F x| ≤ tolerance · |b| in every column of b.

    Norms are in the metric of the preconditioner, F's diagonal, so the scale of the weights does
    not matter.
    """
    diagonal = operator.diagonal.reshape(-1, *[1] * (b.ndim - 1))
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    b = operator.centred(b)
    scale = np.sum(b * inverse * b, axis=0)
    x = start * (scale > 0)
    residual = operator.centred(b - operator(x)) if x.any() else b
    direction = inverse * residual
    size = np.sum(residual * direction, axis=0)
    history: list[float] = []
    for step in progress(range(max_steps + 1), "conjugate gradient"):
        relative = np.sqrt(_ratio(size, scale))
        history.append(float(relative.max()))
        if history[-1] <= tolerance:
            return Solved(operator.centred(x), history)
        if step == max_steps or not np.isfinite(history[-1]):
            break
        image = operator(direction)
        length = _ratio(size, np.sum(direction * image, axis=0)) * (relative > tolerance / 100)
        x, residual = x + length * direction, residual - length * image
        if step % 8 == 7:  # Rounding feeds the modes that F cannot see.
            residual = operator.centred(residual)
        previous, size = size, np.sum(residual * inverse * residual, axis=0)
        direction = inverse * residual + _ratio(size, previous) * direction
    shown = history[:: max(len(history) // 10, 1)] + history[-1:]
    raise PolkapixError(
        f"the offsets did not converge to {tolerance:g} in {max_steps} steps. Residuals: "
        f"{listing(f'{value:.1e}' for value in shown)}. Raise destriping.max_steps, or help rings "
        "to cross with a smaller mask or a lower nside"
    )


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)


class Cholesky:
    """The dense factor of F, made regular by a constant in each group's block."""

    def __init__(self, operator: OffsetOperator) -> None:
        from scipy.linalg import LinAlgError, cho_factor

        self._operator, size = operator, operator.weight.size
        if size > MAX_DENSE_SIZE:
            raise PolkapixError(
                f"{size} offsets are too many for a dense matrix (at most {MAX_DENSE_SIZE}): "
                "use solver: cg, and bin the covariance with covariance.bin_rings"
            )
        group, typical = operator.group, operator.diagonal.max() or 1.0
        members = np.bincount(group + 1)[group + 1]
        matrix = np.empty((size, size))
        for first in progress(range(0, size, LANES), "offset matrix", -(-size // LANES)):
            rows = slice(first, first + LANES)
            unit = np.eye(size, LANES, -first)
            same = (group[rows, None] == group) & operator.active
            matrix[rows] = operator(unit).T[: len(same)] + same * (typical / members)
        left_out = np.flatnonzero(~operator.active)
        matrix[left_out, left_out] = typical
        try:
            self._factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            regular = np.diag(self._factor[0]).min() ** 2 > 1e-13 * typical
        except LinAlgError:
            regular = False
        if not regular:
            raise PolkapixError(
                "the rings cross too little to fix all their offsets: use solver: cg, a smaller "
                "mask or a lower nside"
            )

    def solve(self, b: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        x = cho_solve(self._factor, self._operator.centred(b), check_finite=False)
        return self._operator.centred(x)
