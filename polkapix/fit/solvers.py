"""Two ways to solve normal equations: the conjugate gradient, and a dense factor."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.kernels.lanes import LANES
from polkapix.limits import MAX_DENSE_SIZE
from polkapix.operators.interface import Operator, in_lanes
from polkapix.progress import progress

# Rounding feeds the modes that the matrix cannot see, which matters below this residual.
_RECENTRED_BELOW = 1e-5


class System(Protocol):
    """A symmetric matrix with its preconditioner. See `Operator`, which is one."""

    precision: type
    weight: np.ndarray

    def apply(
        self, kept: np.ndarray, direction: np.ndarray, image: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def advance(
        self,
        length: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray: ...

    def centre(self, x: np.ndarray) -> np.ndarray: ...

    def largest(self, values: np.ndarray) -> np.ndarray: ...


class Solved(NamedTuple):
    """`residuals` has the largest |b − F x| / |b| before each step, and after the last."""

    x: np.ndarray
    residuals: list[float]


def conjugate_gradient(
    system: System,
    b: np.ndarray,
    start: np.ndarray | None,
    tolerance: float,
    max_steps: int,
    overwrite: bool = False,
    tightened: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    floor: float = 0.0,
) -> Solved:
    """Step until |b − F x| ≤ tolerance · |b| for each right-hand side, of one or of LANES.

    Norms are in the metric of the preconditioner, so the scale of the weights does not matter.
    start: only for an `Operator`.
    overwrite: whether it may work in b and `start`, which for short baselines are large.
    tightened: gives a smaller tolerance, from x and |b|², once the first is met.
    floor: a residual that is small enough, whatever b is.
    """
    residual = system.centre(b if overwrite else b.copy())
    # In this unit, directions stay within the range of single precision.
    unit = system.largest(np.maximum(residual.max(axis=0), -residual.min(axis=0)))
    unit = unit / system.weight.max()
    unit = np.where(unit > 0, unit, 1)[None]
    residual /= unit
    direction, image = np.zeros((2, *b.shape), system.precision)
    x = start if start is not None and overwrite else np.zeros(b.shape)

    def advance(length: np.ndarray) -> np.ndarray:
        return system.advance(length, direction, image, x, residual)

    still = np.zeros(unit.shape)
    scale = size = advance(still)
    if start is not None and system.largest(np.array(start.any(), float)):
        # In double precision: the weakest modes would show the rounding of so large a product.
        assert isinstance(system, Operator)
        residual -= system(np.divide(start, np.where(scale > 0, unit, np.inf), out=x))
        system.centre(residual)
        size = advance(still)
    least = np.sqrt(_ratio((floor / unit) ** 2, scale))
    kept, enough, history = still, np.maximum(tolerance, least), list[float]()
    for step in progress(range(max_steps + 1), "conjugate gradient"):
        relative = system.largest(np.sqrt(_ratio(size.clip(0), scale)))
        history.append(float(relative.max()))
        if tightened and (relative <= enough).all():
            enough = tightened(x, scale)
        if (relative <= enough).all():
            x *= unit
            return Solved(system.centre(x), history)
        if step == max_steps or not np.isfinite(history[-1]):
            break
        curvature, _ = system.apply(kept, direction, image)
        previous, size = size, advance(_ratio(size, curvature) * (relative > enough / 100))
        if step % 4 == 3 and history[-1] < _RECENTRED_BELOW:
            system.centre(residual)
            size = advance(still)
        kept = _ratio(size, previous)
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

    def __init__(self, operator: Operator) -> None:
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

        centred = partial(in_lanes, self._operator.centre)
        x = cho_solve(self._factor, centred(b.reshape(len(b), -1)), check_finite=False)
        return centred(x).reshape(b.shape)
