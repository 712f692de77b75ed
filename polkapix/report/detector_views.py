"""Figures that hold a whole focal plane, and name the detectors that stand out."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from polkapix.report.figures import panels, plain

# More curves than this cannot be told apart.
MOST_DRAWN = 10
STANDS_OUT = 5.0
_MOST_NAMED_ON_AN_AXIS, _MOST_NAMED_OUTLIERS, _FEWEST_TO_COMPARE = 16, 6, 8
_PANELS_IN_A_ROW, _LONGEST_LABEL, _WIDTH_OF_MEDIAN = 3, 12, 1.4826


class Quantity(NamedTuple):
    """One number for each detector. It stands out only by more than `tolerance`."""

    values: np.ndarray
    errors: np.ndarray | None = None
    truth: np.ndarray | None = None
    tolerance: float = 0.0


def standing_out(values: np.ndarray, errors: Any = None, tolerance: float = 0.0) -> np.ndarray:
    """Each value's distance from the median, over the spread of all or over its own error."""
    known = np.isfinite(values)
    if known.sum() < _FEWEST_TO_COMPARE:
        return np.zeros(len(values))
    distance = np.where(known, np.abs(values - np.median(values[known])), 0)
    spread = max(_WIDTH_OF_MEDIAN * np.median(distance[known]), tolerance / STANDS_OUT)
    spread = np.fmax(
        max(spread, 1e-9 * np.abs(values[known]).max()), errors if errors is not None else 0
    )
    return np.divide(distance, spread, out=np.zeros(len(values)), where=spread > 0)


def most_notable(scores: np.ndarray, most: int = MOST_DRAWN) -> np.ndarray:
    """The detectors of the highest scores, in their own order."""
    return np.sort(np.argsort(-np.nan_to_num(scores), kind="stable")[:most])


def across_detectors(
    names: Sequence[str], quantities: Mapping[str, Quantity], suspects: Collection[int] = ()
) -> Figure:
    """A panel for each quantity. The `suspects` are circled in all of them."""
    columns = min(len(quantities), _PANELS_IN_A_ROW)
    height = 3.0 + 0.045 * max(map(len, names)) * (len(names) <= _MOST_NAMED_ON_AN_AXIS)
    figure, axes = panels(-(-len(quantities) // columns), columns, height)
    for axis, (title, quantity) in zip(axes, quantities.items(), strict=False):
        axis.set_title(plain(title))
        _draw_across(axis, names, quantity, list(suspects))
    for axis in axes[len(quantities) :]:
        axis.set_visible(False)
    return figure


def _draw_across(axis: Any, names: Sequence[str], quantity: Quantity, suspects: list[int]) -> None:
    values, errors, truth, tolerance = quantity
    place, few = np.arange(len(names)), len(names) <= _MOST_NAMED_ON_AN_AXIS
    axis.errorbar(place, values, errors, fmt="o", ms=4 if few else 2, lw=1.5 if few else 0.5)
    if truth is not None:
        axis.plot(place, truth, "kx", ms=6 if few else 2, zorder=1)
    scores = standing_out(values, errors, tolerance)
    far, missing = scores > STANDS_OUT, ~np.isfinite(values)
    axis.plot(place[far], values[far], "o", color="C3", ms=4, zorder=3)
    axis.plot(suspects, values[suspects], "o", color="C1", fillstyle="none", ms=9, zorder=3)
    along_the_bottom = axis.get_xaxis_transform()
    axis.plot(place[missing], 0.03 + 0 * place[missing], "x", c="C3", transform=along_the_bottom)
    axis.margins(y=0.15)
    axis.set_xlim(-0.5 - 0.02 * len(names), 1.02 * len(names) - 0.5)
    axis.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    if few:
        slanted = len(names) * max(map(len, names)) > 3 * _LONGEST_LABEL
        style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "size": 8}
        axis.set_xticks(place, [plain(name) for name in names], **(style if slanted else {}))
        return
    axis.set_xlabel("detector, in the order of the configuration")
    scores[missing] = np.inf
    scores[suspects] = np.maximum(scores[suspects], 1.01 * STANDS_OUT)
    named = [d for d in most_notable(scores, _MOST_NAMED_OUTLIERS) if scores[d] > STANDS_OUT]
    _name_points(axis, names, values, named)


def _name_points(axis: Any, names: Sequence[str], values: np.ndarray, named: list[int]) -> None:
    """Each name has a height of its own, so that none covers another."""
    low, high = axis.get_ylim()
    heights = np.nan_to_num((values[named] - low) / (high - low), nan=0.03)
    free = list(np.arange(0.08, 0.97, 0.07))
    for d, height in sorted(zip(named, heights, strict=True), key=lambda pair: -pair[1]):
        free.remove(level := min(free, key=lambda level: abs(level - height - 0.05)))
        leftwards = d > len(names) / 2
        axis.annotate(
            plain(names[d]),
            (d, height),
            (d + len(names) * (-0.05 if leftwards else 0.05), level),
            xycoords=axis.get_xaxis_transform(),
            ha="right" if leftwards else "left",
            va="center",
            size=8,
            color="C3",
            bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": "C3", "lw": 0.5},
        ).set_in_layout(False)


def against_time(names: Sequence[str], images: Mapping[str, np.ndarray], days: float) -> Figure:
    """Images of (detectors, times), each of departures from 0. Grey is where there are no data."""
    # Each detector needs a row of the picture's own, as far as a page allows.
    figure, axes = panels(len(images), 1, float(np.clip(1 + len(names) / 90, 3.2, 13)), sharex=True)
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        size = np.nan_to_num(np.abs(image))
        limit = 1.5 * np.percentile(size[size > 0], 99) if size.any() else 1.0
        extent = 0, days or 1, len(names) - 0.5, -0.5
        style = {"aspect": "auto", "interpolation": "nearest", "extent": extent}
        drawn = axis.imshow(image, "RdBu_r", vmin=-limit, vmax=limit, **style)
        figure.colorbar(drawn, pad=0.01, extend="both")
        axis.set(title=title, facecolor="0.7")
        if len(names) <= _MOST_NAMED_ON_AN_AXIS:
            axis.set_yticks(range(len(names)), [plain(name) for name in names], size=8)
            continue
        axis.set_ylabel("detector")
        axis.yaxis.set_major_locator(MaxNLocator(integer=True))
        scores = standing_out(np.sqrt((size**2).mean(axis=1)))
        rows: list[int] = []
        for d in np.argsort(-scores)[:_MOST_NAMED_OUTLIERS]:
            if scores[d] > STANDS_OUT and all(abs(d - row) > len(names) / 20 for row in rows):
                rows.append(d)
        for d in rows:
            box = {"color": "white", "alpha": 0.8, "pad": 0.5}
            axis.annotate(plain(names[d]), (0, d), (4, 4), textcoords="offset points", bbox=box)
    axes[-1].set_xlabel("day")
    return figure
