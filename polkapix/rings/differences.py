"""Differences of a ring's samples that hold no sky, squared and summed while the ring is binned.

They are steps in time, differenced between turns, or else windows of four samples. `noise` knows
which frequencies each of them holds, and makes σ and the spectrum from them.
"""

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.rings.rings import ACROSS_PIXELS, LAGS, LEVELLED, WIDEST_CIRCLE_RAD
from polkapix.rings.samples import Samples, median, probe_at, usable

# Turns are compared in stretches of so many samples, spread over the ring.
_STRETCH = 32
_LEAST_STRETCHES, _MOST_STRETCHES, _SAMPLES_A_STRETCH = 10, 48, 1024
# For the differences that fewer places of a ring allow.
_LEAST_IF_RARE = 16
_MOST_TURNS_APART = 16
_LEAST_PAIRS = 48
_PIECES = 4
# Four samples are the fewest with a combination that is free of I, Q and U.
_VISITS = 4
# So many more free it of a smooth sky's slope and curvature.
_LEVELLING = 2
_MOST_WINDOWS, _WINDOW_LAGS = 2048, 4
# In rad of 2ψ: beyond this, two samples of a pixel see different skies.
_TURNING = 0.2
_ANGLE_PROBES = 5
# Angles that spread less than this are steady.
_STEADY = 1e-4
# A squared difference this far above the mean is a source or a glitch.
_OUTLYING = 20


@kernel
def measure_scatter(
    samples: Samples, slot_count: int, gain: float, every_lag: bool, smooth: bool, row: np.record
) -> None:
    """Fill the row's `scatter`, by the first kind of difference of which the ring has enough.

    `gain` is a rough one, since the differences leave little of the dipole.
    smooth: whether the sky has a slope inside its pixels.
    """
    size, repeats = samples.slot.size, row.wander <= WIDEST_CIRCLE_RAD
    stretches = min(max(size // _SAMPLES_A_STRETCH, _LEAST_STRETCHES), _MOST_STRETCHES)
    turning = _by_turns(samples, stretches, gain, len(LAGS) if every_lag else 1, row)
    if row.scatter_count[0] >= _LEAST_PAIRS:
        return
    if turning or not repeats:
        stretches = max(stretches, _LEAST_IF_RARE)
    windows = min(_MOST_WINDOWS if every_lag else _STRETCH * stretches, size // _VISITS)
    lags, enough = _WINDOW_LAGS if every_lag else 1, min(_LEAST_PAIRS, 1 + size // 64)
    fewest = enough // 4 if repeats else enough
    if turning and repeats:
        _by_retracing(samples, slot_count, stretches, _VISITS, row)
    if not repeats or (turning and row.scatter_count[0] < enough):
        _by_windows(samples, windows, True, smooth, gain, lags, row)
        if repeats and row.scatter_count[0] < fewest:
            _by_retracing(samples, slot_count, stretches, _VISITS, row)
    # Two visits keep the Q and U of a turning angle, so there they are a last resort.
    if row.scatter_count[0] < (fewest if turning else enough if row.by_windows else size):
        _by_retracing(samples, slot_count, stretches, 2, row)
    # With no pixel seen often enough, the beam must have smoothed the sky instead.
    if row.scatter_count[0] < fewest:
        _by_windows(samples, windows, False, smooth, gain, 1, row)
        row.by_windows = row.by_windows & LEVELLED | ACROSS_PIXELS


@borrowing
def _clear(row: np.record, by_windows: bool) -> None:
    row.by_windows = by_windows
    for lag in range(len(LAGS)):
        row.scatter[lag], row.scatter_count[lag] = 0, 0


@kernel
def _by_turns(samples: Samples, stretches: int, gain: float, lags: int, row: np.record) -> bool:
    """Steps in the difference between turns. Returns whether the angle changes between those."""
    _clear(row, False)
    period = 2 * np.pi / (row.spin_rate * row.sample_interval)
    # The room for the longest lag is kept either way, so that the first lag's sums are the same.
    room = samples.slot.size - _STRETCH - LAGS[-1]
    apart = _samples_apart(samples.slot[: max(room, 0)], period)
    turning = _angle_step(samples, apart or (int(period) if 1 < period < room else 1)) > _TURNING
    turns = _VISITS if turning else 3 if room - 2 * apart > apart // 2 else 2
    room -= (turns - 1) * apart
    if apart > 0 and room > 0:
        # Four turns agree in fewer pixels than three.
        wanted = 2 * max(stretches, _LEAST_IF_RARE) if turning else stretches
        stretches = min(wanted, 1 + room // _STRETCH)
        noise = np.empty((stretches, _STRETCH + LAGS[lags - 1]))
        squares = np.empty(stretches * _STRETCH)
        _between_turns(samples, room, apart, turns, gain, noise)
        for lag in range(lags):
            _squared_steps(noise, LAGS[lag], squares)
            row.scatter[lag], row.scatter_count[lag] = _trimmed_mean(squares)
    return turning


@kernel
def _angle_step(samples: Samples, apart: int) -> float:
    """How far 2ψ typically turns in so many samples, from 0 to π."""
    cos, sin, count = samples.located.cos, samples.located.sin, 0
    steps, room = np.empty(_ANGLE_PROBES), samples.slot.size - apart
    for probe in range(_ANGLE_PROBES if room > 0 else 0):
        i = probe_at(probe, _ANGLE_PROBES, room)
        steps[count] = cos[i] * cos[i + apart] + sin[i] * sin[i + apart]
        count += (samples.slot[i] >= 0) & (samples.slot[i + apart] >= 0) & (steps[count] < 2)
    return np.arccos(max(min(median(steps[:count]), 1.0), -1.0)) if count else 0.0


@kernel
def _samples_apart(slot: np.ndarray, period: float) -> int:
    """After how many samples the scan best retraces its pixels; 0 if it does not."""
    if not 4 < period < 0.7 * slot.size:
        return 0
    best, most = 0, _STRETCH // 4
    # The period may be a little off, so that a neighbouring count does better.
    for shift in (0, 1, -1, 2, -2):
        for turns in range(1, min(max(int(slot.size / period / 4), 1), _MOST_TURNS_APART) + 1):
            apart = int(turns * period + 0.5) + shift
            if slot.size < apart + 2 * _STRETCH:
                break
            matches = 0
            for quarter in range(4):
                first = (slot.size - apart - _STRETCH) * (2 * quarter + 1) // 8
                here, there = np.uintp(first), np.uintp(first + apart)
                for i in range(np.uintp(_STRETCH // 2)):
                    matches += (slot[here + i] == slot[there + i]) & (slot[here + i] >= 0)
            if matches > most:
                best, most = apart, matches
            if most > 1.5 * _STRETCH:
                return best
        if most > _STRETCH:
            break
    return best


@kernel
def _between_turns(
    samples: Samples, room: int, apart: int, turns: int, gain: float, noise: np.ndarray
) -> None:
    """Differences between turns with half a sample's variance; NaN where the pixels differ.

    Each row of `noise` is a stretch that starts in range(room). Turns sample a pixel at slightly
    different places, but a second difference, of three turns, is free of the sky's gradient.
    """
    slot, signal, flag, (_, _, _, solar, moving, _), has_dipole = samples
    stretches, length, flat = len(noise), np.uintp(noise.shape[1]), noise.reshape(-1)
    mix = np.empty((3, _VISITS))
    mix[0, 1], mix[0, 2] = (-((2 / 3) ** 0.5), 6**-0.5) if turns == 3 else (-(0.5**0.5), 0.0)
    for k in range(stretches):
        first = min(
            k * _STRETCH + probe_at(k, stretches, max(room - stretches * _STRETCH, 0)), room
        )
        if turns == _VISITS:
            _sky_free_mix(samples, _spaced(first, apart), mix)
        a, out = np.uintp(first), np.uintp(k) * length
        for i in range(length):
            flat[out + i] = 0.0 if (slot[a + i] >= 0) & (not flag[a + i]) else np.nan
        for turn in range(1, turns):
            b, share = np.uintp(first + turn * apart), mix[0, turn] * 0.5**0.5
            for i in range(length):
                same = (slot[a + i] == slot[b + i]) & (not flag[b + i])
                flat[out + i] += share * (signal[b + i] - signal[a + i]) if same else np.nan
            for i in range(length if has_dipole else np.uintp(0)):
                dipole = (solar[b + i] - solar[a + i]) + (moving[b + i] - moving[a + i])
                flat[out + i] -= gain * share * dipole


@inlined
def _spaced(first: int, apart: int) -> tuple[int, ...]:
    return first, first + apart, first + 2 * apart, first + 3 * apart


@kernel
def _sky_free_mix(samples: Samples, at: tuple[int, ...], mix: np.ndarray) -> None:
    """mix[0] gets the third difference less its parts along cos 2ψ and sin 2ψ, at a norm of 1."""
    cos, sin, norm = samples.located.cos, samples.located.sin, 0.0
    mix[0, 0], mix[0, 1], mix[0, 2], mix[0, 3], mean_cos, mean_sin = 1, -3, 3, -1, 0.0, 0.0
    for k in range(_VISITS):
        mean_cos += cos[at[k]] / _VISITS
        mean_sin += sin[at[k]] / _VISITS
    for k in range(_VISITS):
        mix[1, k], mix[2, k] = cos[at[k]] - mean_cos, sin[at[k]] - mean_sin
    _project_out(mix, 0, 1)
    _project_out(mix, 2, 1)
    _project_out(mix, 0, 2)
    for k in range(_VISITS):
        norm += mix[0, k] ** 2
    scale = 1 / np.sqrt(norm) if norm > _STEADY else np.nan
    for k in range(_VISITS):
        mix[0, k] *= scale


@borrowing
def _project_out(rows: np.ndarray, vector: int, direction: int) -> None:
    along = norm = 0.0
    for k in range(_VISITS):
        along, norm = along + rows[vector, k] * rows[direction, k], norm + rows[direction, k] ** 2
    for k in range(_VISITS if norm > _STEADY else 0):
        rows[vector, k] -= along / norm * rows[direction, k]


@inlined
def _squared_steps(noise: np.ndarray, lag: int, squares: np.ndarray) -> None:
    flat = noise.reshape(-1)
    for k in range(len(noise)):
        here, out = np.uintp(k * noise.shape[1]), np.uintp(k * _STRETCH)
        for i in range(np.uintp(_STRETCH)):
            square = (flat[here + i + np.uintp(lag)] - flat[here + i]) ** 2
            squares[out + i] = square if square < np.inf else 0.0


@kernel
def _trimmed_mean(squares: np.ndarray) -> tuple[float, int]:
    """The mean and count, less the outliers and the zeros, which stand for no measurement."""
    rows, lanes = squares.reshape(-1, LANES), np.empty((1, LANES))
    while True:
        sums, total, count, outliers = zero_like(rows), 0.0, 0, 0
        for k in range(len(rows)):
            sums = sums + load(rows, k)
        store(lanes, 0, sums)
        for k in range(LANES):
            total += lanes[0, k]
        for k in range(squares.size):
            count += squares[k] > 0
        mean = total / max(count, 1)
        for k in range(squares.size):
            outliers += squares[k] > _OUTLYING * mean
        if not outliers:
            return mean, count
        for k in range(squares.size):
            squares[k] = 0.0 if squares[k] > _OUTLYING * mean else squares[k]


@kernel
def _by_windows(
    samples: Samples,
    windows: int,
    in_pixel: bool,
    smooth: bool,
    gain: float,
    lags: int,
    row: np.record,
) -> None:
    """A window has four samples, each a lag after the last.

    Under a turning angle those keep the slope of a smooth sky, so there it has six.
    """
    slot, signal, flag, (_, _, _, solar, moving, _), has_dipole = samples
    squares, mix = np.empty(windows + -windows % LANES), np.empty((3, _VISITS))
    _clear(row, True)
    row.plate_step, shares = _angle_step(samples, 1), np.zeros(_VISITS + _LEVELLING)
    own = np.empty((1 + _LEVELLING, shares.size + 2))
    levelled = smooth and row.plate_step > _TURNING
    row.by_windows |= LEVELLED * levelled
    for lag in range(lags):
        apart, after = LAGS[lag], 0
        reach, squares[:] = (_VISITS - 1 + _LEVELLING * levelled) * apart + 1, 0
        for probe in range(windows):
            start, sound = max(probe_at(probe, windows, slot.size - reach), after), False
            # Where pixels hold few samples, a window fits at one of these places at most.
            for first in range(start, min(start + _VISITS, slot.size - reach + 1)):
                sound = True
                for i in range(first, first + reach, apart):
                    sound &= usable(slot[i], flag[i], signal[i])
                    sound &= (slot[i] == slot[first]) | (not in_pixel)
                if sound:
                    break
            if not sound:
                continue
            _window_shares(samples, first, apart, levelled, mix, own, shares)
            error, after = 0.0, first + reach
            for k in range(1, _VISITS + _LEVELLING * levelled):
                i = first + k * apart
                error += shares[k] * (signal[i] - signal[first])
                if has_dipole:
                    dipole = (solar[i] - solar[first]) + (moving[i] - moving[first])
                    error -= shares[k] * gain * dipole
            # Data with no noise have been measured too.
            squares[probe] = max(error**2, 1e-300) if error**2 < np.inf else 0.0
        row.scatter[lag], row.scatter_count[lag] = _trimmed_mean(squares)


@kernel
def _window_shares(
    samples: Samples,
    first: int,
    apart: int,
    levelled: bool,
    mix: np.ndarray,
    own: np.ndarray,
    shares: np.ndarray,
) -> None:
    """A `_sky_free_mix`; or three that overlap, in proportions that cancel a slope and a bend.

    A row of `own` gets one's shares, and then what it keeps of those two.
    """
    count, norm = 1 + _LEVELLING * levelled, 0.0
    for j in range(count):
        for k in range(own.shape[1]):
            own[j, k] = 0
        _sky_free_mix(samples, _spaced(first + j * apart, apart), mix)
        for k in range(_VISITS):
            own[j, j + k] = mix[0, k]
            own[j, -2] += (j + k) * mix[0, k]
            own[j, -1] += (j + k) ** 2 * mix[0, k]
    for k in range(shares.size):
        shares[k] = 0
    for j in range(count):
        a, b = (j + 1) % 3, (j + 2) % 3
        part = own[a, -2] * own[b, -1] - own[b, -2] * own[a, -1] if levelled else 1.0
        for k in range(shares.size):
            shares[k] += part * own[j, k]
    for k in range(shares.size):
        norm += shares[k] ** 2
    for k in range(shares.size):
        shares[k] /= np.sqrt(norm)


@kernel
def _by_retracing(
    samples: Samples, slot_count: int, stretches: int, visits: int, row: np.record
) -> None:
    """For turns that do not line up: steps between the same two pixels hold the same sky.

    Two of them cancel it, or four if the angle turns. The dipole's curvature is fitted.
    """
    slot, signal, flag, (_, _, _, solar, moving, _), has_dipole = samples
    share, count, ed, dd = stretches * _STRETCH // _PIECES, 0, 0.0, 0.0
    errors, dipoles = np.zeros(_PIECES * share), np.zeros(_PIECES * share)
    # By pixel, the latest steps into it.
    steps, mix = np.zeros((slot_count, _VISITS), np.int64), np.empty((3, _VISITS))
    for piece in range(_PIECES):
        most = count + share
        for i in range(max(slot.size * piece // _PIECES, 1), slot.size * (piece + 1) // _PIECES):
            if count == most:
                break
            own, before = slot[i], slot[i - 1]
            if not (usable(before, flag[i - 1], signal[i - 1]) and usable(own, flag[i], signal[i])):
                continue
            if visits == _VISITS and own == before:
                continue
            same = steps[own, 0] > 0 and slot[steps[own, 0] - 1] == before
            for k in range(visits - 1, 0, -1):
                steps[own, k] = steps[own, k - 1] * same
            steps[own, 0] = i
            if not steps[own, visits - 1]:
                continue
            at = i, steps[own, 1], steps[own, 2], steps[own, 3]
            if visits == _VISITS:
                _sky_free_mix(samples, at, mix)
                steps[own, 0] = 0
            else:
                mix[0, 0] = 3**-0.5 if at[1] == i - 1 else 0.5**0.5
                mix[0, 1] = -mix[0, 0]
            e = d = 0.0
            for k in range(visits):
                j, part = at[k], mix[0, k] * 0.5**0.5
                e += part * (signal[j] - signal[j - 1])
                if has_dipole:
                    d += part * ((solar[j] - solar[j - 1]) + (moving[j] - moving[j - 1]))
            if np.isfinite(e):
                errors[count], dipoles[count], count = e, d, count + 1
                ed, dd = ed + e * d, dd + d * d
    for k in range(count):
        errors[k] = max((errors[k] - (ed / dd if dd else 0.0) * dipoles[k]) ** 2, 1e-300)
    mean, count = _trimmed_mean(errors)
    # Steps between turns keep their longer lags.
    if row.by_windows:
        _clear(row, False)
    # The fit has used up one pair.
    free = max(count - (dd > 0), 0)
    row.scatter[0], row.scatter_count[0] = mean * count / max(free, 1), free
