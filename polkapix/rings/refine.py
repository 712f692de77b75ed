"""Binning a ring again, where one entry for each pixel is too few."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.rings.binning import Slots
from polkapix.rings.cells import condensed, empty_cells, turning
from polkapix.rings.condense import Cells
from polkapix.rings.places import packed, pixel_means, sample_means, with_means
from polkapix.rings.rings import COUPLING_UNIT_K, Rings, concatenate
from polkapix.rings.samples import Samples, usable
from polkapix.rings.sights import Sights
from polkapix.rings.stretches import check_stretches, grid_index, place_on_grid


class RingSamples(NamedTuple):
    """`columns` and `turn` are as `binning` takes them. Rings with `subpixel` need `sights`."""

    samples: Samples
    slots: Slots
    time: np.ndarray
    columns: np.ndarray
    turn: complex = 1 + 0j
    sights: Sights | None = None


def refined(means: Rings, baseline_s: float, samples_of: Callable[[int], RingSamples]) -> Rings:
    """From plain means: rings cut in short baselines, if any, and split where the angle turns.

    Those that are `places.unplaced` get their places.
    """
    if baseline_s:
        check_stretches(means.detector.name, means.table, baseline_s)
    chosen = np.ones(len(means), bool) if baseline_s else turning(means)
    if not (chosen.any() or means.subpixel):
        return means
    parts = [means.part(r, r + 1) for r in range(len(means))]
    for r in np.flatnonzero(chosen | means.subpixel).tolist():
        given, ring = samples_of(r), replace(parts[r], baseline_s=baseline_s)
        if means.subpixel:
            assert given.sights is not None
            ring.table["beta"], sighted = given.sights.beta, (*given[:2], given.sights, ring.nside)
            ring = with_means(ring, own := (sample_means if chosen[r] else pixel_means)(*sighted))
            if chosen[r]:
                given = given._replace(columns=np.vstack([*given.columns, *own]))
        parts[r] = packed(_in_cells(ring, given._replace(sights=None)) if chosen[r] else ring)
    return concatenate(parts)


def _in_cells(ring: Rings, given: RingSamples) -> Rings:
    each, step = empty_cells(given.time.size, ring), ring.baseline_s or 1.0
    first = grid_index(ring.table["start"], step)[0]
    count = _as_entries(given, ring.table["level"][0], step, first, each)
    return condensed(each, replace(ring, bounds=np.array([0, count])))


@kernel
def _as_entries(given: RingSamples, level: float, step: float, first: int, cells: Cells) -> int:
    """An entry for each usable sample, in time order."""
    (slot, signal, flag, located, has_dipole), _, time, columns, turn, _ = given
    pixels, hits, coss, sins, segment, values = cells
    pixel, cos, sin, solar, moving, coupling = located
    out = np.uintp(0)
    for i in range(slot.size):
        if not usable(slot[i], flag[i], signal[i]):
            continue
        pixels[out], hits[out], values[0, out] = pixel[i], 1, signal[i] - level
        coss[out] = cos[i] * turn.real - sin[i] * turn.imag
        sins[out] = sin[i] * turn.real + cos[i] * turn.imag
        if has_dipole:
            values[1, out], values[2, out] = solar[i], moving[i]
            values[3, out] = coupling[i] * (1 / COUPLING_UNIT_K)
        if segment.size:
            segment[out] = place_on_grid(time[i], step) - first
        for c in range(len(columns)):
            values[1 + 3 * has_dipole + c, out] = columns[c, i]
        out += np.uintp(1)
    return np.int64(out)  # type: ignore[return-value]
