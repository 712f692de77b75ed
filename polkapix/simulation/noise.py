"""White and 1/f^α noise.

Above its white level, a spectrum is a sum of recursive filters, and a filter's whole memory is one
or two numbers. So we draw those numbers at the ends of all rings first, and then fill any ring
between its two ends. The noise is continuous through the mission, yet no ring waits for another.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.simulation.filters import Filters, filters_of
from polkapix.simulation.random import draw, fill_normal, normal, stream_key
from polkapix.simulation.second_order import second_order_ends, second_order_path

# A second-order filter is smooth, so it is drawn at so many points in its correlation time.
_POINTS_A_CORRELATION_TIME = 16


class Drift(NamedTuple):
    """One detector's correlated noise: its `Filters`, and their state at each ring's two ends."""

    key: int
    order: int
    rate: np.ndarray
    size: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class DetectorNoise:
    """The noise of one detector in one realization, whatever its spectrum's `level`.

    Ring i is numbers[i], over start[i]:stop[i]. White noise has no filters and no drift.
    """

    white_key: int
    numbers: np.ndarray
    duration: np.ndarray
    filters: Filters | None = None
    drift: Drift | None = None

    @classmethod
    def draw(
        cls,
        spectrum: NoiseSpectrum,
        labels: tuple[int | str, ...],
        numbers: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
        sample_rate_hz: float = np.inf,
    ) -> "DetectorNoise":
        white = stream_key("white", *labels), numbers, stop - start
        if spectrum.is_white:
            return cls(*white)
        filters = filters_of(spectrum, sample_rate_hz)
        rings = stream_key("ends", *labels), numbers, np.column_stack([start, stop]), filters.rate
        ends = _ends(*rings, filters.size) if filters.order == 1 else second_order_ends(*rings)
        key = stream_key("drift", *labels)
        return cls(*white, filters, Drift(key, filters.order, filters.rate, filters.size, ends))

    @property
    def points_per_second(self) -> float:
        return self.filters.points_per_second if self.filters else 0.0

    def timeline(self, ring: int, samples: int) -> np.ndarray:
        """A ring's evenly spaced samples, for a white noise of 1 per sample."""
        number, duration = int(self.numbers[ring]), float(self.duration[ring])
        noise = normal(self.white_key, number, samples)
        if self.drift is None or self.filters is None:
            return noise
        wanted = int(np.ceil(duration * self.points_per_second))
        steps = samples if 2 * wanted > samples else wanted
        path = drift_path(self.drift, ring, number, duration, steps)
        _add_interpolated(path, np.sqrt(duration / samples), noise)
        return noise if self.filters.unalias is None else _filtered(noise, self.filters.unalias)


def _filtered(noise: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Cosines mirror the ring at its ends, so a drift between those makes no step."""
    from scipy import fft

    places = np.arange(noise.size) * ((gain.size - 1) / noise.size)
    return fft.idct(fft.dct(noise) * np.interp(places, np.arange(gain.size), gain))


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
    if drift.order == 2:
        return _smooth_path(drift, ring, number, duration, steps)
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
def _smooth_path(drift: Drift, ring: int, number: int, duration: float, steps: int) -> np.ndarray:
    path, key = np.zeros(steps + 1), draw(drift.key, number)
    for j in range(drift.rate.size):
        length = drift.rate[j] * duration
        wanted = int(_POINTS_A_CORRELATION_TIME * (length + 1))
        own_steps = steps if 2 * wanted > steps else wanted
        own = second_order_path(key, j, drift.ends[ring], length, own_steps)
        _add_interpolated(own, drift.size[j], path[:steps])
        path[steps] += drift.size[j] * own[own_steps]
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
