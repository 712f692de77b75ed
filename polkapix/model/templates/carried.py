"""Templates whose column the rings carry: a map of the sky, or a column of the timelines."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.model.current_sky import current_sky
from polkapix.model.entry_table import EntryTable
from polkapix.model.templates.base import Columns, Template
from polkapix.model.views import RingView
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingList, RingSet
from polkapix.sphere.resample import nside_of, reframed_stokes

# Below this share of a column's size, what varies within a ring is the rounding of its mean.
_ROUNDING = 3e-7


class TimelineTemplate(Template, kind="timeline"):
    unit = "K_CMB per unit of the column"

    @property
    def column_name(self) -> str:
        return self.settings["column"]

    def columns(self, ring_list: RingList, sky: Any, learnt: Any) -> Columns:
        return lambda view: [view.columns[self._among(view.columns)]]

    def _among(self, columns: Collection[str]) -> str:
        if self.column_name not in columns:
            raise PolkapixError(
                f"the template {self.name} needs the column {self.column_name}, but the rings "
                f"carry only [{listing(columns)}]: give it in the timelines' columns"
            )
        return self.column_name

    def _values(self, entries: EntryTable) -> np.ndarray:
        return entries.column(self._among(entries.column_names))

    def regressors(self, entries: EntryTable, sky: Any, learnt: Any) -> Columns:
        """Less each ring's mean: the offset takes that, and a large one would cost digits."""
        values, count = self._values(entries), entries.ring_list.by_detector
        hits = np.maximum(entries.ring_list.table["hits"], 1)
        mean = entries.ring_sums(values, np.broadcast_to(np.float32(1), values.shape)) / hits
        entries.fill(lambda view, out: np.subtract(out, mean[view.ring_row], out=out), values)
        varies = count(entries.ring_sums(values, values)) > _ROUNDING**2 * count(hits * mean**2)
        kept = varies[entries.ring_list.detector].astype(np.float32)
        return lambda view: [values[view.place] * kept[view.ring_row]]  # type: ignore[attr-defined]


class SkyTemplate(TimelineTemplate, kind="sky"):
    """A detector sees this share more of a component than the others: a bandpass mismatch."""

    unit = "fraction"
    sums_to_zero = True

    @property
    def column_name(self) -> str:
        return _map_column(self.name)

    def regressors(self, entries: EntryTable, sky: Any, learnt: Any) -> Columns:
        """Each pixel's mean. The map's structure inside a pixel is in the residuals too."""
        moments = entries.pixel_moments(np.ones(len(entries.ring_list)), self._values(entries))
        means = current_sky(moments, entries.nside if entries.polarized else None, None, 1).iqu
        return lambda view: [view.seen(means)]


def _map_column(name: str) -> str:
    return f"sky {name}"


def template_map(stokes: np.ndarray, source: str, frame: str, nside: int) -> np.ndarray:
    """I, Q and U in the `source` frame, for rings of that frame and nside. Unknown counts as 0."""
    known, given = np.nan_to_num(stokes, nan=0, posinf=0, neginf=0), nside_of(stokes)
    finest = given if source == frame else 4 * given
    return reframed_stokes(known, source, frame, min(finest, nside)).astype(np.float32)


def with_map_columns(rings: RingSet, maps: Mapping[str, np.ndarray]) -> RingSet:
    """The rings, carrying what their entries see of each map.

    A map is (3, npix): I, Q and U, NESTED, in the rings' frame and no finer than they are.
    """

    def observe(first: int, block: Rings) -> Rings:
        view = RingView(block, np.arange(len(block)))
        seen = {_map_column(name): view.seen(stokes) for name, stokes in maps.items()}
        return replace(block, columns={**block.columns, **seen})

    return rings.mapped(observe) if maps else rings
