"""Differences between successive blocks of 1, 2, 4 … baselines, and the frequencies that they hold.

A block's mean is over the samples that it has, so flags and masks change what a difference holds.
That is worked out from the hits themselves.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.baseline_prior import aliases
from polkapix.noise.bands import on_grid

# Gives those of the baselines at some places.
Hits = Callable[[np.ndarray], np.ndarray]
OCTAVES = 13
# The share of its samples that a block must have.
_FULL = 0.25
# The baselines that stand for all in each octave's response.
_STUDIED = 8192
# In cycles a baseline.
_EDGES = np.unique([*np.geomspace(1e-7, 0.1, 145), *np.linspace(0.1, 0.5, 41)])
_CYCLES = (_EDGES[1:] + _EDGES[:-1]) / 2


@kernel
def block_differences(
    sums: np.ndarray, hits: np.ndarray, starts: np.ndarray, stops: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(stretches, octaves): Σ difference² / its variance in samples, and of how many pairs.

    samples: by stretch, those of a full baseline.
    """
    squares, pairs = np.zeros((starts.size, OCTAVES)), np.zeros((starts.size, OCTAVES))
    for row in range(starts.size):
        size = stops[row] - starts[row]
        y, h = np.empty(size), np.empty(size)
        for k in range(size):
            y[k], h[k] = sums[starts[row] + k], hits[starts[row] + k]
        for octave in range(OCTAVES):
            least, total, count = _FULL * samples[row] * 2**octave, 0.0, 0
            for k in range(size >> (octave + 1)):
                a, b = 2 * k, 2 * k + 1
                if min(h[a], h[b]) >= least:
                    total += (y[a] * h[b] - y[b] * h[a]) ** 2 / (h[a] * h[b] * (h[a] + h[b]))
                    count += 1
                y[k], h[k] = y[a] + y[b], h[a] + h[b]
            squares[row, octave], pairs[row, octave] = total, count
    return squares, pairs


def block_response(
    hits: Hits,
    starts: np.ndarray,
    stops: np.ndarray,
    octaves: int,
    baseline_s: float,
    interval_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """By octave, for these stretches: the `response`, and its relative error."""
    samples, shares, errors = max(baseline_s / interval_s, 1), [], np.zeros(octaves)
    for octave in range(octaves):
        weights, part = _some_differences(hits, starts, stops, 1 << octave, samples)
        shares.append(_power_by_frequency(weights) / samples)
        if len(weights) > 1:
            drifts = (np.cumsum(weights, axis=1) ** 2).sum(axis=1)
            errors[octave] = drifts.std() / drifts.mean() * np.sqrt((1 - part) / len(weights))
    of_means, within = _baseline_responses(baseline_s, interval_s)
    # A baseline that lacks samples no longer averages out all the noise that is faster than itself.
    return shares @ of_means + (1 - np.sum(shares, axis=1))[:, None] * within, errors


def _some_differences(
    hits: Hits, starts: np.ndarray, stops: np.ndarray, block: int, samples: float
) -> tuple[np.ndarray, float]:
    """(pairs, 2 block): the weight of each baseline's mean. And the share of all pairs that is."""
    before = np.append(0, np.cumsum((stops - starts) // (2 * block)))
    count = min(max(_STUDIED // (2 * block), 8), before[-1])
    pair = np.random.default_rng(0).choice(before[-1], count, replace=False)
    row = np.searchsorted(before, pair, "right") - 1
    first = starts[row] + (pair - before[row]) * 2 * block
    own = hits(first[:, None] + np.arange(2 * block)).reshape(count, 2, block)
    own = own[own.sum(axis=2).min(axis=1) >= _FULL * samples * block]
    own = own if len(own) else np.full((1, 2, block), samples)
    totals = own.sum(axis=2, keepdims=True)
    weights = own / totals * [[1], [-1]] / np.sqrt((1 / totals).sum(axis=1, keepdims=True))
    return weights.reshape(len(own), -1), count / max(before[-1], 1)


def _power_by_frequency(weights: np.ndarray) -> np.ndarray:
    """Between the _EDGES. It is found from the weights' running sum, whose power is flat near 0."""
    size, running = weights.shape[1], np.fft.rfft(np.cumsum(weights, axis=1), 2 * weights.shape[1])
    correlation = np.fft.irfft((running.real**2 + running.imag**2).mean(axis=0))[:size]
    power = 2 * np.fft.rfft(correlation, max(8 * size, 1024)).real - correlation[0]
    integral = np.append(0, np.cumsum(power[1:] + power[:-1]))
    share = np.diff(np.interp(_EDGES, np.linspace(0, 0.5, power.size), integral))
    share *= np.sin(np.pi * _CYCLES) ** 2
    return np.asarray(share * (weights**2).sum(axis=1).mean() / share.sum())


@lru_cache(maxsize=4)
def _baseline_responses(baseline_s: float, interval_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the baselines' means at each of _CYCLES, and of their samples' scatter about those."""
    of_means = on_grid(*aliases(_CYCLES / baseline_s, baseline_s, interval_s))
    samples = max(baseline_s / interval_s, 2)
    edges = np.geomspace(0.01 / samples, 0.5, 100)
    cycles = (edges[1:] + edges[:-1]) / 2
    share = np.diff(edges) * (1 - (np.sinc(cycles * samples) / np.sinc(cycles)) ** 2)
    return of_means, on_grid(cycles / interval_s, share[None] / share.sum())[0]
