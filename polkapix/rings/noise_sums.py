"""Kernels that measure a ring's noise, from differences that hold no sky."""

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.rings.rings import LAGS
from polkapix.rings.samples import Samples, probe_at, usable

_NOISE_PAIRS = 256
# Turns are compared in stretches of so many samples, spread over the ring.
_STRETCH = 32
_LEAST_STRETCHES, _MOST_STRETCHES, _SAMPLES_A_STRETCH = 10, 48, 1024
_MOST_TURNS_APART = 16
_LEAST_PAIRS = 48
_PIECES = 4
# A squared difference this far above the mean is a source or a glitch.
_OUTLYING = 20


@kernel
def noise_sums(samples: Samples, slot_count: int) -> tuple[float, float, float, float]:
    """Σ var(e)/σ², Σe², Σed and Σd² over a ring's first `_retraced` steps."""
    pairs, earlier = np.empty((_NOISE_PAIRS, 3)), np.zeros(slot_count, np.int64)
    weight, ee, ed, dd = 0.0, 0.0, 0.0, 0.0
    for k in range(_retraced(samples, 0, samples.slot.size, earlier, pairs)):
        e, d = pairs[k, 1], np.float32(pairs[k, 2])
        weight, ee, ed, dd = weight + pairs[k, 0], ee + e * e, ed + e * d, dd + float(d * d)
    return weight, ee, ed, dd


@kernel
def _retraced(
    samples: Samples, first: int, last: int, earlier: np.ndarray, pairs: np.ndarray
) -> int:
    """Fill rows of `pairs` with var(e)/σ², e and d, and return how many.

    A step from one sample to the next has lost the drifts. Two steps between the same two pixels
    hold the same sky, so their difference e is noise, and the curvature d of the dipole.
    """
    slot, signal, flag, located, has_dipole = samples
    solar, moving, count = located.solar, located.moving, 0
    for i in range(max(first, 1), last):
        if usable(slot[i], flag[i], signal[i]) & usable(slot[i - 1], flag[i - 1], signal[i - 1]):
            j, earlier[slot[i]] = earlier[slot[i]], i
            if j and slot[j - 1] == slot[i - 1]:
                pairs[count, 0], pairs[count, 2] = (6 if j == i - 1 else 4), 0
                pairs[count, 1] = signal[i] - signal[i - 1] - signal[j] + signal[j - 1]
                if has_dipole:
                    d = (solar[i] - solar[i - 1]) - (solar[j] - solar[j - 1])
                    d += (moving[i] - moving[i - 1]) - (moving[j] - moving[j - 1])
                    pairs[count, 2] = d
                count += 1
                if count == len(pairs):
                    break
    return count


@kernel
def measure_scatter(
    samples: Samples, slot_count: int, gain: float, every_lag: bool, row: np.record
) -> None:
    """Fill the row's `scatter` and `scatter_count`, from places all over the ring.

    `gain` is a rough one, since the differences leave little of the dipole.
    """
    size = samples.slot.size
    stretches = min(max(size // _SAMPLES_A_STRETCH, _LEAST_STRETCHES), _MOST_STRETCHES)
    period = 2 * np.pi / (row.spin_rate * row.sample_interval)
    lags = len(LAGS) if every_lag else 1
    # The room for the longest lag is kept either way, so that the first lag's sums are the same.
    room, length = size - _STRETCH - LAGS[-1], _STRETCH + LAGS[lags - 1]
    apart = _samples_apart(samples.slot[: max(room, 0)], period)
    if apart > 0:
        turns = 3 if room - 2 * apart > apart // 2 else 2
        room -= (turns - 1) * apart
        stretches = min(stretches, 1 + room // _STRETCH)
        noise, squares = np.empty((stretches, length)), np.empty(stretches * _STRETCH)
        _between_turns(samples, room, apart, turns, gain, noise)
        for lag in range(lags):
            _squared_steps(noise, LAGS[lag], squares)
            row.scatter[lag], row.scatter_count[lag] = trimmed_mean(squares)
    if row.scatter_count[0] < _LEAST_PAIRS:
        for lag in range(len(LAGS)):
            row.scatter[lag], row.scatter_count[lag] = 0, 0
        row.scatter[0], row.scatter_count[0] = _retraced_scatter(samples, slot_count, stretches)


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
    outer, middle = (12**-0.5, -(3**-0.5)) if turns == 3 else (0.5, -1.0)
    stretches, length, flat = len(noise), np.uintp(noise.shape[1]), noise.reshape(-1)
    for k in range(stretches):
        first = min(
            k * _STRETCH + probe_at(k, stretches, max(room - stretches * _STRETCH, 0)), room
        )
        a, b, c = np.uintp(first), np.uintp(first + apart), np.uintp(first + (turns - 1) * apart)
        out = np.uintp(k) * length
        for i in range(length):
            same = (slot[a + i] == slot[b + i]) & (slot[a + i] == slot[c + i]) & (slot[a + i] >= 0)
            sound = same & (not flag[a + i]) & (not flag[b + i]) & (not flag[c + i])
            y = signal[a + i]
            difference = middle * (signal[b + i] - y) + outer * (signal[c + i] - y)
            flat[out + i] = difference if sound else np.nan
        for i in range(length if has_dipole else np.uintp(0)):
            near = (solar[b + i] - solar[a + i]) + (moving[b + i] - moving[a + i])
            far = (solar[c + i] - solar[a + i]) + (moving[c + i] - moving[a + i])
            flat[out + i] -= gain * (middle * near + outer * far)


@inlined
def _squared_steps(noise: np.ndarray, lag: int, squares: np.ndarray) -> None:
    flat = noise.reshape(-1)
    for k in range(len(noise)):
        here, out = np.uintp(k * noise.shape[1]), np.uintp(k * _STRETCH)
        for i in range(np.uintp(_STRETCH)):
            square = (flat[here + i + np.uintp(lag)] - flat[here + i]) ** 2
            squares[out + i] = square if square < np.inf else 0.0


@kernel
def trimmed_mean(squares: np.ndarray) -> tuple[float, int]:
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
def _retraced_scatter(samples: Samples, slot_count: int, stretches: int) -> tuple[float, int]:
    """For a scan whose turns do not line up: `_retraced` steps from each piece of the ring."""
    size, share, count = samples.slot.size, stretches * _STRETCH // _PIECES, 0
    pairs, earlier = np.empty((_PIECES * share, 3)), np.zeros(slot_count, np.int64)
    for piece in range(_PIECES):
        first, last = size * piece // _PIECES, size * (piece + 1) // _PIECES
        count += _retraced(samples, first, last, earlier, pairs[count : count + share])
    squares, ed, dd = np.zeros(len(pairs)), 0.0, 0.0
    for k in range(count):
        ed, dd = ed + pairs[k, 1] * pairs[k, 2], dd + pairs[k, 2] ** 2
    gain = ed / dd if dd else 0.0
    for k in range(count):
        squares[k] = (pairs[k, 1] - gain * pairs[k, 2]) ** 2 / pairs[k, 0]
    mean, count = trimmed_mean(squares)
    # The fit has used up one pair.
    return (mean * count / max(count - 1, 1), max(count - 1, 0)) if dd else (mean, count)
