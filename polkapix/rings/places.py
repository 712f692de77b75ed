"""Where an entry's samples lay in its pixel, and how the beam was turned there.

An entry keeps its samples' `tangent.Spot`, and the means of the cosine and sine of χ and of 2χ,
where χ is the angle of the beam's x axis from the south. These nine are packed in three of the
rings' columns, since nine would double the entries' size. Packed columns can be copied, but not
averaged. So whatever merges entries works between `unpacked` and `packed`.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.lanes import QUAD, load, quad, store
from polkapix.kernels.threads import over_ranges
from polkapix.rings.binning import Slots
from polkapix.rings.rings import Rings
from polkapix.rings.samples import Samples, usable
from polkapix.rings.sights import Sights
from polkapix.sphere.pixels import nested_shift, order_of
from polkapix.sphere.tangent import (
    Spot,
    moved,
    pixel_width,
    plane_of,
    step_between,
    turned,
    widths_in_radian,
)
from polkapix.timelines.beams import PLACES

Axes = tuple[float, float, float, float]
# The means that can be averaged. No name that a user may give has a space.
MEANS = tuple(f"mean {of}" for of in ("a", "b", "aa", "ab", "bb", "cos", "sin", "cos 2", "sin 2"))
# Bits and the largest size. A split entry stands beyond its samples, so there is room to spare.
# A word's 30 bits are a finite number in single precision, whatever they hold.
_CENTRE, _SPREAD, _AXIS, _DOUBLED = (15, 4.0), (10, 0.5), (8, 2.0), (7, 2.0)


@inlined
def _coded(value: float, form: tuple[int, float], place: int) -> int:
    half = 1 << form[0] - 1
    return int(min(max(0.0, value * (half / form[1]) + (half + 0.5)), 2.0 * half - 1)) << place


@inlined
def _decoded(word: int, form: tuple[int, float], place: int) -> float:
    half = 1 << form[0] - 1
    return ((word >> place & 2 * half - 1) - half) * (form[1] / half)


@inlined
def spot_in(centre: int, spread: int) -> Spot:
    """From the first two of the PLACES, viewed as integers."""
    a, b = _decoded(centre, _CENTRE, 0), _decoded(centre, _CENTRE, 15)
    return (
        a,
        b,
        _decoded(spread, _SPREAD, 0),
        _decoded(spread, _SPREAD, 10),
        _decoded(spread, _SPREAD, 20),
    )


@inlined
def axes_in(word: int) -> Axes:
    cos, sin = _decoded(word, _AXIS, 0), _decoded(word, _AXIS, 8)
    return cos, sin, _decoded(word, _DOUBLED, 16), _decoded(word, _DOUBLED, 23)


def unpacked(rings: Rings, nside: int | None = None) -> Rings:
    """With the MEANS for its PLACES, as they are in the pixels of this nside."""
    if not rings.subpixel:
        return rings
    centre, spread, axes = (rings.columns[name].view(np.int32) for name in PLACES)
    pixel, means = rings.entries.pixel, np.empty((len(MEANS), centre.size), np.float32)
    nsides = rings.nside, nside or rings.nside, nested_shift(rings.nside, nside or rings.nside)
    over_ranges(lambda a, b: _unpack(centre, spread, axes, pixel, *nsides, means, a, b), pixel.size)
    return with_means(rings, means)


def packed(rings: Rings) -> Rings:
    if MEANS[0] not in rings.columns:
        return rings
    others = dict(rings.columns)
    means = tuple(others.pop(name) for name in MEANS)
    words = np.empty((len(PLACES), means[0].size), np.int32)
    _pack(means, words)
    return replace(rings, columns=others | dict(zip(PLACES, words.view(np.float32), strict=True)))


def unplaced(rings: Rings) -> Rings:
    """Plain means that ask `refine` for their places, once the cuts are known."""
    empty = np.broadcast_to(np.float32(0), rings.entries.pixel.shape)
    return replace(rings, columns={**rings.columns, **dict.fromkeys(PLACES, empty)})


def with_means(rings: Rings, means: Iterable[np.ndarray]) -> Rings:
    others = {name: values for name, values in rings.columns.items() if name not in PLACES}
    return replace(rings, columns=others | dict(zip(MEANS, means, strict=True)))


def sample_means(samples: Samples, slots: Slots, sights: Sights, nside: int) -> np.ndarray:
    """The MEANS of each sample by itself."""
    planes, means = _planes(slots.pixel, nside), np.zeros((len(MEANS), samples.slot.size))
    for first, vectors in sights.blocks():
        _of_samples(samples, first, vectors, planes, 1 / pixel_width(nside), means)
    return means


def pixel_means(samples: Samples, slots: Slots, sights: Sights, nside: int) -> np.ndarray:
    """The MEANS of the entries that `binning.bin_ring` makes."""
    planes, sums = _planes(slots.pixel, nside), np.zeros((3 * slots.pixel.size, 1, QUAD))
    for first, vectors in sights.blocks():
        _add_samples(samples, first, vectors, planes, 1 / pixel_width(nside), sums)
    return _in_order(sums.reshape(-1, 3 * QUAD), slots.order)


@kernel
def _unpack(
    centre: np.ndarray,
    spread: np.ndarray,
    axis: np.ndarray,
    pixel: np.ndarray,
    nside: int,
    coarse: int,
    shift: int,
    means: np.ndarray,
    low: int,
    high: int,
) -> None:
    order, above = order_of(nside), order_of(coarse)
    parent, plane = -1, plane_of(0, above)
    for e in range(low, high):
        spot, axes = spot_in(centre[e], spread[e]), axes_in(axis[e])
        if shift:
            if pixel[e] >> shift != parent:
                parent = pixel[e] >> shift
                plane = plane_of(parent, above)
            step = step_between(plane_of(pixel[e], order), plane, widths_in_radian(above))
            spot, axes = moved(spot, step, coarse / nside), turned(axes, step[2], step[3])
        a, b, aa, ab, bb = spot
        for k, value in enumerate((a, b, aa + a * a, ab + a * b, bb + b * b, *axes)):
            means[k, e] = value


@kernel
def _pack(means: tuple[np.ndarray, ...], words: np.ndarray) -> None:
    south, east, aa, ab, bb, cos, sin, cos2, sin2 = means
    for e in range(south.size):
        a, b = south[e], east[e]
        words[0, e] = _coded(a, _CENTRE, 0) | _coded(b, _CENTRE, 15)
        across = _coded(ab[e] - a * b, _SPREAD, 10)
        words[1, e] = (
            _coded(aa[e] - a * a, _SPREAD, 0) | across | _coded(bb[e] - b * b, _SPREAD, 20)
        )
        doubled = _coded(cos2[e], _DOUBLED, 16) | _coded(sin2[e], _DOUBLED, 23)
        words[2, e] = _coded(cos[e], _AXIS, 0) | _coded(sin[e], _AXIS, 8) | doubled


@kernel
def _planes(pixels: np.ndarray, nside: int) -> np.ndarray:
    """Each one's south, and its east, which has no z."""
    order, planes = order_of(nside), np.empty((pixels.size, 5))
    for p in range(pixels.size):
        _, south, east = plane_of(pixels[p], order)
        for k, value in enumerate((*south, east[0], east[1])):
            planes[p, k] = value
    return planes


@borrowing
def _in_plane(vectors: np.ndarray, row: int, i: int, planes: np.ndarray, slot: np.uint32) -> tuple:
    x, y, z = vectors[row, i], vectors[row + 1, i], vectors[row + 2, i]
    south = x * planes[slot, 0] + y * planes[slot, 1] + z * planes[slot, 2]
    return south, x * planes[slot, 3] + y * planes[slot, 4]


@kernel
def _of_samples(
    samples: Samples,
    first: int,
    vectors: np.ndarray,
    planes: np.ndarray,
    scale: float,
    means: np.ndarray,
) -> None:
    slots = samples.slot[first : first + vectors.shape[1]]
    for i in range(np.uintp(slots.size)):
        if slots[i] >= 0:
            a, b = _in_plane(vectors, 0, i, planes, np.uint32(slots[i]))
            c, s = _in_plane(vectors, 3, i, planes, np.uint32(slots[i]))
            a, b = scale * a, scale * b
            for k, value in enumerate((a, b, a * a, a * b, b * b, c, s, c * c - s * s, 2 * c * s)):
                means[k, first + np.intp(i)] = value


@kernel
def _add_samples(
    samples: Samples,
    first: int,
    vectors: np.ndarray,
    planes: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> None:
    own = slice(first, first + vectors.shape[1])
    slots, flag, signal = samples.slot[own], samples.flag[own], samples.signal[own]
    for i in range(np.uintp(slots.size)):
        if usable(slots[i], flag[i], signal[i]):
            slot = np.uint32(slots[i])
            a, b = _in_plane(vectors, 0, i, planes, slot)
            c, s = _in_plane(vectors, 3, i, planes, slot)
            a, b, row = scale * a, scale * b, 3 * np.int64(slot)
            store(sums, row, load(sums, row) + quad(a, b, a * a, a * b))
            store(sums, row + 1, load(sums, row + 1) + quad(b * b, c, s, c * c - s * s))
            store(sums, row + 2, load(sums, row + 2) + quad(2 * c * s, 1, 0, 0))


@kernel
def _in_order(sums: np.ndarray, order: np.ndarray) -> np.ndarray:
    count = len(MEANS)
    means, e = np.empty((count, np.count_nonzero(sums[:, count])), np.float32), 0
    for slot in order:
        hits = sums[slot, count]
        if hits:
            for k in range(count):
                means[k, e] = sums[slot, k] * (1 / hits)
            e += 1
    return means
