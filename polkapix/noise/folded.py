"""Values of the entries, folded on their rings' circles, and the harmonics of that."""

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.circles import circle_bases
from polkapix.model.views import PixelView
from polkapix.operators.entries import SortedEntries

MOST_HARMONICS = 128
_BINS_A_HARMONIC = 4
# Transformed at a time.
_RINGS = 512


class Folding:
    """Harmonics 1 to `count` of every ring, from `bins` of spin phase."""

    def __init__(self, entries: SortedEntries, count: int) -> None:
        self.entries, self.count = entries, count
        self.bins = 1 << (_BINS_A_HARMONIC * count - 1).bit_length()
        self._bin, bases = np.empty(len(entries), np.uint16), circle_bases(entries.ring_list)

        def place(view: PixelView, out: np.ndarray) -> None:
            out[:] = view.phases(bases) * self.bins

        entries.fill(place, self._bin)
        self._folded = np.empty((len(entries.ring_list), self.bins), np.float32)
        self._parts = [slice(r, r + _RINGS) for r in range(0, len(self._folded), _RINGS)]

    def powers(self, values: np.ndarray) -> np.ndarray:
        """(rings, count): |Σ hits · value · exp(ikφ)|²."""
        from scipy.fft import rfft

        self._folded[:] = 0
        _fold(self.entries.geometry, self._bin, values, self._folded)
        self.entries.share.summed(self._folded)
        powers = np.empty((len(self._folded), self.count))
        for part in self._parts:
            powers[part] = np.abs(rfft(self._folded[part])[:, 1 : self.count + 1])
        return np.square(powers, out=powers)

    def arcs(self, count: int) -> np.ndarray:
        """(rings, count): Σ hits · value on so many arcs, of the values that `powers` last had."""
        return np.asarray(self._folded.reshape(len(self._folded), count, -1).sum(axis=2))

    def draw(
        self, random: np.random.Generator, white: np.ndarray, waves: np.ndarray, out: np.ndarray
    ) -> None:
        """Fill the entries with noise.

        white: by ring, its variance in a sample.
        waves: (rings, count), the variance of the coefficient of exp(ikφ).
        """
        from scipy.fft import irfft

        for part in self._parts:
            size = np.sqrt(np.pad(waves[part], ((0, 0), (1, 0))) / 2).astype(np.float32)
            normal = random.standard_normal((len(size), 2 * self.count + 2), np.float32)
            self._folded[part] = irfft(size * normal.view(np.complex64), self.bins, norm="forward")
        self.entries.draw_normal(random, out)
        _unfold(self.entries.geometry, self._bin, np.sqrt(white), self._folded, out)


@kernel
def _fold(geometry: np.ndarray, bins: np.ndarray, values: np.ndarray, folded: np.ndarray) -> None:
    for e in range(values.size):
        folded[geometry[e].segment, bins[e]] += geometry[e].hits * values[e]


@kernel
def _unfold(
    geometry: np.ndarray, bins: np.ndarray, sigma: np.ndarray, folded: np.ndarray, out: np.ndarray
) -> None:
    for e in range(out.size):
        ring = geometry[e].segment
        out[e] = out[e] * sigma[ring] / np.sqrt(geometry[e].hits) + folded[ring, bins[e]]
