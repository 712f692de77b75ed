"""Offsets and gains in turn (the paper's section 8)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.progress import progress
from polkapix.rings.ringset import Baselines
from polkapix.solve.convergence import is_finished, largest_change, require_convergence
from polkapix.solve.gains import Gains
from polkapix.solve.joint import fit_joint
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.per_detector import fit_per_detector


@dataclass(frozen=True)
class Solution:
    """Gains, and the offsets that go with them.

    gain_history: (iterations + 1, detectors, steps), the first guess first.
    offset_history: each iteration's r.m.s. difference from the final offsets, in K.
    """

    baselines: Baselines = field(repr=False)
    gains: Gains
    offsets: Offsets
    gain_history: np.ndarray = field(repr=False)
    offset_history: np.ndarray = field(repr=False)

    @classmethod
    def after(
        cls, baselines: Baselines, gains: Sequence[Gains], offsets: Sequence[Offsets]
    ) -> "Solution":
        """From all iterations: offsets[i] were solved with gains[i]."""
        final = offsets[-1]
        distance = [np.sqrt(np.nanmean((x.value - final.value) ** 2)) for x in offsets[:-1]]
        last = replace(gains[-1], warm_start=None)
        return cls(baselines, last, final, np.array([g.value for g in gains]), np.array(distance))

    @property
    def iterations(self) -> int:
        return len(self.gain_history) - 1


@dataclass(frozen=True)
class Calibration:
    """`destriper` has the calibration's own sky model, and the solver for `joint`."""

    destriper: Destriper
    method: str = "joint"
    calibrator: str = "total"

    def gains(self, current: Gains, offsets: Offsets) -> Gains:
        if self.method == "joint":
            return fit_joint(self.destriper, self.calibrator, current, offsets)
        return fit_per_detector(self.destriper.sky, self.calibrator, current, offsets)


def destripe_once(destriper: Destriper, gains: Gains) -> Solution:
    return Solution.after(destriper.sky.table.baselines, [gains], [destriper.offsets(gains)])


def iterate(
    destriper: Destriper,
    calibration: Calibration,
    first_guess: Gains,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """In one process, the steps that the workflow runs as rules."""
    gains, offsets, changes = [first_guess], [destriper.offsets(first_guess)], []
    for _ in progress(range(max_iterations), "iterations"):
        gains.append(calibration.gains(gains[-1], offsets[-1]))
        changes.append(largest_change(gains[-1].value, gains[-2].value))
        if finished := is_finished(changes, tolerance, max_iterations):
            require_convergence(changes, tolerance)
        offsets.append(destriper.offsets(gains[-1], offsets[-1]))
        if finished:
            break
    return Solution.after(destriper.sky.table.baselines, gains, offsets)
