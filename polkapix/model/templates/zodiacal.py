"""The light of the Solar System's dust, which changes as the satellite moves through it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polkapix.errors import prefixed
from polkapix.kernels.compiled import kernel
from polkapix.model.observer import date_shift, observer_longitudes
from polkapix.model.templates.base import Columns, Known, Template
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList
from polkapix.sphere.frames import rotation
from polkapix.sphere.zodiacal import CROWDING_RAD, zodiacal_table


class Zodiacal(Template, kind="zodiacal"):
    """An amplitude is its component's brightness where `reference_levels` takes it."""

    unit = "K_CMB"
    # It needs no map, but learns only as those templates do.
    uses_sky = True

    @property
    def part_names(self) -> Sequence[str]:
        return self.settings["components"]

    def learn(self, entries: Any, sky: np.ndarray, known: Known) -> np.ndarray:
        """One record, which holds all that a map needs, so that only one job calls zodipy."""
        if known.learnt is not None:
            return known.learnt
        with prefixed(f"the template {self.name}"):
            dated = self.settings["observer"] == "dates"
            shift = 0.0 if dated else date_shift(entries, entries.frame)
            fields = {
                "to_ecliptic": rotation(entries.frame, "ecliptic"),
                "observer": observer_longitudes(entries.ring_list, shift),
                "table": self.table(),
            }
        layout = [(name, values.dtype, values.shape) for name, values in fields.items()]
        return np.array([tuple(fields.values())], layout)

    def table(self) -> np.ndarray:
        return zodiacal_table(list(self.part_names))

    def columns(self, ring_list: RingList, sky: Any, learnt: np.ndarray) -> Columns:
        to_ecliptic, observer, table = (np.array(each) for each in learnt[0])
        turns = observer / (2 * np.pi) % 1

        def columns(view: EntryView) -> Sequence[np.ndarray]:
            x, y, z = (to_ecliptic @ view.centres).astype(np.float32)
            longitude = np.arctan2(y, x) / np.float32(2 * np.pi)
            height = np.arcsinh(np.arcsin(z.clip(-1, 1)) / np.float32(CROWDING_RAD))
            height /= np.float32(np.arcsinh(np.pi / 2 / CROWDING_RAD))
            own = longitude, height, view.pixel_runs[1], view.ring_row
            return list(_looked_up(table, turns, *own))

        return columns


@kernel
def _looked_up(
    table: np.ndarray,
    observer: np.ndarray,
    longitude: np.ndarray,
    height: np.ndarray,
    bounds: np.ndarray,
    ring_row: np.ndarray,
) -> np.ndarray:
    """Linear between the nodes. Longitudes are in turns, and heights run from −1 to 1."""
    seasons, longitudes, latitudes, parts = table.shape
    out = np.zeros((parts, ring_row.size), np.float32)
    for p in range(longitude.size):
        level = (height[p] + 1) / 2 * (latitudes - 1)
        k = max(min(int(level), latitudes - 2), 0)
        up = level - k
        for e in range(bounds[p], bounds[p + 1]):
            own = observer[ring_row[e]]
            season, ahead = own * seasons, (longitude[p] - own + 2) * longitudes - 0.5
            i, j = int(season), int(ahead)
            for corner in range(4):
                later, further = corner >> 1, corner & 1
                weight = (1 - abs(season - i - later)) * (1 - abs(ahead - j - further))
                a, b = np.uint32(i + later) % seasons, np.uint32(j + further) % longitudes
                for part in range(parts):
                    low, high = table[a, b, k, part], table[a, b, k + 1, part]
                    out[part, e] += weight * (low + up * (high - low))
    return out
