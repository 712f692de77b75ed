"""The level after each jump, which is fitted freely and taken out of the signal."""

import numpy as np

from polkapix.rings.cuts.jumps import GUARD, ISOLATED
from polkapix.rings.cuts.series import Series
from polkapix.rings.rings import JUMPS, Rings, repeats_circle

# The time of a jump, the end of its ring, and its size. A size of NaN drops the samples.
JUMP = np.dtype([("time", "<f8"), ("until", "<f8"), ("size", "<f8")])
# A pixel with this many times the typical variance holds a glitch, or too rough a sky.
_ROUGH = 10.0
# In deviations: the shift between two parts of a ring that is a jump, on a circle, if the
# samples step as far where the parts meet, and otherwise.
_ON_CIRCLES, _WITH_STEP, _ELSEWHERE = 8.0, 12.0, 40.0
_LEAST_SHARED = 16


def fitted_sizes(series: Series, places: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Least squares for a level after each of these places in order, and one for each pixel."""
    count, slot = places.size + 1, series.slot
    part = np.searchsorted(places, np.arange(slot.size), "right")
    value, used = series.value - np.append(0, rough.cumsum())[part], np.ones(slot.size)
    for place in places:
        used[max(place - GUARD, 0) : place + GUARD] = 0
    hits = np.bincount(slot, used)
    rest = used * (value - (np.bincount(slot, used * value) / hits.clip(1))[slot])
    by_part = np.bincount(slot * count + part, used, hits.size * count).reshape(-1, count)
    if not (shared := (by_part > 0).sum(axis=1) > 1).any():
        return rough
    variance = np.bincount(slot, rest**2) / (hits - 1).clip(1)
    kept = shared & (variance <= _ROUGH * np.median(variance[shared]))
    by_part = by_part[kept]
    matrix = np.diag(by_part.sum(axis=0)) - by_part.T @ (by_part / hits[kept, None])
    # The rough sizes count a little, for the levels that no pixel ties to the others.
    steps = np.diff(np.eye(count), axis=0)
    totals = np.bincount(part, np.where(kept[slot], rest, 0), count)
    levels = np.linalg.solve((matrix + 0.01 * steps.T @ steps)[1:, 1:], totals[1:])
    return rough + np.diff(levels, prepend=0)


def note_jumps(row: np.void, times: np.ndarray, sizes: np.ndarray) -> None:
    """Add later jumps to a ring's row."""
    room = slice(min(row["jumps"], JUMPS), min(row["jumps"] + times.size, JUMPS))
    row["jump_time"][room] = times[: room.stop - room.start]
    row["jump_size"][room] = sizes[: room.stop - room.start]
    row["jumps"] += times.size
    row["stepped"] += sizes.sum()


def listed_jumps(table: np.ndarray) -> np.ndarray:
    """Of one detector. Past the last jump that its row has room for, a ring's level is unknown."""
    row, place = np.nonzero(np.arange(JUMPS) < table["jumps"][:, None])
    jumps = np.empty(row.size, JUMP)
    jumps["time"], jumps["until"] = table["jump_time"][row, place], table["stop"][row]
    unknown = (place == JUMPS - 1) & (table["jumps"][row] > JUMPS)
    jumps["size"] = np.where(unknown, np.nan, table["jump_size"][row, place])
    return jumps


def take_out(
    jumps: np.ndarray, time: np.ndarray, interval: float, steps: np.ndarray, dropped: np.ndarray
) -> None:
    """Add the jumps to `steps`, and set `dropped` on their flanks."""
    for start, until, size in jumps.tolist():
        after = slice(np.searchsorted(time, start), np.searchsorted(time, until, "right"))
        flanks = start + interval * np.array([-GUARD - 0.5, GUARD - 0.5])
        dropped[slice(*np.searchsorted(time, flanks))] = True
        if np.isnan(size):
            dropped[after] = True
        else:
            steps[after] += size


def jump_between(first: Rings, second: Rings) -> float:
    """The jump from one part of a ring to the next, or 0. Both have lost the same earlier jumps."""
    early, late = first.table[0], second.table[0]
    if not (early["spread"] and late["spread"] and early["hits"] and late["hits"]):
        return 0.0
    step = late["end_level"][0] - early["end_level"][1]
    adjacent = late["start"] - early["stop"] < 2 * GUARD * early["sample_interval"]
    reach = max(early["end_reach"][1], late["end_reach"][0])
    sharp = adjacent and abs(step) > ISOLATED * reach > 0
    shift, spread = _shift_between(first, second)
    if sharp and not max(abs(shift), spread) < abs(step) / 4:
        return float(step if first.baseline_s or np.isnan(shift) else shift)
    longer = first if early["hits"] > late["hits"] else second
    least = _WITH_STEP if adjacent and abs(step - shift) < abs(shift) / 2 else _ELSEWHERE
    least = _ON_CIRCLES if repeats_circle(longer.table)[0] else least
    return shift if abs(shift) > least * max(spread, early["spread"], late["spread"]) else 0.0


def _shift_between(first: Rings, second: Rings) -> tuple[float, float]:
    """Of the pixels that both parts see: the mean difference and its scatter, or NaN."""
    (early, *ours), (late, *theirs) = _pixel_means(first), _pixel_means(second)
    _, a, b = np.intersect1d(early, late, assume_unique=True, return_indices=True)
    if a.size < _LEAST_SHARED:
        return np.nan, np.nan
    weight = (1 / ours[0][a] + 1 / theirs[0][b]) ** -0.5
    change, dipole = theirs[1][b] - ours[1][a], theirs[2][b] - ours[2][a]
    distance = np.abs(change - np.median(change))
    spread = np.median(distance) / 0.6745
    kept = distance <= 4 * spread
    design = np.column_stack([weight, weight * dipole])[kept]
    return float(np.linalg.lstsq(design, (weight * change)[kept], rcond=1e-9)[0][0]), float(spread)


def _pixel_means(ring: Rings) -> tuple[np.ndarray, ...]:
    """The pixels, their hits, and their means of the signal and of the dipole."""
    entries = ring.entries
    pixel, slot = np.unique(entries.pixel, return_inverse=True)
    each = entries.hits.astype(float)
    hits = np.bincount(slot, each)
    signal = np.bincount(slot, each * entries.signal) / hits + ring.table["level"][0]
    return pixel, hits, signal, np.bincount(slot, each * (entries.solar + entries.moving)) / hits
