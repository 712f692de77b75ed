"""How much of each optical effect's column the residuals hold, from one pass over some pixels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polkapix.checks import smooth_cloud
from polkapix.checks.slopes import Slope, slope, slopes_by_detector
from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Solution
from polkapix.fit.residuals import Residuals
from polkapix.kernels.compiled import kernel
from polkapix.model.inside import polarizer_and_axis
from polkapix.model.templates import template_of
from polkapix.model.templates.base import Columns, Known
from polkapix.model.templates.beam import Subpixel
from polkapix.model.views import EntryView, TableView
from polkapix.rings.plate import COLUMNS
from polkapix.rings.rings import PLACES

# Beyond these, the entries that are read grow as the root of their number.
_ALL_READ = 1e6


class Found(NamedTuple):
    """By column: each detector's slope, and that of all together against what no map can hold."""

    each: list[list[Slope]]
    common: list[Slope]


class SomePixels(TableView):
    """The entries of a view's chosen pixels."""

    def __init__(self, view: TableView, chosen: np.ndarray) -> None:
        pixels, bounds = view.pixel_runs
        self._pixels, self._sizes, self._whole = pixels[chosen], np.diff(bounds)[chosen], view
        self.some = slice(None) if chosen.all() else np.repeat(chosen, np.diff(bounds))
        self.nside, self.hits, self.signal = (
            view.nside,
            view.hits[self.some],
            view.signal[self.some],
        )
        self.ring_row = view.ring_row[self.some]
        self.columns = {name: values[self.some] for name, values in view.columns.items()}

    @cached_property
    def polarization(self) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = self._whole.polarization
        return cos[self.some], sin[self.some]

    @cached_property
    def pixel_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pixels, np.append(0, np.cumsum(self._sizes))


def optical_terms(residuals: Residuals, solution: Solution) -> dict[str, Found]:
    """Those that these rings can show, and that the solution has not fitted."""
    entries, ring_list, weight = residuals.entries, residuals.ring_list, residuals.weight
    fitted = {each.settings["kind"] for each in solution.fitted_templates}
    makers = _makers(residuals, solution)
    makers = {name: own for name, own in makers.items() if name == "pointing" or name not in fitted}
    bends = "nonlinearity" not in fitted
    counts = {name: count for name, (count, _) in makers.items()}
    counts |= {"nonlinearity": 1} if bends else {}
    if not counts:
        return {}
    scale, used = solution.gains.inverse.astype(np.float32), residuals.operator.used_map
    level = _levels(residuals, scale)
    stride = round((entries.in_whole[1] / _ALL_READ) ** 0.5) | 1

    def sums(whole: TableView) -> np.ndarray:
        pixels = whole.pixel_runs[0]
        view = SomePixels(whole, used[pixels] & (pixels % stride == 0))
        left = residuals.values[whole.place][view.some]
        columns = [column for _, make in makers.values() for column in make(view)]
        if bends:
            # The signal less its residual is the model, which the noise cannot bias.
            model = view.signal * scale[view.ring_row] - left
            columns.append(model * (model + 2 * level[view.ring_row]))
        found = np.zeros((len(ring_list), 1 + 2 * len(columns), 3))
        own = view.pixel_runs[1], view.ring_row.astype(np.uint32), view.hits.astype(np.float32)
        _add(*own, weight, left, np.array(columns, np.float32), found)
        return found

    (hits, of_left, _), *rest = entries.total(sums).transpose(1, 2, 0)
    mean = 1 / np.maximum(hits, 1)
    products = [
        (weight * (along - plain * of_left * mean), weight * (norm - plain**2 * mean).clip(0))
        for plain, along, norm in rest
    ]
    each = [slopes_by_detector(ring_list, *own) for own in products[::2]]
    common = [slope(ring_list, *own) for own in products[1::2]]
    ends = np.cumsum(list(counts.values()))
    return {
        name: Found(each[end - count : end], common[end - count : end])
        for (name, count), end in zip(counts.items(), ends, strict=True)
    }


def _levels(residuals: Residuals, scale: np.ndarray) -> np.ndarray:
    """In K, less each detector's mean, which is no different from a gain."""
    ring_list, active = residuals.ring_list, residuals.weight > 0
    level = ring_list.table["level"] * scale * active
    mean = ring_list.by_detector(level) / np.maximum(ring_list.by_detector(active), 1)
    return level - mean[ring_list.detector]


def _makers(residuals: Residuals, solution: Solution) -> dict[str, tuple[int, Columns]]:
    """By effect: the count of its columns, and what makes them."""
    entries, ring_list, makers = residuals.entries, residuals.ring_list, {}
    with suppress(PolkapixError):
        cloud, nothing = template_of(smooth_cloud.SETTINGS), np.empty(0)
        learnt = cloud.learn(entries, nothing, Known(nothing, nothing, None))
        makers["zodiacal"] = 1, cloud.columns(ring_list, None, learnt)
    if COLUMNS[0] in entries.column_names:
        makers["plate"] = 2, lambda view: [view.columns[name] for name in COLUMNS]
    elif PLACES[0] in entries.column_names and ring_list.table["plate_state"].any():
        makers["plate"] = 2, _turning_with_plate
    if (inside := solution.instrument.subpixel) is None or (learnt := inside.learnt) is None:
        return makers

    def of_kind(kind: str, table: np.ndarray = ring_list.table) -> tuple[int, Columns]:
        template = template_of(inside.settings | {"kind": kind})
        assert isinstance(template, Subpixel)
        columns = template.over_pixels(replace(ring_list, table=table), learnt)
        return len(template.part_names), columns

    at_rest = ring_list.table.copy()
    at_rest["beta"] = 0
    both, of_sky = of_kind("pointing")[1], of_kind("pointing", at_rest)[1]

    def shifts(view: EntryView) -> Sequence[np.ndarray]:
        whole, sky = np.array(both(view)), np.array(of_sky(view))
        return [*whole, *sky, *(whole - sky)]

    beams = {kind: of_kind(kind) for kind in ("beam_width", "ellipticity")}
    return makers | beams | {"pointing": (6, shifts)}


def _turning_with_plate(view: EntryView) -> Sequence[np.ndarray]:
    """cos 4h and sin 4h, but for a phase: 2ψ as it is counted from the beam's own axis."""
    turned = np.prod(polarizer_and_axis(view), axis=0)
    return [turned.real, turned.imag]


@kernel
def _add(
    bounds: np.ndarray,
    ring_row: np.ndarray,
    hits: np.ndarray,
    weight: np.ndarray,
    left: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Over each ring's hits: a column, its product with the residual, and its square.

    The first column is 1. Each of the others comes as it is, and then less its pixel's mean.
    """
    means = np.empty(len(columns))
    for p in range(bounds.size - 1):
        means[:], total = 0, 1e-300
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            own = weight[ring_row[e]] * hits[e]
            total += own
            for k in range(means.size):
                means[k] += own * columns[k, e]
        means /= total
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            row, count, r = ring_row[e], np.float64(hits[e]), left[e]
            sums[row, 0, 0] += count
            sums[row, 0, 1] += count * r
            for k in range(2 * means.size):
                value = columns[k >> 1, e] - (k & 1) * means[k >> 1]
                sums[row, k + 1, 0] += count * value
                sums[row, k + 1, 1] += count * value * r
                sums[row, k + 1, 2] += count * value * value
