"""Finding spikes: samples far from what the rest of their ring saw in the same pixel.

Only the rings that `binning` finds uneven come here. All values are less the dipole.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.samples import GOLDEN, Samples, median, probe_at, quantile, usable

# In units of the ring's scatter: a spike; a witness; a glitch's tail; and a source so faint that
# noise hides its wings, or even the samples next to it.
_SPIKE, _WITNESS, _TAIL, _FAINT, _UNWITNESSED = 7.0, 3.5, 4.0, 50.0, 20.0
# The shares of a sample's excess that a strong and a weak witness show, and a peak's flank.
_STRONG, _WEAK, _PEAK = 1 / 3, 0.02, 0.2
# In units of the ring's range. No sky is so bright; a dipole makes that range a known one.
_FILL, _ABSURD, _ABSURD_WITHOUT_DIPOLE = 1e3, 1e5, 1e7
_PROBES = 512
# A pixel with so few samples, or turns, cannot show by itself that its sky is flat.
_FEW, _FEW_TURNS = 6, 2.5
_NEAREST_TURNS = 32


class _Ring(NamedTuple):
    """The sound samples of slot k are members[bounds[k]:bounds[k + 1]], in time order.

    value: by sample; NaN if it is not sound.
    visit: by sample, the first of the run of samples in its pixel. `visit_end` is past the last.
    centre, spread: by slot, the median and the median distance from it; NaN until needed.
    """

    slot: np.ndarray
    value: np.ndarray
    members: np.ndarray
    bounds: np.ndarray
    visit: np.ndarray
    visit_end: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    scratch: np.ndarray


@kernel
def mark_spikes(samples: Samples, slot_count: int, row: np.record, spike: np.ndarray) -> None:
    """Set `spike` at the ring's spikes."""
    ring = _by_pixel(samples, slot_count)
    if not ring.members.size:
        return
    if samples.has_dipole:
        _remove_dipole(ring, samples.located.solar, samples.located.moving)
    contrast = _typical_contrast(ring)
    step = row.spin_rate * row.sample_interval
    repeats = row.wander < step < 0.5
    scale = max(_scatter(ring, samples.signal), 0 if repeats else _drift(ring), 1e-3 * contrast)
    excess, count = np.zeros(ring.value.size), 0
    for k in range(slot_count):
        if scale > 0 and _range_of(ring, k) > _SPIKE * scale:
            count += _find_outliers(ring, k, samples, scale, contrast, excess)
    for i in range(excess.size if count else 0):
        if not excess[i] or _is_sky(ring, i, excess[i], scale, repeats, count / excess.size):
            continue
        k, period = ring.slot[i], 2 * np.pi / step
        if repeats and _seen_at_its_phase(ring, i, excess[i], scale, period):
            continue
        few = ring.bounds[k + 1] - ring.bounds[k] <= _FEW or ring.value.size < _FEW_TURNS * period
        rough = ring.spread[k] > 2 * scale
        if not ((few or rough) and _follows_the_sky(ring.value, i, excess[i], period, repeats)):
            spike[i] = True
            for direction in (-1, 1):
                _mark_tail(ring, i, direction, excess[i], scale, repeats, spike)


@kernel
def mark_fill_values(samples: Samples, spike: np.ndarray) -> None:
    """Set `spike` where the signal stands for missing data."""
    slot, signal, flag, _, has_dipole = samples
    value, varying, count = np.empty(signal.size), np.empty(signal.size), 0
    for i in range(signal.size):
        value[i] = signal[i] if usable(slot[i], flag[i], signal[i]) else np.nan
        varying[count] = value[i]
        count += abs(value[i] - signal[max(i - 1, 0)]) > 0
    if count < 16:
        return
    probes = min(count, _PROBES)
    for k in range(probes):
        varying[k] = varying[probe_at(k, probes, count)]
    low, high = quantile(varying[:probes], 0.1), quantile(varying[:probes], 0.9)
    absurd, fill = (_ABSURD if has_dipole else _ABSURD_WITHOUT_DIPOLE) * (high - low), np.nan
    for _ in range(2):  # The second time, for the samples before the run that gave `fill` away.
        crossed, far = 0, False
        for i in range(value.size if high > low else 0):
            distance = abs(value[i] - low)
            if distance > _FILL * (high - low):
                same = i > 0 and signal[i] == signal[i - 1]
                crossed, far = (crossed + (slot[i] != slot[i - 1]) if same else 0), True
                fill = signal[i] if crossed > 1 else fill
                if distance > absurd or signal[i] == fill:
                    spike[i], value[i] = True, np.nan
        if not far:
            break


@kernel
def _by_pixel(samples: Samples, slot_count: int) -> _Ring:
    slot, size, value = samples.slot.astype(np.int64), samples.slot.size, samples.signal.copy()
    visit, visit_end = np.empty(size, np.int64), np.empty(size, np.int64)
    ends, start, end = np.zeros(slot_count + 2, np.int32), 0, size
    for i in range(size):
        start = start if slot[i] == slot[max(i - 1, 0)] else i
        visit[i] = start
        value[i] = value[i] if usable(slot[i], samples.flag[i], value[i]) else np.nan
        ends[max(slot[i], 0) + 2] += not np.isnan(value[i])
    for i in range(size - 1, -1, -1):
        visit_end[i] = end
        end = i if visit[i] == i else end
    for k in range(2, ends.size):
        ends[k] += ends[k - 1]
    members = np.empty(ends[-1], np.int64)
    for i in range(size):
        if not np.isnan(value[i]):
            members[ends[slot[i] + 1]] = i
            ends[slot[i] + 1] += 1
    centre, spread = np.full(slot_count, np.nan), np.full(slot_count, np.nan)
    scratch = np.empty(max(size, _PROBES))
    return _Ring(slot, value, members, ends[:-1], visit, visit_end, centre, spread, scratch)


@inlined
def _pair(ring: _Ring, probe: int) -> tuple[int, int]:
    """Two samples of one pixel, or the same one twice."""
    place = probe_at(probe, _PROBES, ring.members.size)
    k = ring.slot[ring.members[place]]
    first, count = ring.bounds[k], ring.bounds[k + 1] - ring.bounds[k]
    onward = 1 + int((count - 1) * (probe * GOLDEN % 1))
    return ring.members[place], ring.members[first + (place - first + onward) % count]


@kernel
def _remove_dipole(ring: _Ring, solar: np.ndarray, moving: np.ndarray) -> None:
    """Its gain is the median slope within pixels, of the pairs that differ most in the dipole."""
    value, slopes, steps, least = ring.value, ring.scratch, np.empty(_PROBES), 0.0
    for _ in range(2):
        count = 0
        for probe in range(_PROBES):
            i, j = _pair(ring, probe)
            step = (solar[i] - solar[j]) + (moving[i] - moving[j])
            if abs(step) > least and value[i] != value[j]:
                slopes[count], steps[count] = (value[i] - value[j]) / step, abs(step)
                count += 1
        least = 0.999 * median(steps[:count])
    gain = median(slopes[:count])
    for i in range(value.size):
        value[i] -= gain * (np.float64(solar[i]) + moving[i])


@kernel
def _scatter(ring: _Ring, signal: np.ndarray) -> float:
    """The deviation of a sample within its pixel: that of the louder part of an uneven ring."""
    differences, count = ring.scratch, 0
    for probe in range(_PROBES):
        i, j = _pair(ring, probe)
        differences[count] = abs(ring.value[i] - ring.value[j])
        count += signal[i] != signal[j]
    if count < _PROBES // 32:
        return 0.0
    # The divisors are these quantiles for Gaussian noise.
    upper, lower = quantile(differences[:count], 0.8), quantile(differences[:count], 0.25)
    return min(upper / 1.812, 4 * lower / 0.451)


@kernel
def _drift(ring: _Ring) -> float:
    """The deviation between a pixel's first and last visit, which 1/f noise makes the larger."""
    differences, count, slots = ring.scratch, 0, ring.bounds.size - 1
    for k in range(0, slots, 1 + slots // (8 * _PROBES)):
        if ring.bounds[k] < ring.bounds[k + 1]:
            i, j = ring.members[ring.bounds[k]], ring.members[ring.bounds[k + 1] - 1]
            # The same end of both visits, or else the sky's gradient would count.
            differences[count] = abs(ring.value[i] - ring.value[ring.visit[j]])
            count += ring.visit[i] != ring.visit[j] and not np.isnan(differences[count])
    return median(differences[:count]) / 0.954


@kernel
def _typical_contrast(ring: _Ring) -> float:
    """The median step from one pixel to the next."""
    steps, count, value = ring.scratch, 0, ring.value
    for probe in range(_PROBES):
        i = ring.visit[probe_at(probe, _PROBES, value.size)]
        steps[count] = abs(value[i] - value[max(i - 1, 0)])
        count += i > 0 and not np.isnan(steps[count])
    return median(steps[:count])


@inlined
def _range_of(ring: _Ring, k: int) -> float:
    low, high = np.inf, -np.inf
    for i in ring.members[ring.bounds[k] : ring.bounds[k + 1]]:
        low, high = min(low, ring.value[i]), max(high, ring.value[i])
    return high - low


@kernel
def _summary(ring: _Ring, k: int, first: int, last: int) -> tuple[float, float, int]:
    """The median, the median distance from it, and the count, of slot k less samples first:last."""
    values, count = ring.scratch, 0
    for i in ring.members[ring.bounds[k] : ring.bounds[k + 1]]:
        values[count] = ring.value[i]
        count += not first <= i < last
    centre = median(values[:count])
    for j in range(count):
        values[j] = abs(values[j] - centre)
    return centre, median(values[:count]), count


@kernel
def _residual(ring: _Ring, i: int) -> float:
    """A sample less its pixel's median; NaN if there is no such sample."""
    if not 0 <= i < ring.value.size or np.isnan(ring.value[i]):
        return np.nan
    k = ring.slot[i]
    if np.isnan(ring.centre[k]):
        ring.centre[k], spread, count = _summary(ring, k, i, i)
        ring.spread[k] = spread if count > 3 else 0.0
    return ring.value[i] - ring.centre[k]


@kernel
def _other_visits(ring: _Ring, i: int) -> tuple[float, float, int]:
    """`_summary` of the other visits to a sample's pixel."""
    k = ring.slot[i]
    if ring.bounds[k + 1] - ring.bounds[k] > 16 + 8 * (ring.visit_end[i] - ring.visit[i]):
        return ring.value[i] - _residual(ring, i), ring.spread[k], 16  # One visit changes little.
    return _summary(ring, k, ring.visit[i], ring.visit_end[i])


@kernel
def _find_outliers(
    ring: _Ring, k: int, samples: Samples, scale: float, contrast: float, excess: np.ndarray
) -> int:
    """Note the excess of those of slot k that neither noise nor the sky around them explains."""
    members, count = ring.members[ring.bounds[k] : ring.bounds[k + 1]], 0
    cos, sin = samples.located.cos, samples.located.sin
    for i in members:
        if members.size > 4 and abs(_residual(ring, i)) < _SPIKE / 2 * scale:
            continue
        centre, spread, others = _other_visits(ring, i)
        if not others:
            centre, spread, others = _summary(ring, k, i, i + 1)
        own, slope = ring.value[i] - centre, 0.0
        for beside in (ring.visit[i] - 1, ring.visit_end[i]):
            if not np.isnan(_residual(ring, beside)):
                slope = max(slope, abs(ring.centre[ring.slot[beside]] - centre))
                spread = max(spread, ring.spread[ring.slot[beside]])
        if abs(own) <= _SPIKE * max(scale, spread):
            continue
        turned = 0.0
        for j in (members[0], members[members.size // 2], members[-1]):
            turned = max(turned, abs(cos[i] - cos[j]) + abs(sin[i] - sin[j]))
        # Behind a plate, the samples before it show how far Q and U swing the signal.
        swing = max(slope, contrast)
        for j in range(max(i - 3, 1), i):
            step = abs(ring.value[j] - ring.value[j - 1])
            swing = step if step > swing else swing
        # The sky may vary inside a pixel as it does between pixels, unless many samples deny it.
        gradient = slope * max(1.5 / others**1.5, 0.1)
        if abs(own) > gradient + turned * swing:
            excess[i], count = own, count + 1
    return count


@kernel
def _is_sky(ring: _Ring, i: int, excess: float, scale: float, repeats: bool, rate: float) -> bool:
    """Whether other samples show the excess too. `rate` is the ring's share of outliers."""
    k, start, length = ring.slot[i], ring.visit[i], ring.visit_end[i] - ring.visit[i]
    faintest = min(_STRONG, max(_WEAK, _WITNESS * scale / abs(excess)))
    visits, strong, weak, asked, previous = 0, 0, 0, 0, -1
    for j in ring.members[ring.bounds[k] : ring.bounds[k + 1]]:
        if ring.visit[j] in (start, previous):
            continue
        # The samples at the same place along the other visit.
        previous, its_length = ring.visit[j], ring.visit_end[j] - ring.visit[j]
        place = previous + (i - start) + (its_length - length) // 2
        reach, shown = 2 + abs(its_length - length), 0.0
        for w in range(max(place - reach, previous - 1), min(place + reach, ring.visit_end[j]) + 1):
            share, asked = _residual(ring, w) / excess, asked + 1
            shown = share if share > shown and w != i else shown
        visits, strong, weak = visits + 1, strong + (shown > _STRONG), weak + (shown > faintest)
    # Two glitches can meet by chance, so a bright excess needs two witnesses if it can have them.
    needed = 1 if visits < 3 or abs(excess) < _FAINT * scale else 2
    if strong >= needed + int(3 * rate * asked) or weak >= max(needed, (visits + 1) // 2):
        return True
    if repeats and visits:
        return False
    # No other turn took this path, and a beam would have spread a source over the next samples.
    if abs(excess) < _UNWITNESSED * scale or _prominence(ring.value, i) / excess < 2 * _STRONG:
        return True
    if _residual(ring, i - 1) / excess > faintest or _residual(ring, i + 1) / excess > faintest:
        return True
    # Those may lie alone in their pixels, so look at the shape too.
    if not 1 < i < ring.value.size - 2:
        return False
    before, after = ring.value[i - 1] - ring.value[i - 2], ring.value[i + 1] - ring.value[i + 2]
    return min(before / excess, after / excess) > 0 and (before + after) / excess > _PEAK


@kernel
def _seen_at_its_phase(ring: _Ring, i: int, excess: float, scale: float, period: float) -> bool:
    """Whether two of the few samples nearest in phase, on other turns, show the excess too."""
    faintest = min(_STRONG, max(_WEAK, _WITNESS * scale / abs(excess)))
    reach, strong, weak = min(int(ring.value.size / period) + 1, _NEAREST_TURNS), 0, 0
    for turns in range(-reach, reach + 1):
        j = i + int(np.rint(turns * period))
        if turns and abs(j - i - turns * period) < 2.5 / reach:
            share = _residual(ring, j) / excess
            strong, weak = strong + (share > _STRONG), weak + (share > faintest)
    return strong > 0 and weak > 1


@inlined
def _prominence(value: np.ndarray, i: int) -> float:
    return value[i] - (value[i - 1] + value[i + 1]) / 2 if 0 < i < value.size - 1 else np.nan


@kernel
def _follows_the_sky(
    value: np.ndarray, i: int, excess: float, period: float, repeats: bool
) -> bool:
    """Whether a sample lies on a slope, or on a peak that other turns see, in whatever pixel."""
    before, after = value[max(i - 1, 0)], value[min(i + 1, value.size - 1)]
    if (before - value[i]) * excess > 0 or (after - value[i]) * excess > 0:
        return True
    # The nearest sample of another turn on either side of it.
    behind, ahead, earlier, later = -0.5, 0.5, 0, 0
    for turns in range(-_NEAREST_TURNS, _NEAREST_TURNS + 1 if repeats else -_NEAREST_TURNS):
        j = i + int(np.rint(turns * period))
        offset = j - i - turns * period
        if turns and 0 < j < value.size - 1 and not np.isnan(_prominence(value, j)):
            behind, earlier = (offset, j) if behind <= offset < 0 else (behind, earlier)
            ahead, later = (offset, j) if 0 <= offset <= ahead else (ahead, later)
    own = _prominence(value, i)
    return _prominence(value, earlier) / own > _PEAK or _prominence(value, later) / own > _PEAK


@kernel
def _mark_tail(
    ring: _Ring,
    start: int,
    direction: int,
    excess: float,
    scale: float,
    repeats: bool,
    spike: np.ndarray,
) -> None:
    """Follow a glitch for as long as it stands out."""
    base = ring.value[start] - excess
    for i in range(start + direction, spike.size if direction > 0 else -1, direction):
        if spike[i] or np.isnan(ring.value[i]):
            return
        centre, spread, others = _other_visits(ring, i)
        own = ring.value[i] - (centre if others else base)
        least = _TAIL * max(scale, spread) if others else max(_STRONG * abs(excess), _FAINT * scale)
        # Visits from other directions differ in Q and U, so there a faint tail may be sky.
        if own * np.sign(excess) < max(least, 0 if repeats else _PEAK * abs(excess)):
            return
        spike[i], base, excess = True, ring.value[i] - own, own
