"""Errors in a polarizer's angle and efficiency, to first order."""

from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.model.current_sky import CurrentSky
from polkapix.model.entry_table import EntryTable
from polkapix.model.templates.base import Columns, Template
from polkapix.rings.ringset import RingList


class Efficiency(Template, kind="efficiency"):
    """The true efficiency over the stated one, less 1: ε (Q cos 2ψ + U sin 2ψ)."""

    sums_to_zero = uses_sky = True
    largest_error = 0.1

    def columns(self, ring_list: RingList, sky: np.ndarray, learnt: None) -> Columns:
        response = np.array([0 * sky[-1], *self.responses(sky[-2], sky[-1])])
        return lambda view: [view.seen(response)]

    def regressors(self, entries: EntryTable, sky: Any, learnt: None) -> Columns:
        return self.columns(entries.ring_list, self._smooth_qu(sky), None)

    def _smooth_qu(self, sky: CurrentSky) -> np.ndarray:
        if sky.smooth_qu is None:
            raise PolkapixError(
                f"the data cannot fix the template {self.name}: the map shows no polarization "
                "above its noise where the calibration looks. Use a smaller calibration mask, fit "
                "Q and U there (calibration.polarization_nside), or leave the template out"
            )
        return sky.smooth_qu

    @staticmethod
    def responses(q: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Q and U that a detector sees as this template's column."""
        return q, u


class Angle(Efficiency, kind="angle"):
    """The true ψ less the stated one: 2ε (U cos 2ψ − Q sin 2ψ) for each radian."""

    unit = "degree"
    largest_error = 3.0

    @staticmethod
    def responses(q: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        per_degree = np.float32(np.radians(2))
        return per_degree * u, -per_degree * q
