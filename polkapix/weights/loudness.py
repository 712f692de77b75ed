"""Which of a detector's rings are louder than its typical ones."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from polkapix.kernels.compiled import kernel
from polkapix.rings.rings import ACROSS_PIXELS

# Neighbouring pairs share a sample, so this many of them make one degree of freedom, or more.
_PAIRS_A_DEGREE, _MOST_PAIRS_A_DEGREE = 1.5, 5.0
_LEAST_PAIRS = 12
_NEIGHBOURS = 7
# In standard errors: a ring that stays out of its neighbours' pool.
_APART = 3.5
_LEAST_DIFFERENCE = 1.1
# Noise under this share of the signal is rounding, or what the differences left of the sky.
_NOISELESS = 1e-5
_OTHER_RATE, _DRIFTS_SHARE = 1.05, 0.2


def rate_groups(table: np.ndarray) -> np.ndarray:
    """A label for each ring's sampling rate, from the fastest. With none, a ring has the usual."""
    interval = table["sample_interval"]
    known = np.sort(interval[interval > 0])
    if not known.size or known[-1] < _OTHER_RATE * known[0]:
        return np.zeros(len(table), np.int64)
    starts = known[1:][known[1:] > _OTHER_RATE * known[:-1]]
    return np.searchsorted(starts, np.where(interval > 0, interval, _middle(known)), "right")


def relative_variances(table: np.ndarray) -> np.ndarray:
    """Each ring's noise variance over the typical one; exactly 1 unless it is clearly louder.

    Where the rate changes, the typical rings have the slowest rate that is not rare.
    """
    group = rate_groups(table)
    if not group.any() or is_noiseless(table):
        return _at_one_rate(table)
    relative, pairs = np.ones(len(table)), table["scatter_count"][:, 0] * (table["hits"] > 0)
    for label in range(group.max() + 1):
        relative[group == label] = _at_one_rate(table[group == label])
    weight = pairs * (relative == 1)
    count, rings = np.bincount(group, weight), np.bincount(group, weight > 0)
    level, interval = (
        np.bincount(group, weight * values) / count.clip(1)
        for values in (table["scatter"][:, 0], table["sample_interval"])
    )
    usual = np.flatnonzero(rings >= rings.max() / 3)[-1]
    for label in np.flatnonzero(count >= _LEAST_PAIRS).tolist():
        # Samples are either averaged or picked. The drifts in `level` must not blur which it is.
        ratio, likely = (
            level[label] / level[usual],
            np.array([1, interval[usual] / interval[label]]),
        )
        apart = np.abs(np.log(ratio / likely))
        near = apart.min() < _DRIFTS_SHARE + 4 * np.sqrt(3 / count[label])
        relative[group == label] *= likely[apart.argmin()] if near else ratio
    return relative


def unusual_rings(table: np.ndarray) -> np.ndarray:
    """Those that are louder than the others of their sampling rate."""
    group, unusual = rate_groups(table), np.zeros(len(table), bool)
    for label in np.unique(group):
        unusual[group == label] = _at_one_rate(table[group == label]) != 1
    return unusual


def typical_rings(table: np.ndarray) -> np.ndarray:
    """Those whose `scatter` tells the detector's σ: not loud, nor spoilt by glitches or sources."""
    pairs, variance = table["scatter_count"][:, 0], table["scatter"][:, 0]
    measured = _comparable(table)
    typical = measured & (relative_variances(table) == 1)
    if not (typical := typical if typical.any() else measured).any():
        return typical
    return typical & (variance <= _middle(variance[typical]) * (2 + 25 / pairs.clip(1)))


def _comparable(table: np.ndarray) -> np.ndarray:
    """The measured rings; of those whose windows cross pixels and the rest, the more numerous."""
    measured = (table["scatter_count"][:, 0] > 0) & (table["hits"] > 0)
    across = table["by_windows"] & ACROSS_PIXELS > 0
    return measured & (across == (2 * across[measured].sum() > measured.sum()))


def _at_one_rate(table: np.ndarray) -> np.ndarray:
    """The typical rings are the quietest that make up a quarter of all.

    None counts as quieter: such a ring is more often half dead, or lucky in where its turns sample
    the sky.
    """
    relative, pairs = np.ones(len(table)), table["scatter_count"][:, 0]
    measured = np.flatnonzero((pairs >= _LEAST_PAIRS) & _comparable(table))
    variance = table["scatter"][measured, 0]
    if measured.size < 3 or is_noiseless(table):
        return relative
    freedom = _degrees_of_freedom(variance, pairs[measured])
    # In standard errors: what chance gives in about one of a thousand detectors.
    significant = np.sqrt(2 * np.log(measured.size)) + 1.8

    around = sliding_window_view(np.pad(variance, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    apart = np.abs(_deviation(variance / _middle(around), freedom)) > _APART
    weight = np.where(apart, 1e-9, freedom)
    stretch = _stretches(variance, weight, significant)
    pooled_freedom = np.bincount(stretch, weight)
    pooled = np.bincount(stretch, weight * variance) / pooled_freedom

    def differs(values: np.ndarray, degrees: np.ndarray, level: float | np.ndarray) -> np.ndarray:
        large = np.maximum(values / level, level / values) > _LEAST_DIFFERENCE
        return large & (degrees > 1) & (np.abs(_deviation(values / level, degrees)) > significant)

    typical = np.sort(pooled[stretch])[measured.size // 4]
    alike = ~differs(pooled, pooled_freedom, typical)
    typical = np.average(pooled[alike], weights=pooled_freedom[alike])
    level = np.where(differs(pooled, pooled_freedom, typical), pooled, typical)[stretch]
    own = np.where(differs(variance, freedom, typical), variance, typical)
    level = np.where(differs(variance, freedom, level), own, level)
    relative[measured] = np.maximum(level / typical, 1)
    return _filled_in(relative, measured)


def is_noiseless(table: np.ndarray) -> bool:
    if not (measured := (table["scatter_count"][:, 0] > 0) & (table["hits"] > 0)).any():
        return True
    floor = _NOISELESS * _middle(table["brightest"][measured])
    return bool(_middle(table["scatter"][measured, 0]) <= floor**2 + 1e-200)


def _middle(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, or the upper of two."""
    return np.sort(values)[..., values.shape[-1] // 2]


def _deviation(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """χ² over its degrees of freedom, in standard errors (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)


def _degrees_of_freedom(variance: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Correlated noise and the sky make pairs worth less, as successive rings show."""
    steps = np.diff(np.log(variance)) ** 2 / (2 / pairs[1:] + 2 / pairs[:-1])
    # The median of χ² with one degree of freedom.
    return pairs / np.clip(_middle(steps) / 0.455, _PAIRS_A_DEGREE, _MOST_PAIRS_A_DEGREE)


def _stretches(variance: np.ndarray, freedom: np.ndarray, significant: float) -> np.ndarray:
    """Number the runs of rings that have one level, by cutting out the oddest run in turn."""
    starts, pending = np.zeros(variance.size + 1, bool), [(0, variance.size)]
    while pending:
        first, last = pending.pop()
        values, weight = variance[first:last], freedom[first:last]
        # The cube root is nearly Gaussian, with a variance of 2 / (9 freedom).
        roots = np.cbrt(values / np.average(values, weights=weight)) + 2 / (9 * weight.clip(1))
        a, b, deviation = _oddest_run(roots, 4.5 * weight)
        if deviation > significant:
            cuts = sorted({first, first + a, first + b, last})
            starts[cuts] = True
            pending += pairwise(cuts)
    starts[0] = False
    return np.cumsum(starts[:-1])


@kernel
def _oddest_run(values: np.ndarray, weight: np.ndarray) -> tuple[int, int, float]:
    """The run whose mean differs most from the rest's, and by how many standard errors."""
    size = values.size
    weights, sums = np.zeros(size + 1), np.zeros(size + 1)
    for i in range(size):
        weights[i + 1], sums[i + 1] = weights[i] + weight[i], sums[i] + weight[i] * values[i]
    total, mean = weights[-1], sums[-1] / weights[-1]

    def score(first: int, last: int) -> float:
        inside = weights[last] - weights[first]
        excess = sums[last] - sums[first] - mean * inside
        return excess**2 * total / (inside * (total - inside)) if 1 < inside < total - 1 else 0.0

    first, last, best, length = 0, size, 0.0, 1
    while length < size:
        for start in range(0, size - length + 1, 1 + length // 8):
            if score(start, start + length) > best:
                first, last, best = start, start + length, score(start, start + length)
        length += 1 + length // 4
    for start in range(last):
        if score(start, last) > best:
            first, best = start, score(start, last)
    for end in range(first + 1, size + 1):
        if score(first, end) > best:
            last, best = end, score(first, end)
    return first, last, np.sqrt(best)


def _filled_in(relative: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """A ring too short to measure takes the quieter of its nearest measured neighbours."""
    rings = np.arange(relative.size)
    before = measured[(np.searchsorted(measured, rings, "right") - 1).clip(0)]
    after = measured[np.searchsorted(measured, rings).clip(max=measured.size - 1)]
    return np.minimum(relative[before], relative[after])
