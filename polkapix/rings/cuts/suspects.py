"""Samples alone in their pixel, which their ring cannot tell from a bright sky.

A ring notes those that stand out. Whether they are dropped depends on the detector's other rings.
"""

from collections.abc import Sequence

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.rings import SUSPECTS, Entries, Rings, bounds_of
from polkapix.rings.samples import median

_PROBES = 15
# In units of the typical step from an entry to its neighbour.
_SUSPECT, _ABSURD = 10.0, 1e5
_ROUGH = 4.0
_ABSURD_OVER_CONFIRMED_SKY = 100
_RARELY_ALONE = 0.05


@kernel
def note_suspects(entries: Entries, first: int, last: int, gain: float, row: np.record) -> None:
    """Note the lone samples among these entries that differ most from the entries beside them.

    Entries in NESTED order mostly have a neighbour on the sky beside them.
    """
    hits, size = entries.hits[first:last], last - first
    alone = 0
    for k in range(size):
        alone += hits[k] == 1
    row.alone = alone
    if not alone or size <= _PROBES:
        return
    signal, solar, moving = entries.signal[first:], entries.solar[first:], entries.moving[first:]
    steps, slope, probes = np.empty(size + 1, np.float32), np.float32(gain), np.empty(_PROBES)
    for k in range(size - 1):
        dipole = (solar[k + 1] - solar[k]) + (moving[k + 1] - moving[k])
        steps[k + 1] = (signal[k + 1] - signal[k]) - slope * dipole
    steps[0], steps[size] = -steps[1], -steps[size - 1]
    for k in range(_PROBES):
        probes[k] = abs(steps[1 + k * (size - 1) // _PROBES])
    row.contrast = median(probes)
    limit, count = np.float32(_SUSPECT * row.contrast), 0
    for k in range(size):
        count += (hits[k] == 1) & (_prominence(steps[k], steps[k + 1]) > limit)
    for k in range(size if count and limit else 0):
        prominence = _prominence(steps[k], steps[k + 1])
        if hits[k] == 1 and prominence > limit:
            # Where the sky is rough, the entries further out differ too.
            outer = (
                abs(steps[k - 1 if k > 1 else k + 2]),
                abs(steps[k + 2 if k < size - 2 else k - 1]),
            )
            if prominence < _ROUGH * min(outer) or prominence < min(
                max(outer), abs(steps[k] + steps[k + 1])
            ):
                continue
            least = 0
            for place in range(SUSPECTS):
                least = place if row.suspect_size[place] < row.suspect_size[least] else least
            if prominence > row.suspect_size[least]:
                row.suspect_pixel[least] = entries.pixel[first + k]
                row.suspect_size[least] = prominence


@inlined
def _prominence(before: float, after: float) -> float:
    """How far an entry lies above both its neighbours, or below both."""
    return max(min(before, -after), min(-before, after))


def condemned(table: np.ndarray) -> np.ndarray:
    """Which of one detector's suspects to drop, as (rings, SUSPECTS)."""
    size = table["suspect_size"] * (table["hits"] > 0)[:, None]
    if not (suspects := size > 0).any():
        return suspects
    alone, hits = table["alone"].sum(), table["hits"].sum()
    expected = table["spikes"].sum() / max(hits - alone, 1) * alone
    # Where few samples are alone, the others map the sky, and a wrong drop costs next to nothing.
    cheap = alone < _RARELY_ALONE * hits
    if expected > 0.01 * min(suspects.sum(), 5) and (cheap or suspects.sum() < 3 * expected + 1):
        return suspects
    typical = np.median(table["contrast"][table["contrast"] > 0])
    return size > max(_ABSURD * typical, _ABSURD_OVER_CONFIRMED_SKY * table["brightest"].max())


def dropped_pixels(tables: Sequence[np.ndarray], horns: Sequence[str]) -> list[np.ndarray]:
    """By detector, the (row, pixel) of each lone sample to drop. It updates the tables' counts."""
    own = []
    for table in tables:
        row, place = np.nonzero(condemned(table))
        own.append(np.column_stack([row, table["suspect_pixel"][row, place]]))
    dropped = []
    for table, horn, found in zip(tables, horns, own, strict=True):
        mates = [
            _same_samples(theirs, other, table)
            for theirs, other, its_horn in zip(own, tables, horns, strict=True)
            if its_horn == horn and other is not table and len(theirs) and len(table)
        ]
        dropped.append(np.unique(np.concatenate([found, *mates]), axis=0) if mates else found)
    for table, found, drops in zip(tables, own, dropped, strict=True):
        if len(drops):
            spikes, total = (np.bincount(d[:, 0], minlength=len(table)) for d in (found, drops))
            table["hits"] -= total
            table["spikes"] += spikes
            table["flagged"] += total - spikes
    return dropped


def _same_samples(drops: np.ndarray, theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """A horn's other detector loses the same samples, if it shared their pointing and flags."""
    rows = theirs[drops[:, 0]]
    row = np.searchsorted(ours["number"], rows["number"]).clip(max=len(ours) - 1)
    same = rows["by_horn"] > 0
    for name in ("number", "by_horn", "hits", "alone"):
        same &= ours[name][row] == rows[name]
    return np.column_stack([row, drops[:, 1]])[same]


def without(rings: Rings, drops: np.ndarray) -> Rings:
    """Less the lone samples at these (row, pixel); rows outside these rings do not count."""
    drops = drops[(drops[:, 0] >= 0) & (drops[:, 0] < len(rings))]
    if not len(drops):
        return rings
    pixels, hits = rings.entries.pixel, rings.entries.hits
    kept, sizes = np.ones(pixels.size, bool), np.diff(rings.bounds)
    for row, pixel in drops:
        first, last = rings.bounds[row : row + 2]
        place = first + np.searchsorted(pixels[first:last], pixel)
        if place < last and pixels[place] == pixel and hits[place] == 1:
            kept[place] = False
            sizes[row] -= 1
    return rings.taking(kept, rings.table, bounds_of(sizes))
