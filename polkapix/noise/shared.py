"""The noise that detectors share, at a cost that grows only as their number does.

Each detector is compared with the sum of its horn's other detectors, and with that of the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

# Of a run: successive baselines, or the arcs of a ring.
PARTS = 32
# In standard deviations: no glitch may count for more.
_CLIPPED = 5.0


@dataclass(frozen=True)
class Series:
    """Differences of one detector's residuals with a variance of 1; 0 where it has none.

    fast: between neighbouring parts of each run. slow: between its halves.
    """

    RUNS: ClassVar[int] = 2048
    fast: np.ndarray
    slow: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, hits: np.ndarray) -> "Series":
        """Both are (runs, PARTS), at the same times for all detectors."""
        return cls(
            _differences(sums * (hits > 0), hits, 1),
            _differences(sums * (hits > 0), hits, PARTS // 2),
        )


@dataclass(frozen=True)
class SharedNoise:
    """Correlations of one detector's noise, by (fast, slow) and by (its horn, all other detectors).

    They are NaN where it has no such partner.
    """

    value: np.ndarray = field(default_factory=lambda: np.full((2, 2), np.nan))
    error: np.ndarray = field(default_factory=lambda: np.full((2, 2), np.nan))


def shared_noise(
    series: Mapping[int, Series],
    drawn: Mapping[int, Series] | None,
    absorbed: float,
    horns: Sequence[str],
) -> dict[int, SharedNoise]:
    """The common map ties the residuals of independent detectors, which `drawn` measures."""
    if not series:
        return {}
    labels = np.array([horns[d] for d in series])
    value, variance = _correlations(list(series.values()), labels)
    if drawn is None:
        variance += absorbed**2
    else:
        by_map = _correlations([drawn[d] for d in series], labels)[0]
        value, variance = value - by_map, 2 * variance + (by_map / 4) ** 2
    return {d: SharedNoise(value[k], np.sqrt(variance[k])) for k, d in enumerate(series)}


def _differences(sums: np.ndarray, hits: np.ndarray, parts: int) -> np.ndarray:
    (y, z), (g, h) = (
        each.reshape(-1, 2, parts).sum(axis=2, dtype=float).T for each in (sums, hits)
    )
    values = (y * h - z * g) / np.sqrt(np.maximum(g * h * (g + h), 1))
    if values.any():
        limit = _CLIPPED * 1.5 * np.median(np.abs(values[values != 0]))
        values = values.clip(-limit, limit)
        values /= np.sqrt(values @ values / np.count_nonzero(values))
    return np.asarray(values, np.float32)


def _correlations(series: Sequence[Series], horns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(detectors, 2, 2) as in `SharedNoise`, and their variances if the noise is independent."""
    sums = np.zeros((len(series), 2, 2, 2))
    for speed, own in enumerate(([s.fast for s in series], [s.slow for s in series])):
        everyone = _totals(own)
        for horn in np.unique(horns):
            members = np.flatnonzero(horns == horn)
            in_horn = _totals([own[k] for k in members])
            for k in members:
                mine = _totals([own[k]])
                partners = np.array([in_horn - mine, everyone - in_horn])
                sums[k, speed] = (partners * mine).sum(axis=2)
    pairs = np.where(sums[..., 1] > 0, sums[..., 1], np.nan)
    return sums[..., 0] / pairs, 1 / pairs


def _totals(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Their sum, and how many have a value."""
    return np.array([sum(rows), sum(row != 0 for row in rows)], float)
