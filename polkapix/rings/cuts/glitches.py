"""Finding lone glitches, where bright sky or drifting noise hides them from `spikes`.

The samples are put in order along the scan's path: by time, or by phase if the turns repeat. A
beam makes the sky smooth along it, and a simulation may make it flat in each pixel. Both are fitted
to a window of samples, and a glitch is a sample that misses a fit which all the others follow.
"""

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.rings.cuts.flat_sky import Path, mark_on_flat_sky
from polkapix.rings.cuts.series import PROBES, Series
from polkapix.rings.samples import Samples, median, probe_at, sort_order

# A window judges all but the samples in its margins.
_WINDOW, _MARGIN = 24, 6
_DEGREE, _MOST_REMOVED, _LEAST_FREEDOM = 6, 6, 8
# In deviations of the others from the fit, or of the noise if that is more.
_GLITCH = 12.0
# A source lifts a sample beside it by this share of its height, and by so many deviations.
_WINGS, _WITNESS = 0.05, 4.0
_BEYOND = 0.25
# A sample that keeps less of its noise follows any fit, and so confirms none.
_FIXED = 0.2
_PHASES = 1 << 22


@kernel
def mark_glitches(samples: Samples, series: Series, period: float, spike: np.ndarray) -> None:
    """Set `spike` at the glitches. `period` is the samples in a turn, or 0 to go by time."""
    index, slot, value, contrast = series
    size = value.size
    if size < 2 * _WINDOW:
        return
    if period:
        phases = np.empty(size, np.int32)
        for k in range(size):
            phases[k] = index[k] / period % 1 * _PHASES
        order = sort_order(phases, _PHASES)
        index, slot, value = index[order], slot[order], value[order]
    noise = max(_bending(value), 1e-3 * contrast)
    if not noise > 0 or _has_edges_in_pixels(value, slot, _GLITCH * noise):
        return
    members, pixels = np.empty(_WINDOW, np.int64), np.empty(_WINDOW, np.int64)
    data, basis = np.empty((4, _WINDOW)), np.empty((_WINDOW + 1, _WINDOW))
    # A circle has no ends, and its windows wrap around.
    start, stop = (-_MARGIN, size - _MARGIN) if period else (0, size - 2 * _MARGIN)
    for wanted in range(start, stop, _WINDOW - 2 * _MARGIN):
        first = wanted if period else min(wanted, size - _WINDOW)
        if 0 <= first <= size - _WINDOW and not _bends(value, first, _GLITCH * noise):
            continue
        for k in range(_WINDOW):
            place = (first + k) % size
            i = index[place]
            members[k], pixels[k] = i, slot[place]
            data[0, k] = value[place] - value[first % size]
            data[1, k] = i / period % 1 + (first + k) // size if period else i
            data[2, k], data[3, k] = samples.located.cos[i], samples.located.sin[i]
        for flat in (True, False):
            counts = _flat_pixels(data, pixels, basis) if flat else _smooth_sky(data, basis)
            if _judge(data[0], basis, counts, flat, noise, members, pixels, spike):
                break
    located = samples.located
    mark_on_flat_sky(Path(index, slot, value), located.cos, located.sin, noise, spike)


@kernel
def _bending(value: np.ndarray) -> float:
    """The noise, from second differences. Coarse digits give zeros, which say nothing."""
    probes, count = np.empty(PROBES), 0
    for probe in range(PROBES):
        k = probe_at(probe, PROBES, value.size - 2)
        probes[count] = abs(value[k] - 2 * value[k + 1] + value[k + 2])
        count += probes[count] > 0
    return median(probes[:count]) / (0.6745 * 6**0.5)


@borrowing
def _has_edges_in_pixels(value: np.ndarray, slot: np.ndarray, least: float) -> bool:
    """A simulated sky of finer pixels has, and a sample that clips one looks like a glitch."""
    inside = between = 0
    for k in range(value.size - 3):
        step = abs(value[k + 2] - value[k + 1])
        beside = max(abs(value[k + 1] - value[k]), abs(value[k + 3] - value[k + 2]))
        edge, same = (step > least) & (step > 4 * beside), slot[k + 1] == slot[k + 2]
        inside, between = inside + (edge & same), between + (edge & ~same)
    return inside > 1 + 0.1 * between


@borrowing
def _bends(value: np.ndarray, first: int, limit: float) -> bool:
    """Whether a sample bends the path, and differs from both its sides, as a step does not."""
    own, bent = value[first + _MARGIN - 2 : first + _WINDOW - _MARGIN + 2], False
    for k in range(2, _WINDOW - 2 * _MARGIN + 2):
        before = max(abs(own[k] - own[k - 1]), abs(own[k] - own[k - 2]))
        after = max(abs(own[k] - own[k + 1]), abs(own[k] - own[k + 2]))
        sharp = abs(own[k - 1] - 2 * own[k] + own[k + 1]) > limit
        bent |= sharp & (2 * min(before, after) > limit)
    return bent


@kernel
def _smooth_sky(data: np.ndarray, basis: np.ndarray) -> tuple[int, int]:
    """An orthonormal basis of polynomials along the path, and of a Q and U that vary slowly.

    Returns how many of its rows are of intensity, and how many there are.
    """
    centre, half, count = (data[1, -1] + data[1, 0]) / 2, (data[1, -1] - data[1, 0]) / 2, 0
    for power in range(_DEGREE + 1):
        for k in range(_WINDOW):
            basis[count, k] = basis[count - 1, k] * (data[1, k] - centre) / half if power else 1
        if not _extends(basis, count):
            break
        count += 1
    plain = count
    for power in range(min(count, 2)):
        for weight in (2, 3):
            for k in range(_WINDOW):
                basis[count, k] = data[weight, k] * basis[power, k] * _WINDOW**0.5
            count += _extends(basis, count)
    return plain, count


@kernel
def _flat_pixels(data: np.ndarray, pixels: np.ndarray, basis: np.ndarray) -> tuple[int, int]:
    """The same, of each pixel's I, Q and U."""
    count = plain = 0
    for row in range(1, 4):
        for first in range(_WINDOW):
            known = count > _WINDOW - _LEAST_FREEDOM
            for k in range(first):
                known |= pixels[k] == pixels[first]
            if not known:
                for k in range(_WINDOW):
                    basis[count, k] = (pixels[k] == pixels[first]) * (data[row, k] if plain else 1)
                count += _extends(basis, count)
        plain = plain or count
    return plain, count


@kernel
def _extends(basis: np.ndarray, count: int) -> bool:
    """Make row `count` orthonormal to those before it, and say if enough was left of it."""
    for row in range(count):
        along = 0.0
        for k in range(_WINDOW):
            along += basis[row, k] * basis[count, k]
        for k in range(_WINDOW):
            basis[count, k] -= along * basis[row, k]
    norm = 0.0
    for k in range(_WINDOW):
        norm += basis[count, k] ** 2
    for k in range(_WINDOW):
        basis[count, k] *= 1 / np.sqrt(norm)
    return norm > 0.02


@kernel
def _judge(
    value: np.ndarray,
    basis: np.ndarray,
    counts: tuple[int, int],
    flat: bool,
    noise: float,
    members: np.ndarray,
    pixels: np.ndarray,
    spike: np.ndarray,
) -> bool:
    """Remove the worst samples one by one, and mark those that lay far from the rest's fit.

    Returns whether this sky explains them all as they are.
    """
    rest, free, left = value.copy(), np.ones(_WINDOW), np.zeros(_WINDOW)
    removed, along = np.empty(_MOST_REMOVED, np.int64), np.empty(_MOST_REMOVED)
    (plain, columns), count, least = counts, 0, 0.0
    for row in range(columns):
        _take_away(basis[row], rest, free)
    kept = free
    for m in range(min(_MOST_REMOVED - 2 * (not flat), _WINDOW - _LEAST_FREEDOM - columns)):
        worst, most, squares = 0, 0.0, 0.0
        for k in range(_WINDOW):
            if free[k] > 0.05 and rest[k] ** 2 > most * free[k]:
                worst, most = k, rest[k] ** 2 / free[k]
        if not most > (_GLITCH * noise) ** 2:
            if not m:
                return True
            break
        for k in range(_WINDOW):
            basis[columns + m, k] = k == worst
        _extends(basis, columns + m)
        removed[m], along[m] = worst, _take_away(basis[columns + m], rest, free)
        for k in range(_WINDOW):
            squares += rest[k] ** 2
        scatter = np.sqrt(squares / (_WINDOW - columns - m - 1))
        # With Q and U free, each further removal makes a good fit likelier by chance.
        limit = _GLITCH * max(noise, scatter * (1 + m * (columns > plain and not flat)))
        if most > limit**2 and not (flat and scatter > _WITNESS * noise):
            count, least, left, kept = m + 1, limit, rest.copy(), free.copy()
    # Each one's distance from the last fit, which none of them took part in.
    for m in range(count - 1, -1, -1):
        for k in removed[m + 1 : count]:
            along[m] -= basis[columns + m, k] * left[k]
        left[removed[m]] = along[m] / basis[columns + m, removed[m]]
    unpolarized = value - left
    for row in range(plain, columns):
        _take_away(basis[row], unpolarized, free)
    unpolarized += left
    for k in removed[:count]:
        if not (_MARGIN <= k < _WINDOW - _MARGIN and abs(left[k]) > least):
            continue
        # The more that were removed near it, the more must be left to check the fit.
        spare = 0.5
        for j in range(_WINDOW):
            near = pixels[j] == pixels[k] if flat else abs(j - k) <= _MARGIN
            spare += near * (kept[j] - (2 - (flat and columns == plain)) * (abs(left[j]) > least))
        lone, mates = spare > 0, 0
        wing = max(0 if flat else _WINGS * abs(left[k]), _WITNESS * noise)
        # Two strong glitches may meet. One rises at once, and may fall slowly.
        tail = members[k + 1] == members[k] + 1 and pixels[k - 1] == pixels[k] == pixels[k + 1]
        tail &= abs(left[k + 1]) > wing and 0 < left[k + 1] / left[k] < 1 - _BEYOND
        pair = not tail and _WINGS * abs(left[k]) > _WITNESS * noise
        for side in (-1, 1):
            j, falls = k + side, tail and side > 0
            if pair and abs(left[j] / left[k]) > _BEYOND:
                j, pair = j + side, False
            # Less Q and U, it must lie beyond its neighbours, as no flank or edge does.
            beyond = (unpolarized[k] - unpolarized[j]) / left[k] > _BEYOND
            if flat and pixels[j] != pixels[k]:
                lone &= beyond or (kept[j] > _FIXED and count == 1)
            else:
                lone &= beyond and (falls or kept[j] > _FIXED)
            lone &= falls or abs(left[j]) < wing
            mates += pixels[j] == pixels[k]
        # A sample that is alone in its pixel may have clipped a bright one.
        if not (lone and mates):
            continue
        spike[members[k]] = True
        for j in range(k + 1, _WINDOW if tail else 0):
            if not (0 < left[j] / left[j - 1] < 1 and abs(left[j]) > _WITNESS * noise):
                break
            spike[members[j]] = True
    return False


@borrowing
def _take_away(direction: np.ndarray, rest: np.ndarray, free: np.ndarray) -> float:
    """Returns how much. `free` is the share of each sample's noise that is left in `rest`."""
    along = 0.0
    for k in range(_WINDOW):
        along += direction[k] * rest[k]
    for k in range(_WINDOW):
        rest[k], free[k] = rest[k] - along * direction[k], free[k] - direction[k] ** 2
    return along
