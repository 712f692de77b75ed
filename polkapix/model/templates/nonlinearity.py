"""A response that bends: the detector reports gain · (s + b s²), for all that it gets, s.

The column is the square of the model, since the signal's own noise in it would bias the fit. It
is less the square of the ring's level, which the offset takes.
"""

from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.model.entry_table import EntryTable
from polkapix.model.templates.base import Columns, Known, Template
from polkapix.model.views import EntryView, TableView
from polkapix.rings.plate import COLUMNS, SKY_HARMONIC, TAKEN_OUT
from polkapix.rings.ringset import RingList

# Of the square of the response's slope. Nearer to its turning point, a parabola is no model.
_LEAST_SLOPE = 0.25


class Nonlinearity(Template, kind="nonlinearity"):
    unit = "1/K_CMB"
    uses_sky = True

    def learn(self, entries: EntryTable, sky: np.ndarray, known: Known) -> np.ndarray:
        """(4, rings): the means of sky and dipole and of s, and the square of a plate at 4h."""
        ring_list, table = entries.ring_list, entries.ring_list.table

        def sums(view: TableView) -> np.ndarray:
            own = view.hits, view.hits * _model(view, sky)
            return np.array([np.bincount(view.ring_row, each, table.size) for each in own])

        hits, total = entries.total(sums)
        bend = np.nan_to_num(known.amplitude)[ring_list.detector, 0]
        recorded, weight = (table["level"] + table["pedestal"]) * known.inverse_gain, hits > 0
        weight &= known.inverse_gain != 0
        if self.settings["about"] == "mean":
            recorded = _less_mean(ring_list, recorded, weight)
        squared_slope = np.where(weight, 1 + 4 * bend * recorded, 1)
        if (flat := squared_slope < _LEAST_SLOPE).any():
            raise PolkapixError(
                f"the template {self.name} cannot bend the response as far as the levels of "
                f"{ring_list.describe(flat)}. If the signal's zero is arbitrary, set about: mean"
            )
        slope = np.sqrt(squared_slope)
        power, *at_sky = _plate_squared(table, known.inverse_gain / slope)
        level = 2 * (recorded - bend * power) / (1 + slope) * weight
        # Its steady part is the template plate's to fit.
        at_sky = [_less_mean(ring_list, each, weight) for each in at_sky]
        return np.array([total / np.maximum(hits, 1), level, *at_sky])

    def columns(self, ring_list: RingList, sky: Any, learnt: Any) -> Columns:
        mean, level, *at_sky = learnt.astype(np.float32)

        def column(view: EntryView) -> list[np.ndarray]:
            varying = _model(view, sky) - mean[view.ring_row]
            values = varying * (varying + 2 * level[view.ring_row])
            for name, by_ring in zip(COLUMNS, at_sky, strict=True):
                if name in view.columns:
                    values += by_ring[view.ring_row] * view.columns[name]
            return [values]

        return column


def _model(view: EntryView, sky: np.ndarray) -> np.ndarray:
    seen = view.seen(sky)
    return seen + view.solar + view.moving if view.solar.size else seen


def _less_mean(ring_list: RingList, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    mean = ring_list.by_detector(values * chosen) / np.maximum(ring_list.by_detector(chosen), 1)
    return values - mean[ring_list.detector]


def _plate_squared(table: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """By ring, what ring-making leaves of the square of a plate's own signal.

    That is its mean, and its parts in cos 4h and sin 4h. `scale` takes the signal to s.
    """
    scale = scale * (table["plate_state"] == TAKEN_OUT)
    waves = (table["plate"] @ np.array([1, -1j])) * scale[:, None] / 2
    # The coefficients of exp(ikh), from the lowest negative k on.
    both = np.hstack([waves[:, ::-1].conj(), 0 * waves[:, :1], waves])
    at_sky = 2 * np.sum(both[:, SKY_HARMONIC:] * both[:, : SKY_HARMONIC - 1 : -1], axis=1)
    return np.sum(np.abs(both) ** 2, axis=1), at_sky.real, -at_sky.imag
