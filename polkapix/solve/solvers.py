"""Two ways to solve F x = b with Σx = 0 in each group of baselines."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.limits import MAX_DENSE_SIZE
from polkapix.progress import progress
from polkapix.solve.baseline_operator import BaselineOperator, by_columns
from polkapix.solve.operator import OffsetOperator

_WITHOUT_NOISE, _ROUNDING = 1e-5, 1e-11
# What is left unsolved gathers in a few large scales, so it must not grow with the data.
_MOST_COUNTED_BASELINES = 1e6
# The tolerance and the most steps of a first guess.
_START_LIMITS = 1e-3, 100


class Solved(NamedTuple):
    """`residuals` has the largest |b − F x| / |b| before each step, and after the last."""

    x: np.ndarray
    residuals: list[float]


def conjugate_gradient(
    operator: OffsetOperator,
    b: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_steps: int,
    overwrite: bool = False,
) -> Solved:
    """Step until |b − F x| ≤ tolerance · |b| in every column of b.

    Norms are in the metric of the preconditioner, so the scale of the weights does not matter.
    overwrite: whether it may work in b and `start`, which for short baselines are large.
    """
    if isinstance(operator, BaselineOperator):
        if b.ndim == 1:
            b, start = (b, start) if overwrite else (b.copy(), start.copy())
            return _on_baselines(operator, b, start, tolerance, max_steps)
        limits = tolerance, max_steps
        solved = by_columns(lambda own: _on_baselines(operator, own, 0 * own, *limits).x, b)
        return Solved(solved, [])
    b = operator.centre(b.copy())
    scale = _dot(b, operator.precondition(b))
    x = start * (scale > 0)
    residual = operator.centre(b - operator(x)) if x.any() else b
    direction = operator.precondition(residual)
    size = _dot(residual, direction)
    history: list[float] = []
    for step in progress(range(max_steps + 1), "conjugate gradient"):
        relative = np.sqrt(_ratio(size, scale))
        history.append(float(relative.max()))
        if history[-1] <= tolerance:
            return Solved(operator.centre(x), history)
        if step == max_steps or not np.isfinite(history[-1]):
            break
        image = operator(direction)
        length = _ratio(size, _dot(direction, image)) * (relative > tolerance / 100)
        _add_scaled(x, length, direction)
        _add_scaled(residual, -length, image)
        if step % 8 == 7:  # Rounding feeds the modes that F cannot see.
            operator.centre(residual)
        preconditioned = operator.precondition(residual)
        previous, size = size, _dot(residual, preconditioned)
        _add_scaled(preconditioned, _ratio(size, previous), direction)
        direction = preconditioned
    raise _unconverged(history, tolerance, max_steps)


def _on_baselines(
    operator: BaselineOperator, b: np.ndarray, x: np.ndarray, tolerance: float, max_steps: int
) -> Solved:
    """The same steps in four vectors. The tolerance is of the fitted noise, if that is below |b|.

    Most of b may be the stretches' offsets, whose size says nothing of the accuracy that is needed.
    Two vectors have single precision, as the entries do, in a unit that keeps them in its range.
    """
    direction, image = np.zeros(b.size, np.float32), np.zeros(b.size, np.float32)
    residual = operator.centre(b)
    unit = max(b.max(), -b.min()) / operator.weight.max() or 1.0

    def advance(length: float) -> float:
        return operator.advance(length, direction, x, residual, image, unit)

    scale = size = advance(0.0)
    if scale > 0 and not x.any():
        _start_from_offsets(operator, residual, x)
    np.divide(x, unit, out=direction, casting="same_kind")
    x[:] = 0
    if scale > 0:
        operator.apply(direction, image)
        advance(unit)
        operator.centre(residual)
        size = advance(0.0)
    least, kept = without_noise(tolerance), 0.0
    enough, history = tolerance, list[float]()
    for step in progress(range(max_steps + 1), "conjugate gradient"):
        history.append(float(np.sqrt(size / scale)) if scale else 0.0)
        if least < history[-1] <= enough:
            noise = operator.terms.prior_costs(operator.weight, x).sum()
            noise *= min(_MOST_COUNTED_BASELINES / x.size, 1)
            enough = tolerance * min(np.sqrt(noise / scale), 1)
        if history[-1] <= max(enough, least):
            return Solved(operator.centre(x), history)
        if step == max_steps or not np.isfinite(history[-1]):
            break
        previous, size = size, advance(size / unit / operator.apply(direction, image, kept))
        if step % 4 == 3 and history[-1] < 1e-5:  # Rounding feeds the modes that F cannot see.
            operator.centre(residual)
            size = advance(0.0)
        kept = size / previous
    raise _unconverged(history, tolerance, max_steps)


def _start_from_offsets(operator: BaselineOperator, b: np.ndarray, x: np.ndarray) -> None:
    """The best x that is constant in each stretch. It holds the slowest modes, and costs little."""
    bounds = operator.terms.bounds
    sums = np.add.reduceat(b, bounds[:-1])
    with suppress(PolkapixError):
        offsets = conjugate_gradient(operator.rows, sums, 0 * sums, *_START_LIMITS).x
        for run in operator.terms.runs:
            x[run["first"] : run["last"]] = offsets[run["row"]]


def without_noise(tolerance: float) -> float:
    """What a tolerance of the fitted noise becomes, as one of |b|, if no noise is fitted."""
    return min(tolerance, max(tolerance * _WITHOUT_NOISE, _ROUNDING))


def _unconverged(history: list[float], tolerance: float, max_steps: int) -> PolkapixError:
    shown = history[:: max(len(history) // 10, 1)] + history[-1:]
    return PolkapixError(
        f"the offsets did not converge to {tolerance:g} in {max_steps} steps. Residuals: "
        f"{listing(f'{value:.1e}' for value in shown)}. Raise destriping.max_steps, or help rings "
        "to cross with a smaller mask or a lower nside"
    )


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Column by column."""
    total, out = zero_like(first), np.empty_like(first[:1])
    for i in range(len(first)):
        total = total + load(first, i) * load(second, i)
    store(out, 0, total)
    return out


@kernel
def _add_scaled(x: np.ndarray, factors: np.ndarray, direction: np.ndarray) -> None:
    factor = load(factors, 0)
    for i in range(len(x)):
        store(x, i, load(x, i) + factor * load(direction, i))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)


class Cholesky:
    """The dense factor of F, made regular by a constant in each group's block."""

    def __init__(self, operator: OffsetOperator) -> None:
        from scipy.linalg import LinAlgError, cho_factor

        self._operator, size = operator, operator.terms.size
        if size > MAX_DENSE_SIZE:
            raise PolkapixError(
                f"{size} offsets, harmonics or baselines are too many for a dense matrix (at most "
                f"{MAX_DENSE_SIZE}): use solver: cg, and bin the covariance with "
                "covariance.bin_rings"
            )
        typical, group = operator.diagonal.max() or 1.0, operator.amplitude_groups
        members = np.bincount(group + 1)[group + 1]
        matrix = np.empty((size, size))
        for first in progress(range(0, size, LANES), "offset matrix", -(-size // LANES)):
            rows = slice(first, first + LANES)
            unit = np.eye(size, LANES, -first)
            same = (group[rows, None] == group) & (group >= 0)
            matrix[rows] = operator(unit).T[: len(same)] + same * (typical / members)
        left_out = np.flatnonzero(np.diag(matrix) == 0)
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

        x = cho_solve(self._factor, self._operator.centre(b.copy()), check_finite=False)
        return self._operator.centre(np.ascontiguousarray(x))
