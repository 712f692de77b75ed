"""Short baselines: a level for every few samples of a stretch, tied together by the noise prior."""

from copy import copy

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store, zero_like
from polkapix.kernels.threads import over_ranges
from polkapix.model import baseline_prior
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.views import EntryView
from polkapix.operators.entries import SortedEntries
from polkapix.operators.ring_terms import Record, RingTerms
from polkapix.operators.shares import OWN, from_store, to_store
from polkapix.operators.sky_fit import span
from polkapix.operators.track import Track
from polkapix.rings.ringset import RingList
from polkapix.sphere.pixels import pixel_count

# The prior bridges a gap of this many baselines. After a longer one or a jump, the mean is free.
LONGEST_BRIDGE = 256
# The baselines first:last of one row, and which prior is theirs.
RUN = np.dtype([(name, np.int64) for name in ("first", "last", "row", "prior")])
# What is left unsolved gathers in a few large scales, so it must not grow with the data.
_MOST_COUNTED = 1e6
# Stretches whose rates are within this share of each other have one prior.
_SAME_RATE = 0.05


class ShortBaselines(RingTerms):
    """The amplitudes are the baselines' levels, and a stretch's offset is their mean over its hits.

    Each rank has those of its own stretches.
    hits: by baseline.
    runs: those that the prior joins. Baselines in no run have no entries.
    """

    entries: Track

    def __init__(self, entries: SortedEntries, spectra: tuple[NoiseSpectrum, ...]) -> None:
        ring_list = entries.ring_list
        self.entries, self.bounds = entries.track, entries.track.bounds
        interval = ring_list.table["sample_interval"]
        interval = np.where(interval > 0, interval, sample_intervals(ring_list)[ring_list.detector])
        kinds = np.column_stack([ring_list.detector, np.rint(np.log(interval) / _SAME_RATE)])
        _, first, prior = np.unique(kinds, True, True, axis=0)
        own = tuple(spectra[d] for d in ring_list.detector[first])
        self.prior = baseline_prior.Prior.of(own, ring_list.baseline_s, interval[first])
        self.hits = self.entries.level_hits(np.ones(pixel_count(entries.nside), bool))
        jumps = ring_list.jump_segments - self.entries.baselines.start
        runs = np.empty(len(ring_list) + self.size // LONGEST_BRIDGE + jumps.size, RUN)
        self.runs = runs[: _find_runs(self.hits, self.bounds, prior, jumps, runs)]

    def segments(self, view: EntryView) -> np.ndarray:
        return view.segments(self.entries.ring_list, self.entries.baselines.start)

    @property
    def whole_size(self) -> int:
        return int(self.entries.ring_list.segment_bounds[-1])

    def of_all_entries(self, by_amplitude: np.ndarray) -> np.ndarray:
        return by_amplitude

    def of_all_amplitudes(self, sums: np.ndarray) -> np.ndarray:
        return OWN.summed(sums)

    def to_store(self, record: Record) -> Record:
        return to_store(record, "amplitudes")

    def from_store(self, record: Record) -> Record:
        return from_store(record, "amplitudes", self.entries.baselines)

    @property
    def run_bounds(self) -> np.ndarray:
        """Row i has the runs run_bounds[i]:run_bounds[i + 1]."""
        return np.searchsorted(self.runs["row"], np.arange(self.bounds.size))

    def repeated(self, by_row: np.ndarray) -> np.ndarray:
        return np.repeat(by_row, np.diff(self.bounds), axis=0)

    def seeing(self, hits: np.ndarray) -> "ShortBaselines":
        """With only the runs that have some of these hits. The others join a neighbour."""
        runs, seen = self.runs, copy(self)
        kept = np.flatnonzero(np.maximum.reduceat(hits, runs["first"]) > 0)
        seen.runs = runs[kept]
        row = seen.runs["row"]
        leads, follower = np.diff(row, prepend=-1) != 0, np.append(kept, len(runs))[1:]
        first = runs[np.where(leads, np.searchsorted(runs["row"], row), kept)]
        last = runs[np.minimum(follower, np.searchsorted(runs["row"], row, "right")) - 1]
        seen.runs["first"], seen.runs["last"] = first["first"], last["last"]
        return seen

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        inputs = self.prior, weight, x, out
        over_ranges(lambda a, b: _add_prior(self.runs[a:b], *inputs), len(self.runs))

    def prior_costs(self, weight: np.ndarray, x: np.ndarray) -> np.ndarray:
        """xᵀC⁻¹x of each run."""
        runs, costs = self.runs, np.empty((len(self.runs), *x.shape[1:]))
        over_ranges(lambda a, b: _costs(runs[a:b], self.prior, weight, x, costs[a:b]), len(runs))
        return costs.clip(0)

    def prior_fit(self, weight: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        assert within is not None
        by_run = self.prior_costs(weight, within), self.runs["last"] - self.runs["first"]
        by_ring = [np.bincount(self.runs["row"], each, weight.size) for each in by_run]
        return OWN.summed(np.array(by_ring, float))

    def fitted_noise(self, weight: np.ndarray, x: np.ndarray) -> np.ndarray:
        cost = OWN.summed(self.prior_costs(weight, x).sum(axis=0))
        return cost * min(_MOST_COUNTED / self.whole_size, 1)

    def offsets(self, x: np.ndarray) -> np.ndarray:
        return OWN.summed(_means(self.bounds, self.hits, np.ascontiguousarray(x)))

    def offset_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = np.flatnonzero(self.hits)
        row = self.ring_of[seen]
        return seen, row, self.hits[seen] / np.bincount(row, self.hits[seen])[row]

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        x = self.repeated(offsets.astype(float))
        return x if within is None else np.add(x, within, out=x)

    def within(self, x: np.ndarray) -> np.ndarray:
        within = np.empty(self.size, np.float32)
        _less_means(self.bounds, self.offsets(x), x, within)
        return within


def sample_intervals(ring_list: RingList) -> np.ndarray:
    """By detector, in s; a baseline's length for one that shows none."""
    owns = (
        ring_list.table["sample_interval"][ring_list.of(d)] for d in range(len(ring_list.names))
    )
    return np.array([np.median(t[t > 0]) if t.any() else ring_list.baseline_s for t in owns])


@kernel
def _find_runs(
    hits: np.ndarray, bounds: np.ndarray, prior: np.ndarray, jumps: np.ndarray, runs: np.ndarray
) -> int:
    count = passed = 0
    for row in range(prior.size):
        previous = bounds[row] - LONGEST_BRIDGE - 2
        for s in range(bounds[row], bounds[row + 1]):
            if not hits[s]:
                continue
            jumped = passed < jumps.size and jumps[passed] <= s
            while passed < jumps.size and jumps[passed] <= s:
                passed += 1
            if jumped or s - previous > LONGEST_BRIDGE + 1:
                run, count = runs[count], count + 1
                run.first, run.row, run.prior = s, row, prior[row]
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
        baseline_prior.add_precision(prior, run.prior, weight[run.row], x[own], out[own])


@kernel
def _costs(
    runs: np.ndarray,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for k, run in enumerate(runs):
        own, cost = x[run.first : run.last], zero_like(x)
        pull = np.zeros_like(own)
        baseline_prior.add_precision(prior, run.prior, weight[run.row], own, pull)
        for i in range(len(own)):
            cost = cost + load(own, i) * load(pull, i)
        store(out, k, cost)


@kernel
def _less_means(bounds: np.ndarray, means: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(means.size):
        for s in span(bounds, row):
            out[s] = x[s] - means[row]


@kernel
def _means(bounds: np.ndarray, hits: np.ndarray, x: np.ndarray) -> np.ndarray:
    means = np.empty((bounds.size - 1, *x.shape[1:]))
    for row in range(len(means)):
        weight, weighted = 0, zero_like(x)
        for s in span(bounds, row):
            weight, weighted = (
                weight + int(hits[s]),
                weighted + np.float64(hits[s]) * load(x, s),
            )
        store(means, row, (1 / max(weight, 1)) * weighted)
    return means
