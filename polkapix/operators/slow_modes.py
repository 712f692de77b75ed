"""A second level of the preconditioner, for noise so steep that baselines can follow the sky.

Baselines that trace a smooth map then cost almost nothing, and the conjugate gradient finds them
last. Here each baseline takes the value of a coarse pixel. What that costs is mostly its steps
from one pixel to the next, so F becomes the Laplacian of the scan's crossings, which is sparse.
"""

from typing import Any

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store
from polkapix.model.baseline_prior import precision_at
from polkapix.operators import ranks
from polkapix.operators.shares import OWN
from polkapix.operators.short_baselines import ShortBaselines
from polkapix.operators.sky_fit import span
from polkapix.operators.track import Piece
from polkapix.sphere.pixels import nested_shift, pixel_count

_FINEST_NSIDE = 32
# The slow modes are worth their cost if the quadrupole keeps less than this of its white weight.
_WEAK = 4e-3
# Of a pixel's crossings. It fixes the monopole, and is far below the dipole's cost.
_PINNED = 3e-5
_NOWHERE = np.iinfo(np.uint16).max


class SlowModes:
    def __init__(self, runs: np.ndarray, pixel: np.ndarray, laplacian: Any) -> None:
        from scipy.sparse.linalg import splu

        self._runs, self._pixel, self._npix = runs, pixel, laplacian.shape[0]
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        self._factors = splu(laplacian.tocsc(), diag_pivot_thresh=0, **options)

    @classmethod
    def of(cls, terms: ShortBaselines, weight: np.ndarray, used: np.ndarray) -> "SlowModes | None":
        track, runs, prior = terms.entries, terms.runs, terms.prior
        nside, table = min(track.nside, _FINEST_NSIDE), track.ring_list.table[runs["row"]]
        lengths = runs["last"] - runs["first"]
        baselines, hits = OWN.summed(np.array([lengths.sum(), terms.hits.sum()], float))

        def mean(by_run: np.ndarray) -> float:
            return float(OWN.summed(by_run @ lengths) / baselines)

        # The phase that a quadrupole gains in a baseline, were the scan a great circle.
        radians = 2 * table["spin_rate"] * track.ring_list.baseline_s * np.sin(table["opening"])
        radians, hits = min(max(mean(radians), 1e-4), 1), hits / baselines
        quadrupole = precision_at(prior, radians)[runs["prior"]]
        if mean(quadrupole) > _WEAK * hits:
            return None
        from scipy import sparse

        pixel, shift = np.full(terms.size, _NOWHERE, np.uint16), nested_shift(track.nside, nside)
        track.over_pieces(lambda piece: _label(piece, used, shift, pixel))
        _bridge(runs, pixel)
        npix = pixel_count(nside)
        steps = [np.flatnonzero(np.diff(pixel[run["first"] : run["last"]])) for run in runs]
        counts = np.array([own.size for own in steps], int)
        at = np.concatenate([counts[:0], *steps]) + np.repeat(runs["first"], counts)
        # A step costs the prior's stiffness and the sky of the baseline that it cuts. With a
        # gentler slope, smooth modes cost more than their steps do.
        smooth = quadrupole / radians**2 * OWN.summed(counts.sum()) / baselines
        cost = weight[runs["row"]] * np.maximum(prior.stiffness[runs["prior"]] + hits / 6, smooth)
        ends = pixel[at], pixel[at + 1]
        own = sparse.coo_array((np.repeat(cost, counts), ends), (npix, npix)).tocsr()
        crossings, *others = ranks.of_each(own)
        crossings, dearest = sum(others, crossings), ranks.largest(cost.max(initial=0))
        crossings += crossings.T
        degree = crossings.sum(axis=1)
        laplacian = sparse.diags_array(degree + _PINNED * max(degree.mean(), dearest)) - crossings
        return cls(runs, pixel, laplacian)

    def add(self, residual: np.ndarray, preconditioned: np.ndarray) -> np.ndarray:
        """Returns the product of the residual with what was added."""
        sums = np.zeros((self._npix, *residual.shape[1:]))
        _gather(self._runs, self._pixel, residual, sums)
        sums = OWN.summed(sums)
        coarse = np.ascontiguousarray(self._factors.solve(sums))
        _spread(self._runs, self._pixel, coarse, preconditioned)
        return (sums * coarse).sum(axis=0, keepdims=True)


@kernel
def _label(piece: Piece, used: np.ndarray, shift: int, out: np.ndarray) -> None:
    bounds, pixel = piece.pointing.bounds, piece.pointing.pixel
    for r in range(bounds.size - 1):
        for e in span(bounds, r):
            if used[pixel[e]]:
                out[piece.levels[r] + piece.segment[e]] = pixel[e] >> shift


@kernel
def _bridge(runs: np.ndarray, pixel: np.ndarray) -> None:
    """A baseline that sees no pixel takes its neighbour's."""
    for run in runs:
        own = pixel[run.first : run.last]
        last = own[np.argmax(own != _NOWHERE)]
        for s in range(own.size):
            last = own[s] = last if own[s] == _NOWHERE else own[s]


@kernel
def _gather(runs: np.ndarray, pixel: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for run in runs:
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            store(sums, pixel[s], load(sums, pixel[s]) + load(values, s))


@kernel
def _spread(runs: np.ndarray, pixel: np.ndarray, coarse: np.ndarray, out: np.ndarray) -> None:
    for run in runs:
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            store(out, s, load(out, s) + load(coarse, pixel[s]))
