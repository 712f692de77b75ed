"""The light of the Solar System's dust, which changes as the satellite moves through it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polkapix.errors import prefixed
from polkapix.model.observer import date_shift, observer_longitudes
from polkapix.model.templates.base import Columns, Known, Template
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList
from polkapix.sphere.frames import rotation
from polkapix.sphere.zodiacal import looked_up, zodiacal_table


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

        def columns(view: EntryView) -> Sequence[np.ndarray]:
            own = to_ecliptic @ view.centres, view.pixel_runs[1], view.ring_row
            return list(looked_up(table, observer, *own))

        return columns
