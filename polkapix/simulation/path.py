"""A smooth field along the scan, from far fewer points than the scan has samples.

A ring that repeats its circle sees a Fourier series in the phases of spin and nutation. Any other
path is interpolated between some of its samples. Whichever needs the fewest points is used.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from polkapix.kernels.compiled import kernel
from polkapix.simulation.continuous import SPLINE
from polkapix.simulation.scan import Circle, Turning, circle_vectors
from polkapix.sphere.pointing import BLOCK
from polkapix.sphere.trig import polynomial, sin_cos

# From lines of sight and scan directions, (6, n), and times, to any number of values, (k, n).
Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Each method errs by about this share of the highest multipole, and by far less of the others.
_TOLERANCE = 2e-4
_NEIGHBOURS, _RADIANS_A_POINT, _KNOTS_A_POINT = 8, 0.8, 3


def along_path(field: Field, lmax: int, circle: Circle, samples: int) -> np.ndarray:
    """(k, samples), of a field that has no multipole above `lmax` and hardly changes in a ring."""
    circle, highest = circle.without_plate(), lmax + 2
    turning = (circle.spin, circle.precession, circle.longitude)
    speed = sum(abs(step) for _, step in turning) + circle.nutation_size * circle.nutation[1]
    stride = max(int(_RADIANS_A_POINT / (highest * speed)), 1)
    nods = _nutation_harmonics(highest * circle.nutation_size)
    if not circle.precession[1] and (2 * highest + 1) * (2 * nods + 1) < samples / stride:
        return _from_series(field, circle, samples, highest, nods)
    if stride == 1:
        return _at_samples(field, circle, samples)
    return _interpolated(field, circle, samples, stride)


def _at_samples(field: Field, circle: Circle, samples: int) -> np.ndarray:
    time = circle.start + circle.interval * np.arange(samples)
    return field(circle_vectors(circle, samples), time)


def _interpolated(field: Field, circle: Circle, samples: int, stride: int) -> np.ndarray:
    """By Lagrange's polynomials."""
    nodes = np.arange(_NEIGHBOURS) - (_NEIGHBOURS // 2 - 1)
    between = np.vander(np.arange(stride) / stride, _NEIGHBOURS)
    weights = between @ np.linalg.inv(np.vander(nodes))
    sparse = circle.from_sample(int(nodes[0]) * stride).every(stride)
    values = _at_samples(field, sparse, -(-samples // stride) + _NEIGHBOURS - 1)
    dense = sliding_window_view(values, _NEIGHBOURS, axis=1) @ weights.T
    return dense.reshape(len(values), -1)[:, :samples]


def _nutation_harmonics(phase: float) -> int:
    """That a wave needs, whose phase the nutation swings so far: Bessel's functions bound them."""
    count = 0
    while (phase / 2) ** (count + 1) / math.factorial(count + 1) > _TOLERANCE:
        count += 1
    return count


def _from_series(field: Field, circle: Circle, samples: int, highest: int, nods: int) -> np.ndarray:
    from scipy.fft import next_fast_len

    points, tilts = next_fast_len(2 * highest + 1, True), 2 * nods + 1
    spin, middle = (circle.spin[0], 2 * np.pi / points), circle.from_sample(samples // 2).start
    turns = (
        circle._replace(spin=spin, nutation=(2 * np.pi * k / tilts, 0.0)) for k in range(tilts)
    )
    vectors = np.concatenate([circle_vectors(turn, points) for turn in turns], axis=1)
    table = field(vectors, np.full(tilts * points, middle)).reshape(-1, tilts, points)
    seen = np.empty((len(table), samples))
    for (mean, *waves), out in zip(np.fft.rfft(table, axis=1, norm="forward"), seen, strict=True):
        out[:] = _periodic(mean.real, circle.spin[1], samples)
        for k, wave in enumerate(waves, 1):
            cos, sin = (_periodic(part, circle.spin[1], samples) for part in (wave.real, wave.imag))
            add_modulated(circle.nutation, k, 2 * cos, -2 * sin, out)
    return seen


def _periodic(turn: np.ndarray, step: float, samples: int) -> np.ndarray:
    """The Fourier series through one turn's values, at multiples of a step in its phase."""
    series, knots = np.fft.rfft(turn, norm="forward"), _KNOTS_A_POINT * turn.size
    series /= np.sinc(np.arange(series.size) / knots) ** len(SPLINE)
    spline, out = np.fft.irfft(series, knots, norm="forward"), np.empty(samples)
    _read_spline(np.concatenate([spline[-2:], spline, spline[:4]]), step / (2 * np.pi), out)
    return out


@kernel
def _read_spline(padded: np.ndarray, turns_a_sample: float, out: np.ndarray) -> None:
    knots, knot, weights = padded.size - 6, np.empty(BLOCK, np.int32), np.empty((7, BLOCK))
    for first in range(0, out.size, BLOCK):
        for i in range(BLOCK):
            turns = (first + i) * turns_a_sample
            place = (turns - np.floor(turns)) * knots
            knot[i], weights[6, i] = np.int32(place), place - np.floor(place)
        for k in range(6):
            tap = SPLINE[k]
            for i in range(BLOCK):
                weights[k, i] = polynomial(weights[6, i], tap)
        for i in range(min(BLOCK, out.size - first)):
            total = 0.0
            for k in range(6):
                total += weights[k, i] * padded[np.uintp(knot[i] + k)]
            out[np.uintp(first + i)] = total


@kernel
def add_modulated(
    angle: Turning, harmonic: int, cos: np.ndarray, sin: np.ndarray, out: np.ndarray
) -> None:
    """Add `cos` and `sin`, times the cosine and the sine of that multiple of the angle."""
    for first in range(0, out.size, BLOCK):
        phase = (angle[0] + first * angle[1]) % (2 * np.pi)
        for i in range(min(BLOCK, out.size - first)):
            sine, cosine = sin_cos(harmonic * (phase + i * angle[1]))
            j = np.uintp(first + i)
            out[j] += cos[j] * cosine + sin[j] * sine
