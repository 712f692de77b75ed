"""Finding jumps: steps in the level that stay.

The sky has steps too, but it comes down again nearby, and shows the same to a later visit. So a
step counts if it is far larger than those around it, or stands out from what the other turns saw.
The pixels that the ring sees both before and after it then confirm it, or deny it. With no other
turn, `crossings` finds the fainter ones.
"""

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.rings.cuts.crossings import crossed_jump
from polkapix.rings.cuts.series import PROBES, Series
from polkapix.rings.samples import Samples, median, middle, probe_at, quantile, usable

# So many samples on each side of a jump may lie on its flank. A step is measured across them.
GUARD = 2
_ACROSS = 2 * GUARD + 1
# A step is isolated if it is this many times any other, within so many visits and samples.
ISOLATED, _NEAR_VISITS, _NEAR_SAMPLES = 4.0, 8, 32
# In deviations: a sharp step, a faint one, and one that the screen passes on.
_SHARP, _FAINT, _SCREENED = 8.0, 6.5, 4.5
# In units of the ring's contrast, for a step that no pixel can confirm, and for any faint one.
_UNCONFIRMED, _LEAST_CONTRAST = 8.0, 1e-2
_WINDOW, _LEAST_WINDOW, _LONG = 32, 8, 512
_WITNESSES, _LEAST_WITNESSES = 31, 5
_MOST, _MOST_DENIED = 64, 8
_GROUP, _GROUPS = 4, 64


@kernel
def find_jumps(
    series: Series, slot_count: int, time: np.ndarray, interval: float, repeats: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The first place in the series after each jump, in no order, and the jumps' sizes."""
    places, sizes, value = np.empty(_MOST, np.int64), np.empty(_MOST), series.value
    if value.size < _NEAR_SAMPLES + 2 * _ACROSS:
        return places[:0], sizes[:0]
    # A median of three has lost the glitches, and kept the steps.
    smooth = np.empty(value.size)
    for k in range(value.size - 2):
        smooth[k + 1] = middle(value[k], value[k + 1], value[k + 2])
    smooth[0], smooth[-1] = smooth[1], smooth[-2]
    count = _sharp(series, smooth, slot_count, time, interval, places, sizes)
    if repeats:
        count = _faint(series, smooth, slot_count, time, interval, places, sizes, count)
    while not repeats and count < _MOST:
        t, size = crossed_jump(smooth, series.slot, slot_count)
        if not abs(size) > _LEAST_CONTRAST * series.contrast or _is_known(places[:count], t):
            break
        places[count], sizes[count], count = t, size, count + 1
        _lower(smooth, t, size)
    return places[:count], sizes[:count]


@borrowing
def _is_known(places: np.ndarray, t: int) -> bool:
    known = False
    for place in places:
        known |= abs(place - t) < _WINDOW
    return known


@kernel
def _sharp(
    series: Series,
    smooth: np.ndarray,
    slot_count: int,
    time: np.ndarray,
    interval: float,
    places: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Note the isolated steps that are jumps, and take them out of `smooth`."""
    (index, slot, _, contrast), probes = series, np.empty(PROBES)
    for probe in range(PROBES):
        k = probe_at(probe, PROBES, smooth.size - _ACROSS)
        probes[probe] = abs(smooth[k + _ACROSS] - smooth[k])
    floor = max(_SHARP * quantile(probes, 0.68), 1e-3 * contrast)
    found, steps, alone = 0, np.empty(_MOST), np.empty(_MOST, np.bool_)
    for k in range(smooth.size - _ACROSS):
        step, t = smooth[k + _ACROSS] - smooth[k], k + GUARD + 1
        if not abs(step) > floor or found == _MOST or not _is_steepest(smooth, t):
            continue
        # Noise drifts through a gap, and the sky is another one behind it.
        stretched = max((time[index[k + _ACROSS]] - time[index[k]]) / (2 * _ACROSS * interval), 1)
        limit = abs(step) / (ISOLATED * np.sqrt(stretched))
        first, before = _calm(smooth, slot, k, -1, limit)
        last, after = _calm(smooth, slot, k + _ACROSS, 1, limit)
        if min(before, after) < 0 or abs(step) < floor * np.sqrt(stretched):
            continue
        stayed = median(smooth[k + _ACROSS : last + 1].copy()) - median(smooth[first:t].copy())
        if abs(stayed - step) < abs(step) / 3 and not _recurs(smooth, slot, t, step):
            alone[found] = (
                before + after == 2 and stretched < 2 and abs(step) > _UNCONFIRMED * contrast
            )
            # The sky may have a plateau, but not a long one.
            alone[found] = alone[found] and abs(_lasting(smooth, t) - step) < abs(step) / 3
            places[found], steps[found], found = t, step, found + 1
    count = 0
    for k in range(found):
        t, step, end = places[k], steps[k], places[k + 1] if k + 1 < found else smooth.size
        shift, spread = _revisited(smooth, slot, slot_count, t, end)
        confirmed = abs(shift - step) < abs(step) / 3 and spread < abs(step) / 4
        denied = abs(shift) < abs(step) / 4 and spread < abs(step) / 4
        if confirmed or (alone[k] and not denied):
            places[count], sizes[count], count = t, step, count + 1
            _lower(smooth, t, step)
    return count


@kernel
def _lasting(smooth: np.ndarray, t: int) -> float:
    """The step between long spans on either side of t; 0 if there is no room for them."""
    span = min(t, smooth.size - t, max(smooth.size // 16, _LONG))
    step = median(smooth[t : t + span].copy()) - median(smooth[t - span : t].copy())
    return step if span >= _LONG else 0.0


@borrowing
def _recurs(smooth: np.ndarray, slot: np.ndarray, t: int, step: float) -> bool:
    """Whether another visit to its pixel has the same step, which is then the sky's."""
    seen = False
    for k in range(GUARD + 1, smooth.size - GUARD):
        if slot[k] == slot[t] and abs(k - t) > 2 * _ACROSS:
            seen |= abs(smooth[k + GUARD] - smooth[k - GUARD - 1] - step) < abs(step) / 4
    return seen


@borrowing
def _is_steepest(smooth: np.ndarray, t: int) -> bool:
    own, steepest = abs(smooth[t] - smooth[t - 1]), True
    for k in range(1, GUARD + 1):
        steepest &= abs(smooth[t - k] - smooth[t - k - 1]) < own
        steepest &= abs(smooth[t + k] - smooth[t + k - 1]) <= own
    return steepest


@borrowing
def _calm(
    smooth: np.ndarray, slot: np.ndarray, start: int, direction: int, limit: float
) -> tuple[int, int]:
    """Go one way until enough was seen (1), the ring ends (0), or a step passes `limit` (−1).

    Returns where that was, and which.
    """
    k, visits = start, 0
    while visits < _NEAR_VISITS or abs(k - start) < _NEAR_SAMPLES:
        if not 0 <= k + direction < smooth.size:
            return k, 0
        visits, k = visits + (slot[k + direction] != slot[k]), k + direction
        if not abs(smooth[k] - smooth[k - direction * min(abs(k - start), _ACROSS)]) <= limit:
            return k, -1
    return k, 1


@borrowing
def _lower(values: np.ndarray, first: int, step: float) -> None:
    for k in range(first, values.size):
        values[k] -= step


@kernel
def _revisited(
    smooth: np.ndarray, slot: np.ndarray, slot_count: int, t: int, end: int
) -> tuple[float, float]:
    """How far the first visits in t:end lie above the last ones to their pixels before t.

    Returns the median and the median distance from it, or NaN if too few pixels show it.
    """
    earlier, shifts = np.full(slot_count, np.nan), np.empty(_WITNESSES)
    count, first, total = 0, 0, 0.0
    for k in range(end):
        total += smooth[k]
        if k + 1 < end and slot[k + 1] == slot[k]:
            continue
        mean = total / (k + 1 - first)
        if k < t:
            earlier[slot[k]] = mean
        elif first >= t and not np.isnan(earlier[slot[k]]):
            shifts[count], earlier[slot[k]], count = mean - earlier[slot[k]], np.nan, count + 1
            if count == _WITNESSES:
                break
        first, total = k + 1, 0.0
    if count < _LEAST_WITNESSES:
        return np.nan, np.nan
    shift = median(shifts[:count])
    for k in range(count):
        shifts[k] = abs(shifts[k] - shift)
    return shift, median(shifts[:count])


@kernel
def _faint(
    series: Series,
    smooth: np.ndarray,
    slot_count: int,
    time: np.ndarray,
    interval: float,
    places: np.ndarray,
    sizes: np.ndarray,
    count: int,
) -> int:
    """Add the steps in what is left of each sample after its pixel's mean, strongest first.

    A jump shifts those means, so it has an echo in every other turn, which the pixels deny.
    """
    (index, slot, _, contrast), size = series, smooth.size
    rest, weight, scores, probes = np.empty(size), np.empty(size), np.empty(size), np.empty(PROBES)
    while count < _MOST:
        _less_pixel_means(smooth, slot, slot_count, rest, weight)
        _score_steps(rest, weight, scores)
        for probe in range(PROBES):
            probes[probe] = scores[probe_at(probe, PROBES, size)]
        least = max(_FAINT * median(probes) / 0.6745, _LEAST_CONTRAST * contrast)
        for known in places[:count]:
            scores[max(known - _WINDOW, 0) : known + _WINDOW] = 0
        before = count
        for _ in range(_MOST_DENIED):
            t = 0
            for k in range(size):
                t = k if scores[k] > scores[t] else t
            score, first, last = scores[t], max(t - _WINDOW, 0), min(t + _WINDOW, size)
            if not score > least:
                break
            scores[first:last] = 0
            low, early = _mean_and_variance(rest[first:t], weight[first:t])
            high, late = _mean_and_variance(rest[t:last], weight[t:last])
            # A random walk differs the more between two windows, the more time they span.
            stretched = (
                1 + 1.5 * ((time[index[t + 1]] - time[index[t - 2]]) / interval - 3) / _WINDOW
            )
            clear = (high - low) ** 2 > _FAINT**2 * (early + late)
            if clear and score > least * np.sqrt(stretched):
                shift, spread = _revisited(smooth, slot, slot_count, t, size)
                if 0.6 < shift / (high - low) < 3 and spread < abs(shift):
                    places[count], sizes[count], count = t, shift, count + 1
                    _lower(smooth, t, shift)
                    break
        if count == before:
            break
    return count


@kernel
def _less_pixel_means(
    value: np.ndarray, slot: np.ndarray, count: int, rest: np.ndarray, weight: np.ndarray
) -> None:
    """A sample's weight is 1, or less in a pixel whose rough sky scatters more than the others."""
    means, hits, variance = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(value.size):
        means[np.uintp(slot[k])] += value[k]
        hits[np.uintp(slot[k])] += 1
    for p in range(count):
        means[p] /= hits[p]
    for k in range(value.size):
        rest[k] = value[k] - means[np.uintp(slot[k])]
        variance[np.uintp(slot[k])] += rest[k] ** 2
    probes, used = np.empty(PROBES // 4), 0
    for p in range(count):
        variance[p] /= max(hits[p] - 1, 1)
    for probe in range(probes.size):
        probes[used] = variance[slot[probe_at(probe, probes.size, slot.size)]]
        used += probes[used] > 0
    usual = 2 * median(probes[:used])
    for p in range(count):
        variance[p] = usual / variance[p] if variance[p] > usual > 0 else 1.0
    for k in range(value.size):
        weight[k] = variance[np.uintp(slot[k])]


@kernel
def _score_steps(rest: np.ndarray, weight: np.ndarray, scores: np.ndarray) -> None:
    """How far the window after each place differs from that before, scaled to a sample's noise."""
    size, total, count = rest.size, 0.0, 0.0
    # The running sums go on past both ends, so that the last loop has no special case.
    totals, counts = np.zeros(size + 2 * _WINDOW), np.zeros(size + 2 * _WINDOW)
    for k in range(size):
        total, count = total + weight[k] * rest[k], count + weight[k]
        totals[k + _WINDOW + 1], counts[k + _WINDOW + 1] = total, count
    totals[size + _WINDOW :], counts[size + _WINDOW :] = total, count
    for t in range(size):
        here, last = t + _WINDOW, t + 2 * _WINDOW
        early, late = counts[here] - counts[t], counts[last] - counts[here]
        change = (totals[last] - totals[here]) * early - (totals[here] - totals[t]) * late
        score = abs(change) / np.sqrt(early * late * (early + late))
        scores[t] = score if min(early, late) > 1e-3 else 0.0
    scores[:_LEAST_WINDOW], scores[size - _LEAST_WINDOW + 1 :] = 0, 0


@borrowing
def _mean_and_variance(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The weighted mean, and its variance."""
    count = total = squares = 0.0
    for k in range(values.size):
        count, total = count + weight[k], total + weight[k] * values[k]
        squares += weight[k] * values[k] ** 2
    return total / count, (squares - total * total / count) / ((values.size - 1) * count)


@kernel
def may_jump(samples: Samples, sums: np.ndarray, gain: float) -> bool:
    """A screen for `_faint`, on a few groups of samples. `sums` are those of `binning`."""
    slot, signal, flag, located, has_dipole = samples
    groups, count = min(_GROUPS * (1 + slot.size // 65536), slot.size // _GROUP), 0
    means, stride = np.empty(groups), (slot.size - _GROUP) / max(groups - 1, 1)
    for group in range(groups):
        first, total, used = np.uintp(group * stride), 0.0, 0
        for i in range(first, first + np.uintp(_GROUP)):
            if usable(slot[i], flag[i], signal[i]):
                k = np.uintp(slot[i])
                own, pixel = signal[i], sums[k, 1]
                if has_dipole:
                    own -= gain * (np.float64(located.solar[i]) + located.moving[i])
                    pixel -= gain * (sums[k, 4] + sums[k, 5])
                total, used = total + own - pixel / sums[k, 0], used + 1
        means[count] = total / used
        count += used > 0
    if count < 8:
        return False
    largest = 1.4 * max(abs(means[1] - means[0]), abs(means[count - 1] - means[count - 2]))
    total, count = 0.0, count - 3
    for g in range(count):
        means[g] = step = abs(means[g + 3] + means[g + 2] - means[g + 1] - means[g])
        total, largest = total + step, max(largest, step)
    kept, rest = 0, 0.0
    for step in means[:count]:
        calm = step < 3.5 * total / count
        kept, rest = kept + calm, rest + calm * step
    return largest > _SCREENED * 1.25 * rest / kept


@kernel
def measure_ends(samples: Samples, row: np.record) -> None:
    """What a join needs to find a jump between two parts of a ring: see `RING_ROW`."""
    slot, signal, flag, _, _ = samples
    recent = np.empty(_ACROSS + 1)
    for end in range(2):
        count, visits, reach, pixel, a, b = 0, 0, 0.0, -1, 0.0, 0.0
        for k in range(slot.size):
            i = slot.size - 1 - k if end else k
            if _seen_enough(visits, count) or (k > 2 * _ACROSS and count <= GUARD + 1):
                break
            if usable(slot[i], flag[i], signal[i]):
                visits += slot[i] != pixel
                count += 1
                level = recent[count % recent.size] = middle(a, b, signal[i])
                pixel, a, b = slot[i], b, signal[i]
                if count == GUARD + 2:
                    row.end_level[end] = level
                    recent.fill(level)
                elif count > GUARD + 2:
                    reach = max(reach, abs(level - recent[(count + 1) % recent.size]))
        row.end_reach[end] = reach if _seen_enough(visits, count) else np.inf


@inlined
def _seen_enough(visits: int, samples: int) -> bool:
    return visits > _NEAR_VISITS and samples > 2 * _NEAR_SAMPLES
