"""A half-wave plate's own signal. `rings.plate` has taken out all harmonics but the fourth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.model.gains import Gains
from polkapix.model.templates.base import Columns, Template, Term
from polkapix.model.views import EntryView
from polkapix.rings.plate import COLUMNS, SKY_HARMONIC, TAKEN_OUT
from polkapix.rings.ringset import RingList

_WAVES = ("cos", "sin")


class Plate(Template, kind="plate"):
    """cos 4h and sin 4h, with amplitudes that run straight between nodes in time."""

    unit = "K_CMB"

    @property
    def part_names(self) -> Sequence[str]:
        nodes = self.settings["nodes"]
        places = [f" at node {n + 1} of {nodes}" for n in range(nodes)] if nodes > 1 else [""]
        return [f"{wave} {SKY_HARMONIC}h{place}" for place in places for wave in _WAVES]

    def columns(self, ring_list: RingList, sky: Any, learnt: Any) -> Columns:
        shares = self._shares(ring_list).astype(np.float32)

        def columns(view: EntryView) -> list[np.ndarray]:
            waves = self._waves(view)
            return [share * wave for share in shares[:, view.ring_row] for wave in waves]

        return columns

    def term(self, ring_list: RingList, sky: Any, learnt: Any, amplitude: np.ndarray) -> Term:
        at_nodes = amplitude.reshape(len(amplitude), -1, 2)[ring_list.detector]
        return self._waves, np.einsum("nr,rnw->wr", self._shares(ring_list), at_nodes)

    def _shares(self, ring_list: RingList) -> np.ndarray:
        """(nodes, rings). Equal counts of rings lie between the nodes."""
        nodes, rings = self.settings["nodes"], ring_list.ring_numbers.size
        if nodes > rings:
            raise PolkapixError(
                f"the template {self.name} has {nodes} nodes for {rings} rings: lower its nodes"
            )
        place = ring_list.rank * (nodes - 1) / max(rings - 1, 1)
        return np.maximum(1 - np.abs(place - np.arange(nodes)[:, None]), 0)

    def _waves(self, view: EntryView) -> list[np.ndarray]:
        if COLUMNS[0] not in view.columns:
            raise PolkapixError(
                f"the template {self.name} needs rings that were made for it, from timelines "
                "with the plate's angle: use make_rings(..., plate=True)"
            )
        return [view.columns[name] for name in COLUMNS]


class PlateByRing(Template, kind="plate by ring"):
    """The other harmonics, which are only reported."""

    unit = "K_CMB"

    @property
    def part_names(self) -> Sequence[str]:
        return [f"{wave} {k}h" for k in self.settings["harmonics"] for wave in _WAVES]

    def columns(self, ring_list: RingList, sky: Any, learnt: Any) -> Columns:
        return lambda view: [np.zeros(view.signal.size, np.float32)] * len(self.part_names)


def taken_by_ring(
    ring_list: RingList, gains: Gains
) -> tuple[dict[str, Any], np.ndarray, np.ndarray] | None:
    """`PlateByRing`'s settings, its means over the rings, and their errors from noise and gain."""
    table = ring_list.table
    hits = table["hits"] * (table["plate_state"] == TAKEN_OUT) * (gains.inverse != 0)
    harmonics = 1 + np.flatnonzero(table["plate"][hits > 0].any(axis=(0, 2)))
    if not (harmonics := harmonics[harmonics != SKY_HARMONIC]).size:
        return None
    total = ring_list.by_detector(hits)
    share = hits / np.where(total > 0, total, np.nan)[ring_list.detector]
    found = table["plate"][:, harmonics - 1].reshape(table.size, -1) * gains.inverse[:, None]
    sums = [np.bincount(gains.step, share * each, gains.value.size) for each in found.T]
    of_gain = np.reshape(sums, (-1, *gains.value.shape))
    noise = gains.sigma[ring_list.detector] * gains.inverse
    # A wave has a mean square of ½, and the taper keeps ⅔ of the samples' weight.
    variance = np.tile(ring_list.by_detector(3 * share * noise**2) / total.clip(1), (len(sums), 1))
    if gains.covariance is not None:
        relative = np.nan_to_num(gains.covariance / np.outer(gains.value, gains.value))
        own = relative.reshape(*gains.value.shape, *gains.value.shape)
        variance += np.einsum("kds,dsdt,kdt->kd", of_gain, own, of_gain)
    settings = {"kind": "plate by ring", "harmonics": harmonics.tolist(), "amplitude": 0}
    return settings, of_gain.sum(axis=2).T, np.sqrt(variance).T
