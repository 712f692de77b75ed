"""Destriping: one offset per detector and ring (the paper's sections 2.3 and 4.2)."""

from dataclasses import dataclass, field

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.gains import Gains
from polkapix.solve.operator import OffsetOperator, SkyModel
from polkapix.solve.solvers import Cholesky, Solved, conjugate_gradient


@dataclass(frozen=True)
class Offsets:
    """By baseline, in K_CMB, and NaN for a ring with no usable entry.

    value: sums to 0 in each group.
    relative: the offsets of the rings as stored, less their levels. They hardly depend on the gain.
    group: 0 for the largest set of rings that shared pixels join; −1 with no offset.
    residuals: the solver's history.
    """

    value: np.ndarray
    relative: np.ndarray = field(repr=False)
    group: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Destriper:
    sky: SkyModel
    solver: str = "cg"
    tolerance: float = 1e-10
    max_steps: int = 2000

    def operator(self, gains: Gains) -> OffsetOperator:
        operator = OffsetOperator(self.sky, gains.weight)
        if not operator.diagonal.any():
            raise PolkapixError(
                f"no pixel at nside {self.sky.table.nside} ties rings together: all are masked, "
                "seen once, or seen at too few angles to separate Q and U. Use a smaller mask or "
                "a lower nside, or fit intensity alone (polarization_nside: null)"
            )
        return operator

    def solve(self, operator: OffsetOperator, b: np.ndarray, start: np.ndarray) -> Solved:
        if self.solver == "direct":
            return Solved(Cholesky(operator).solve(b), [])
        return conjugate_gradient(operator, b, start, self.tolerance, self.max_steps)

    def offsets(self, gains: Gains, earlier: Offsets | None = None) -> Offsets:
        """Solve F x = ΓᵀN⁻¹Z (signal/g − dipole), starting from the earlier offsets, if any."""
        table, operator = self.sky.table, self.operator(gains)
        zero = np.zeros(len(table.baselines))
        b = operator.remove_sky(table.values(gains.inverse, zero, CALIBRATORS["total"]))
        start = zero if earlier is None else np.nan_to_num(earlier.relative)
        relative, residuals = self.solve(operator, b, start)
        value = operator.centred(relative + table.baselines.table["level"] * gains.inverse)
        missing = np.where(operator.active, 0, np.nan)
        return Offsets(value + missing, relative + missing, operator.group, np.array(residuals))
