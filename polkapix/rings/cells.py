"""Entries that keep polarization's whole weight, however the angle turns.

A cell is what one pixel gets of one ring, or of one short baseline. Its mean is all that a map
needs if the angle is steady. Otherwise the map also needs the cell's slopes against cos 2ψ and
sin 2ψ. So the cell becomes up to three entries, whose angles have the mean and covariance of its
samples', and whose values lie on the plane that fits theirs. These have independent white noise,
as samples do, and nothing downstream need know.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.binning import sort_order
from polkapix.rings.rings import Entries, Rings, repeats_circle

# The share of its weight in Q and U that a ring may lose to plain means. A circle loses up to
# this much more, over the nside, where it passes the poles of the frame.
_TOLERATED, _AT_POLES = 0.01, 0.25
# A cell's angles need another entry for each direction in which they have this variance.
_LEAST_SPREAD = 0.005
_LOSS_UNIT = 1 << 14
_MEANS = 6


class Cells(NamedTuple):
    """`segment` is empty without short baselines, and `columns` is (columns, entries)."""

    entries: Entries
    segment: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, rings: Rings) -> "Cells":
        entries, shape = rings.entries, (len(rings.columns), rings.bounds[-1])
        return cls(
            entries._replace(hits=entries.hits.astype(np.uint32, copy=False)),
            np.empty(0, np.uint32) if rings.segment is None else rings.segment,
            np.array(list(rings.columns.values()), np.float32).reshape(shape),
        )

    @classmethod
    def empty(cls, size: int, like: Rings) -> "Cells":
        return cls(
            Entries.empty(size, like.entries.coupling.dtype),
            np.empty(size if like.baseline_s else 0, np.uint32),
            np.empty((len(like.columns), size), np.float32),
        )

    def into(self, rings: Rings, bounds: np.ndarray) -> Rings:
        """The rings with these entries in place of their own."""
        used = slice(bounds[-1])
        return replace(
            rings,
            bounds=bounds,
            entries=self.entries.take(used),
            segment=self.segment[used] if rings.baseline_s else None,
            columns=dict(zip(rings.columns, self.columns[:, used], strict=True)),
        )


def turning(means: Rings) -> np.ndarray:
    """Which rings lose too much polarization if these plain means are their entries."""
    entries = means.entries
    lost = _lost_weight(entries.hits, entries.cos, entries.sin, means.bounds)
    if not (chosen := lost > _TOLERATED).any():
        return chosen
    return lost > _TOLERATED + _AT_POLES / means.nside * repeats_circle(means.table)


def regrouped(rings: Rings, shift: int = 0, split: np.ndarray | None = None) -> Rings:
    """The fewest entries for each cell, in the pixels `pixel >> shift`.

    With no shift, a pixel's entries may lie anywhere in their ring, but must be in time order.
    split: the rings that may have several entries in a cell; all if left out.
    """
    least = np.full(len(rings), _LEAST_SPREAD)
    if split is not None:
        least[~split] = np.inf
    target, bounds = Cells.empty(rings.bounds[-1], rings), np.zeros(len(rings) + 1, np.int64)
    _regroup(Cells.of(rings), rings.bounds, shift, least, target, bounds)
    return target.into(replace(rings, nside=rings.nside >> shift // 2), bounds)


@kernel
def _lost_weight(
    hits: np.ndarray, cos: np.ndarray, sin: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    shares = np.zeros(bounds.size - 1)
    for r in range(shares.size):
        total = lost = np.int64(0)  # As integers, the sums vectorize.
        for i in range(np.uintp(bounds[r]), np.uintp(bounds[r + 1])):
            missing = np.float32(1) - cos[i] * cos[i] - sin[i] * sin[i]
            total += np.int64(hits[i])
            lost += np.int64(hits[i]) * np.int32(missing * np.float32(_LOSS_UNIT))
        shares[r] = lost / (_LOSS_UNIT * max(int(total), 1))
    return shares


@kernel
def _regroup(
    source: Cells,
    bounds: np.ndarray,
    shift: int,
    least: np.ndarray,
    target: Cells,
    new_bounds: np.ndarray,
) -> None:
    for r in range(least.size):
        own = slice(bounds[r], bounds[r + 1])
        order = _cell_order(source.entries.pixel[own], source.segment[own], shift)
        new_bounds[r + 1] = _condense(
            source, bounds[r], order, shift, least[r], target, new_bounds[r]
        )


@kernel
def _cell_order(pixel: np.ndarray, segment: np.ndarray, shift: int) -> np.ndarray:
    """By coarse pixel and then by baseline. Runs in one pixel are sorted as one."""
    places, order = np.empty(pixel.size, np.int32), np.empty(pixel.size, np.int32)
    keys, starts = np.empty(pixel.size + 1, np.int32), np.empty(pixel.size + 1, np.int32)
    largest = 0
    for i in range(pixel.size):
        places[i] = i
    if shift and segment.size:
        for i in range(pixel.size):
            keys[i], largest = segment[i], max(largest, int(np.int64(segment[i])))
        places = sort_order(keys[: pixel.size], largest)
    runs, previous = 0, -1
    for i in range(pixel.size):
        parent = pixel[np.uintp(places[i])] >> shift
        keys[np.uintp(runs)], starts[np.uintp(runs)], largest = parent, i, max(largest, parent)
        runs, previous = runs + (parent != previous), parent
    starts[runs], filled = pixel.size, np.uintp(0)
    for run in sort_order(keys[:runs], largest):
        for i in range(np.uintp(starts[run]), np.uintp(starts[run + 1])):
            order[filled] = places[i]
            filled += np.uintp(1)
    return order


@inlined
def _axes(cc: float, cs: float, ss: float, least: float) -> tuple[int, float, float, float, float]:
    """How many axes of the angles' covariance count, the first one, and 1 / each one's r.m.s."""
    half = (cc - ss) / 2
    radius = np.sqrt(half * half + cs * cs)
    wide, narrow = (cc + ss) / 2 + radius, (cc + ss) / 2 - radius
    if not wide > least:
        return 0, 1.0, 0.0, 0.0, 0.0
    x, y = (half + radius + 1e-30, cs) if half >= 0 else (cs, radius - half)
    scale = 1 / np.sqrt(x * x + y * y)
    if not narrow > least:
        return 1, x * scale, y * scale, 1 / np.sqrt(wide), 0.0
    return 2, x * scale, y * scale, 1 / np.sqrt(wide), 1 / np.sqrt(narrow)


@kernel
def _condense(
    source: Cells, first: int, order: np.ndarray, shift: int, least: float, target: Cells, end: int
) -> int:
    """Write the cells of one ring from `end` on, and return where they end."""
    (pixel, hits, signal, cos, sin, solar, moving, coupling), segment, columns = source
    pixels, counts, signals, coss, sins, solars, movings, couplings = target.entries
    segments, means, short = target.segment, target.columns, segment.size > 0
    # For each value: its mean, and its slopes along the two axes.
    fit, largest = np.zeros((_MEANS + len(columns), 3)), np.iinfo(couplings.dtype).max
    a, size, out, base = np.uintp(0), np.uintp(order.size), np.uintp(end), np.uintp(first)
    while a < size:
        i, b = base + np.uintp(order[a]), a
        parent, baseline = pixel[i] >> shift, segment[i] if short else np.uint32(0)
        total = y = c = s = fixed = rest = coupled = cc = cs = ss = 0.0
        while b < size:
            i = base + np.uintp(order[b])
            if pixel[i] >> shift != parent or (short and segment[i] != baseline):
                break
            h = float(hits[i])
            total, y, c, s = total + h, y + h * signal[i], c + h * cos[i], s + h * sin[i]
            fixed, rest, coupled = (
                fixed + h * solar[i],
                rest + h * moving[i],
                coupled + h * coupling[i],
            )
            cc, cs, ss = (
                cc + h * cos[i] * cos[i],
                cs + h * cos[i] * sin[i],
                ss + h * sin[i] * sin[i],
            )
            b += np.uintp(1)
        scale = 1 / total
        c, s = c * scale, s * scale
        cc, cs, ss = cc * scale - c * c, cs * scale - c * s, ss * scale - s * s
        if cc + ss <= least and not len(columns):
            pixels[out], counts[out], signals[out] = parent, total, y * scale
            coss[out], sins[out], solars[out] = c, s, fixed * scale
            movings[out], couplings[out] = rest * scale, np.rint(coupled * scale)
            if short:
                segments[out] = baseline
            a, out = b, out + np.uintp(1)
            continue
        rank, ax, ay, along, across = _axes(cc, cs, ss, least)
        for k in range(len(fit)):
            fit[k, 0] = fit[k, 1] = fit[k, 2] = 0
        for j in range(a, b):
            i = base + np.uintp(order[j])
            share, dc, ds = hits[i] * scale, cos[i] - c, sin[i] - s
            u, v = share * along * (ax * dc + ay * ds), share * across * (ax * ds - ay * dc)
            values = signal[i], cos[i], sin[i], solar[i], moving[i], np.float32(coupling[i])
            for k in range(_MEANS):
                _add_value(fit, k, float(values[k]), share, u, v)
            for k in range(len(columns)):
                _add_value(fit, _MEANS + k, columns[k, i], share, u, v)
        # The entries share the hits, and stand where u and v again have unit variance.
        one = np.floor(total / (rank + 1))
        others, two = total - one, np.floor((total - one) / max(rank, 1))
        three, reach = others - two, np.sqrt(others / one)
        height = np.sqrt(total * three / (two * others)) if rank == 2 else 0.0
        for part in range(rank + 1):
            if part == 0:
                count, u, v = one, reach, 0.0
            elif part == 1:
                count, u, v = two, -1 / reach, height
            else:
                count, u, v = three, -1 / reach, -height * two / three
            pixels[out], counts[out], signals[out] = parent, count, _at(fit, 0, u, v)
            coss[out], sins[out] = _at(fit, 1, u, v), _at(fit, 2, u, v)
            solars[out], movings[out] = _at(fit, 3, u, v), _at(fit, 4, u, v)
            couplings[out] = min(max(np.rint(_at(fit, 5, u, v)), -largest), largest)
            for k in range(len(columns)):
                means[k, out] = _at(fit, _MEANS + k, u, v)
            if short:
                segments[out] = baseline
            out += np.uintp(1)
        a = b
    return np.int64(out)  # type: ignore[return-value]


@inlined
def _add_value(fit: np.ndarray, k: int, value: float, share: float, u: float, v: float) -> None:
    fit[k, 0] += share * value
    fit[k, 1] += u * value
    fit[k, 2] += v * value


@inlined
def _at(fit: np.ndarray, k: int, u: float, v: float) -> float:
    return fit[k, 0] + u * fit[k, 1] + v * fit[k, 2]
