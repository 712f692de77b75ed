"""From the ranks that read the rings to the ranks that own the pixels."""

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.operators import ranks
from polkapix.rings.rings import bounds_of
from polkapix.sphere.pixels import nested_shift, pixel_count


def pixel_cuts(pixels: np.ndarray, start: np.ndarray, nside: int, cut_nside: int) -> np.ndarray:
    """Rank k owns the pixels from cuts[k] up to cuts[k + 1], and about as many entries as any.

    No pixel of `cut_nside` is divided. pixels[p] has the entries start[p]:start[p + 1].
    """
    shift, count = nested_shift(nside, cut_nside), ranks.count()
    wanted = np.arange(1, count) * (start[-1] // count)
    middle = pixels[np.searchsorted(start, wanted, "right") - 1] + (1 << shift) // 2
    return np.array([0, *(middle >> shift << shift), pixel_count(nside)])


class Exchange:
    """For values that this rank has sorted by pixel, `counts` in each pixel of the sky.

    The ranks hold the rings in order, so a pixel's entries arrive in the order of their rings.
    pixels, start: of what this rank then holds.
    """

    def __init__(self, counts: np.ndarray, cuts: np.ndarray) -> None:
        self._sent, me, count = bounds_of(counts)[cuts], ranks.index(), ranks.count()
        self._counts = np.empty((count, cuts[me + 1] - cuts[me]), np.int64)
        for step in range(count):
            to = (me + step) % count
            self._counts[me - step] = ranks.passed_on(counts[cuts[to] : cuts[to + 1]], step)
        totals = self._counts.sum(axis=0)
        self._cursors = bounds_of(totals)[:-1] + np.cumsum(self._counts, axis=0) - self._counts
        self.pixels, self.start = cuts[me] + np.flatnonzero(totals), bounds_of(totals[totals > 0])

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        me, count = ranks.index(), ranks.count()
        out = np.empty((self.start[-1], *values.shape[1:]), values.dtype) if out is None else out
        words, width = out.reshape(-1).view(np.uint32), out.nbytes // max(len(out), 1) // 4
        for step in range(count):
            to = (me + step) % count
            sent = values[self._sent[to] : self._sent[to + 1]].reshape(-1).view(np.uint32)
            got = ranks.passed_on(sent, step)
            _scatter(got, self._counts[me - step], self._cursors[me - step], width, words)
        return out


def joined_labels(labels: np.ndarray) -> np.ndarray:
    """Each rank has labelled the rings by the lowest that its pixels join them to. Joins those."""
    joined = labels
    while ranks.count() > 1:
        lowest = joined.copy()
        np.minimum.at(lowest, labels, joined)
        lowest = ranks.least(lowest[labels])
        lowest = lowest[lowest]
        if not ranks.largest(np.array([np.count_nonzero(lowest != joined)]))[0]:
            break
        joined = lowest
    return joined


@kernel
def _scatter(
    words: np.ndarray, counts: np.ndarray, cursor: np.ndarray, width: int, out: np.ndarray
) -> None:
    taken = 0
    for p in range(counts.size):
        first, size = width * cursor[p], width * counts[p]
        for k in range(size):
            out[np.uintp(first + k)] = words[np.uintp(taken + k)]
        taken += size
