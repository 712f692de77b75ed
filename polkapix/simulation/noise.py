"""White and 1/f^α noise.

Above its white level, the spectrum ((f² + f_knee²)/(f² + f_min²))^(α/2) is a sum of Lorentzians
with positive weights. Each is a first-order recursive filter, whose whole memory is one number. So
we draw those numbers at the ends of all rings first, and then fill any ring between its two ends.
The noise is continuous through the mission, and yet no ring waits for another.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from polkapix.config.simulation import NoiseShape
from polkapix.kernels.compiled import kernel
from polkapix.simulation.random import draw, fill_normal, normal, stream_key

# The slow part is drawn at this many points per period of the knee frequency, and interpolated.
# What that loses is under 0.4% of the white level.
POINTS_PER_KNEE_PERIOD = 32
_FILTERS_PER_DECADE = 1.5


def spectrum(shape: NoiseShape, frequency: np.ndarray) -> np.ndarray:
    """In units of the white level."""
    if shape.is_white:
        return np.ones_like(frequency)
    squared = frequency**2
    return ((squared + shape.f_knee**2) / (squared + shape.f_min**2)) ** (shape.alpha / 2)


@cache
def lorentzians(shape: NoiseShape) -> tuple[np.ndarray, np.ndarray]:
    """Corners f_j and weights c_j for which 1 + Σ c_j / (f² + f_j²) is the spectrum."""
    low, high = shape.f_min, shape.f_knee
    if shape.alpha == 2:
        return np.array([low]), np.array([high**2 - low**2])
    from scipy.optimize import least_squares

    # Poles and zeros that alternate evenly in log f follow a power law; the fit mends its ends.
    count = int(np.ceil(_FILTERS_PER_DECADE * np.log10(high / low)))
    places = (np.arange(count) + 0.5 + np.array([[-0.25], [0.25]]) * shape.alpha) / count
    frequency = np.geomspace(low / 10, high * 30, 40 * count)
    target = np.log(spectrum(shape, frequency))

    def misfit(logarithms: np.ndarray) -> np.ndarray:
        poles, zeros = np.log(frequency**2 + np.exp(2 * logarithms).reshape(2, count, 1)).sum(1)
        return (zeros - poles - target) / shape.alpha

    fitted = least_squares(misfit, np.log(low * (high / low) ** places).ravel(), method="lm")
    poles, zeros = np.exp(2 * fitted.x).reshape(2, count)
    apart = poles - poles[:, None] + np.eye(count)
    weights = np.prod((zeros - poles[:, None]) / apart, axis=1)
    return np.sqrt(poles[weights > 0]), weights[weights > 0]


class Drift(NamedTuple):
    """One detector's correlated noise, for a white level of 1 per √Hz.

    rate, size: each filter's inverse correlation time and r.m.s.
    ends: (rings, 2, filters), the filters' values at each ring's start and stop.
    """

    key: int
    rate: np.ndarray
    size: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class DetectorNoise:
    """The noise of one detector in one realization. Ring i is numbers[i], over start[i]:stop[i]."""

    shape: NoiseShape
    white_key: int
    numbers: np.ndarray
    duration: np.ndarray
    drift: Drift | None

    @classmethod
    def draw(
        cls,
        shape: NoiseShape,
        labels: tuple[int | str, ...],
        numbers: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
    ) -> "DetectorNoise":
        drift = None
        if not shape.is_white:
            corners, weights = lorentzians(shape)
            rate, size = 2 * np.pi * corners, np.sqrt(np.pi * weights / corners)
            times = np.column_stack([start, stop])
            ends = _ends(stream_key("ends", *labels), numbers, times, rate, size)
            drift = Drift(stream_key("drift", *labels), rate, size, ends)
        return cls(shape, stream_key("white", *labels), numbers, stop - start, drift)

    def timeline(self, ring: int, samples: int) -> np.ndarray:
        """A ring's evenly spaced samples, for a white noise of 1 per sample."""
        number, duration = int(self.numbers[ring]), float(self.duration[ring])
        noise = normal(self.white_key, number, samples)
        if self.drift is not None:
            wanted = int(np.ceil(duration * self.shape.f_knee * POINTS_PER_KNEE_PERIOD))
            steps = samples if 2 * wanted > samples else wanted
            path = drift_path(self.drift, ring, number, duration, steps)
            _add_interpolated(path, np.sqrt(duration / samples), noise)
        return noise


@kernel
def _ends(
    key: int, numbers: np.ndarray, times: np.ndarray, rate: np.ndarray, size: np.ndarray
) -> np.ndarray:
    ends, kicks = np.empty((numbers.size, 2, rate.size)), np.empty(2 * rate.size)
    for r in range(numbers.size):
        fill_normal(key, numbers[r], kicks)
        for j in range(rate.size):
            gap = max(times[r, 0] - times[r - 1, 1], 0.0) if r else np.inf
            value = ends[r - 1, 1, j] if r else 0.0
            for side, wait in enumerate((gap, times[r, 1] - times[r, 0])):
                kick = size[j] * np.sqrt(-np.expm1(-2 * rate[j] * wait)) * kicks[2 * j + side]
                ends[r, side, j] = value = value * np.exp(-rate[j] * wait) + kick
    return ends


@kernel
def drift_path(drift: Drift, ring: int, number: int, duration: float, steps: int) -> np.ndarray:
    """The correlated noise at steps + 1 even times from a ring's start to its stop."""
    path, kicks = np.zeros(steps + 1), np.empty(steps + 1)
    for j in range(drift.rate.size):
        decay = drift.rate[j] * duration / steps
        fill_normal(draw(drift.key, number), j, kicks)
        kick = drift.size[j] * np.sqrt(-np.expm1(-2 * decay))
        reached = _add_filtered(kicks, kick, np.exp(-decay), drift.ends[ring, 0, j], path)
        # Adding miss · sinh(λt) / sinh(λT) conditions the free path on its end, exactly.
        pull = (drift.ends[ring, 1, j] - reached) / -np.expm1(-2 * decay * steps)
        _add_exponential(path, pull, decay, True)
        _add_exponential(path, -pull * np.exp(-decay * steps), decay, False)
    return path


@kernel
def _add_filtered(
    kicks: np.ndarray, kick: float, memory: float, value: float, path: np.ndarray
) -> float:
    """Two steps at a time, which halves the chain of dependent operations."""
    path[0] += value
    for pair in range((path.size - 1) // 2):
        first, second = kick * kicks[2 * pair], kick * kicks[2 * pair + 1]
        path[2 * pair + 1] += memory * value + first
        value = (memory * memory) * value + (memory * first + second)
        path[2 * pair + 2] += value
    if path.size % 2 == 0:
        value = memory * value + kick * kicks[path.size - 2]
        path[path.size - 1] += value
    return value


@kernel
def _add_exponential(path: np.ndarray, amplitude: float, decay: float, from_end: bool) -> None:
    """Add amplitude · exp(−decay · k), k counting from one end, until it is lost in rounding."""
    reach = int(min(path.size, 30 / decay + 1))
    table = np.empty(min(reach, 128))
    for k in range(table.size):
        table[k] = np.exp(-decay * k)
    for first in range(0, reach, table.size):
        count, scale = min(table.size, reach - first), amplitude * np.exp(-decay * first)
        if from_end:
            part = path[path.size - first - count : path.size - first]
            for k in range(count):
                part[np.uintp(count - 1 - k)] += scale * table[k]
        else:
            part = path[first : first + count]
            for k in range(count):
                part[k] += scale * table[k]


@kernel
def _add_interpolated(path: np.ndarray, scale: float, noise: np.ndarray) -> None:
    steps = path.size - 1
    if steps == noise.size:
        for i in range(noise.size):
            noise[i] += scale * path[i]
        return
    stride = noise.size / steps
    for k in range(steps):
        first, last = int(np.ceil(k * stride)), min(int(np.ceil((k + 1) * stride)), noise.size)
        slope = scale * (path[k + 1] - path[k]) / stride
        value, part = scale * path[k] + slope * (first - k * stride), noise[first:last]
        for i in range(part.size):
            part[i] += value + slope * i
