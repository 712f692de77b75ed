"""White noise from a few successive samples, for a scan that does not retrace its steps."""

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.noise_sums import trimmed_mean
from polkapix.rings.samples import Samples, probe_at, usable

_WINDOW = 4
_PROBES, _LEAST_IN_PIXELS = 2048, 32
# `noise_sums` counts each difference as the sum of four samples.
_WEIGHT = 4.0
# Angles that spread less than this in a window are steady.
_STEADY = 1e-4


def window_response(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the share of each in the noise that these rings' windows measured."""
    counts, cycles = table["scatter_count"][:, 1:_WINDOW], (np.arange(200) + 0.5) / 400
    lagged = (table["scatter"][:, 1:_WINDOW] * counts).sum(axis=0) / counts.sum(axis=0).clip(1)
    share = 1 + 2 * np.cos(2 * np.pi * cycles[:, None] * np.arange(1, _WINDOW)) @ lagged
    intervals = table["sample_interval"][table["sample_interval"] > 0]
    return cycles / (np.median(intervals) if intervals.size else 1), share / cycles.size


@kernel
def measure_windows(samples: Samples, row: np.record) -> None:
    """Fill the row's noise sums and its `scatter`, from combinations that hold no I, Q or U.

    A window lies in one pixel. Where too few do, the beam must have smoothed the sky instead.
    The further places of `scatter` get what `window_response` needs.
    """
    errors, dipoles, lagged = np.zeros(_PROBES), np.zeros(_PROBES), np.zeros(_WINDOW)
    count = _windows(samples, True, errors, dipoles, lagged)
    if count < min(_LEAST_IN_PIXELS, samples.slot.size // 64):
        count = _windows(samples, False, errors, dipoles, lagged)
    squares, ed, dd = np.zeros(_PROBES), 0.0, 0.0
    for k in range(count):
        ed, dd = ed + errors[k] * dipoles[k], dd + dipoles[k] ** 2
    gain = ed / dd if dd else 0.0
    for k in range(count):
        squares[k] = (errors[k] - gain * dipoles[k]) ** 2 / _WEIGHT
    for lag in range(row.scatter.size):
        row.scatter[lag], row.scatter_count[lag] = 0, 0
    row.scatter[0], row.scatter_count[0] = trimmed_mean(squares)
    for lag in range(1, _WINDOW):
        row.scatter[lag], row.scatter_count[lag] = lagged[lag] / max(count, 1), count
    row.noise_weight = row.noise_signal = row.noise_cross = row.noise_dipole = 0
    for k in range(count):
        if squares[k] or not row.scatter[0]:
            row.noise_weight += _WEIGHT
            row.noise_signal += errors[k] ** 2
            row.noise_cross += errors[k] * dipoles[k]
            row.noise_dipole += dipoles[k] ** 2


@kernel
def _windows(
    samples: Samples, in_pixel: bool, errors: np.ndarray, dipoles: np.ndarray, lagged: np.ndarray
) -> int:
    """Each starts from the third difference, and loses its parts along cos 2ψ and sin 2ψ."""
    slot, signal, flag, located, has_dipole = samples
    probes, count, after = min(_PROBES, slot.size // _WINDOW), 0, 0
    mix, cos, sin = np.empty(_WINDOW), np.empty(_WINDOW), np.empty(_WINDOW)
    for lag in range(_WINDOW):
        lagged[lag] = 0
    for probe in range(probes):
        first = max(probe_at(probe, probes, slot.size - _WINDOW), after)
        sound = first + _WINDOW <= slot.size
        for i in range(first, first + _WINDOW * sound):
            sound &= usable(slot[i], flag[i], signal[i]) & (slot[i] == slot[first] or not in_pixel)
        if not sound:
            continue
        mix[0], mix[1], mix[2], mix[3], mean_cos, mean_sin = 1, -3, 3, -1, 0.0, 0.0
        for i in range(first, first + _WINDOW):
            mean_cos += located.cos[i] / _WINDOW
            mean_sin += located.sin[i] / _WINDOW
        for k in range(_WINDOW):
            cos[k], sin[k] = located.cos[first + k] - mean_cos, located.sin[first + k] - mean_sin
        _project_out(mix, cos)
        _project_out(sin, cos)
        _project_out(mix, sin)
        norm, error, dipole = 0.0, 0.0, 0.0
        for k in range(_WINDOW):
            i = first + k
            norm, error = norm + mix[k] ** 2, error + mix[k] * (signal[i] - signal[first])
            if has_dipole:
                dipole += mix[k] * (np.float64(located.solar[i]) + located.moving[i])
        if norm > _STEADY:
            scale = np.sqrt(_WEIGHT / norm)
            errors[count], dipoles[count] = error * scale, dipole * scale
            count, after = count + 1, first + _WINDOW
            for lag in range(1, _WINDOW):
                for k in range(lag, _WINDOW):
                    lagged[lag] += mix[k] * mix[k - lag] / norm
    return count


@inlined
def _project_out(vector: np.ndarray, direction: np.ndarray) -> None:
    along = norm = 0.0
    for k in range(_WINDOW):
        along, norm = along + vector[k] * direction[k], norm + direction[k] ** 2
    for k in range(_WINDOW if norm > _STEADY else 0):
        vector[k] -= along / norm * direction[k]
