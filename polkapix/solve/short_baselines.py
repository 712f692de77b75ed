"""Short baselines: a level for every few samples of a stretch, tied together by the noise prior."""

from copy import copy
from functools import cached_property

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import over_ranges
from polkapix.rings.ringset import Baselines
from polkapix.solve import baseline_prior
from polkapix.solve.entries import SortedEntries
from polkapix.solve.harmonics import NoiseSpectrum
from polkapix.solve.ring_terms import RingTerms
from polkapix.solve.sky_fit import span
from polkapix.solve.track import Track
from polkapix.solve.views import TableView
from polkapix.sphere.pixels import pixel_count

# The prior bridges a gap of up to this many baselines. After a longer one, the mean is free again.
LONGEST_BRIDGE = 256
# The baselines first:last of one row.
RUN = np.dtype([(name, np.int64) for name in ("first", "last", "row", "detector")])


class ShortBaselines(RingTerms):
    """The amplitudes are the baselines' levels, and a stretch's offset is their mean over its hits.

    hits: by baseline.
    runs: those that the prior joins. Baselines in no run have no entries.
    """

    entries: Track

    def __init__(self, entries: SortedEntries, spectra: tuple[NoiseSpectrum, ...]) -> None:
        baselines = entries.baselines
        self.entries, self.bounds = entries.track, baselines.segment_bounds
        self.size = int(self.bounds[-1])
        self.prior = baseline_prior.Prior.of(
            spectra, baselines.baseline_s, sample_intervals(baselines)
        )
        self.hits = self.entries.level_hits(np.ones(pixel_count(entries.nside), bool))
        runs = np.empty(len(baselines) + self.size // LONGEST_BRIDGE, RUN)
        self.runs = runs[: _find_runs(self.hits, self.bounds, baselines.detector, runs)]

    def segments(self, view: TableView) -> np.ndarray:
        return np.asarray(view.segments(self.entries.baselines))

    @property
    def run_bounds(self) -> np.ndarray:
        """Row i has the runs run_bounds[i]:run_bounds[i + 1]."""
        return np.searchsorted(self.runs["row"], np.arange(self.bounds.size))

    @cached_property
    def baseline_of(self) -> np.ndarray:  # type: ignore[override]
        return self.repeated(np.arange(self.bounds.size - 1, dtype=np.int32))

    def repeated(self, by_row: np.ndarray) -> np.ndarray:
        return np.repeat(by_row, np.diff(self.bounds), axis=0)

    def seeing(self, hits: np.ndarray) -> "ShortBaselines":
        """With only the runs that have some of these hits. The others join a neighbour."""
        runs, seen = self.runs, copy(self)
        kept = np.flatnonzero(np.maximum.reduceat(hits, runs["first"]) > 0)
        seen.runs = runs[kept]
        row = seen.runs["row"]
        leads, follower = np.diff(row, prepend=-1) != 0, np.append(kept[1:], len(runs))
        first = runs[np.where(leads, np.searchsorted(runs["row"], row), kept)]
        last = runs[np.minimum(follower, np.searchsorted(runs["row"], row, "right")) - 1]
        seen.runs["first"], seen.runs["last"] = first["first"], last["last"]
        return seen

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        if x.ndim == 2:
            for column, target in zip(x.T, out.T, strict=True):
                self.add_prior(weight, column.copy(), part := np.zeros(self.size))
                target += part
            return
        inputs = self.prior, weight, x, out
        over_ranges(lambda a, b: _add_prior(self.runs[a:b], *inputs), len(self.runs))

    def prior_costs(self, weight: np.ndarray, x: np.ndarray) -> np.ndarray:
        """xᵀC⁻¹x of each run."""
        runs, costs = self.runs, np.empty(len(self.runs))
        over_ranges(lambda a, b: _costs(runs[a:b], self.prior, weight, x, costs[a:b]), len(runs))
        return costs

    def offsets(self, x: np.ndarray) -> np.ndarray:
        return _means(self.bounds, self.hits, x)

    def offset_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = np.flatnonzero(self.hits)
        row = self.baseline_of[seen]
        return seen, row, self.hits[seen] / np.bincount(row, self.hits[seen])[row]

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        x = self.repeated(offsets.astype(float))
        return x if within is None else np.add(x, within, out=x)

    def within(self, x: np.ndarray) -> np.ndarray:
        within = np.empty(self.size, np.float32)
        _less_means(self.bounds, self.offsets(x), x, within)
        return within


def sample_intervals(baselines: Baselines) -> np.ndarray:
    """By detector, in s; a baseline's length for one that shows none."""
    owns = (
        baselines.table["sample_interval"][baselines.of(d)] for d in range(len(baselines.names))
    )
    return np.array([np.median(t[t > 0]) if t.any() else baselines.baseline_s for t in owns])


@kernel
def _find_runs(hits: np.ndarray, bounds: np.ndarray, detector: np.ndarray, runs: np.ndarray) -> int:
    count = 0
    for row in range(detector.size):
        previous = bounds[row] - LONGEST_BRIDGE - 2
        for s in range(bounds[row], bounds[row + 1]):
            if not hits[s]:
                continue
            if s - previous > LONGEST_BRIDGE + 1:
                run, count = runs[count], count + 1
                run.first, run.row, run.detector = s, row, detector[row]
            runs[count - 1].last, previous = s + 1, s
    return count


@kernel
def _add_prior(
    runs: np.ndarray,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for run in runs:
        own = slice(run.first, run.last)
        baseline_prior.add_precision(prior, run.detector, weight[run.row], x[own], out[own])


@kernel
def _costs(
    runs: np.ndarray,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for k, run in enumerate(runs):
        own, pull, cost = x[run.first : run.last], np.zeros(run.last - run.first), 0.0
        baseline_prior.add_precision(prior, run.detector, weight[run.row], own, pull)
        for i in range(own.size):
            cost += own[i] * pull[i]
        out[k] = max(cost, 0.0)


@kernel
def _less_means(bounds: np.ndarray, means: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(means.size):
        for s in span(bounds, row):
            out[s] = x[s] - means[row]


@kernel
def _means(bounds: np.ndarray, hits: np.ndarray, x: np.ndarray) -> np.ndarray:
    means = np.empty(bounds.size - 1)
    for row in range(means.size):
        weight = weighted = 0.0
        for s in span(bounds, row):
            weight, weighted = weight + hits[s], weighted + hits[s] * x[s]
        means[row] = weighted / max(weight, 1.0)
    return means
