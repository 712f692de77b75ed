"""Whether the two detectors of a horn carry each other's signals.

That mirrors the horn's polarization, which the map absorbs wherever rings cross at one angle. No
small change of an angle then helps, so the swap itself is tried.
"""

from dataclasses import replace

import numpy as np

from polkapix.checks.check import Check
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.model.views import PixelView
from polkapix.operators.entries import SortedEntries

_MOST_PAIRS, _PROBED_ENTRIES = 16, 20_000


def check_swaps(destriper: Destriper, solution: Solution, residuals: Residuals) -> Check | None:
    """None unless a swap takes away most of the excess χ²."""
    entries, before = destriper.sky.entries, _excess(residuals)
    pairs = _orthogonal_pairs(entries)
    for pair in pairs[:_MOST_PAIRS]:
        trial = replace(destriper, sky=replace(destriper.sky, entries=_mirrored(entries, pair)))
        offsets = trial.offsets(solution.instrument, solution.offsets)
        if before > 0 and _excess(Residuals.of(trial, solution.instrument, offsets)) < before / 2:
            first, second = (entries.ring_list.names[d] for d in pair)
            other = ", or those of the other pair" if len(pairs) == 2 else ""
            return Check.warning(
                "polarizers",
                f"The signals of {first} and {second} look swapped{other}: the data fit far better "
                "with their angles ψ exchanged. Check the detectors' names and angles.",
            )
    return None


def _excess(residuals: Residuals) -> float:
    return float(np.nansum((residuals.chi_square - 1) * residuals.freedom))


def _orthogonal_pairs(entries: SortedEntries) -> list[tuple[int, int]]:
    """Detectors that see a pixel on the same ring with opposite polarization weights."""
    ring_list, count = entries.ring_list, len(entries.ring_list.names)
    pixels = entries.sampled_pixels(1 + entries.in_whole[1] // _PROBED_ENTRIES)
    products = np.zeros((count, count))
    for p in pixels:
        own = entries.geometry[entries.start[p] : entries.start[p + 1]]
        ring = np.unique(ring_list.rank[own["segment"]], return_inverse=True)[1]
        weights = np.zeros((count, ring.max() + 1), complex)
        place = ring_list.detector[own["segment"]], ring
        np.add.at(weights, place, own["hits_q"] + 1j * own["hits_u"])
        weights /= np.maximum(np.abs(weights), 1e-30)
        products += (weights @ weights.conj().T).real
    products = entries.share.summed(products)
    opposite = products < -0.5 * np.diag(products)
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(opposite))]


def _mirrored(entries: SortedEntries, pair: tuple[int, int]) -> SortedEntries:
    scale = np.ones(len(entries.efficiency), np.float32)
    scale[list(pair)] = -1
    sign, geometry = scale[entries.ring_list.detector], entries.geometry.copy()

    def mirror(view: PixelView, out: np.ndarray) -> None:
        out["hits_q"] *= sign[view.ring_row]
        out["hits_u"] *= sign[view.ring_row]

    entries.fill(mirror, geometry)
    return replace(entries, geometry=geometry)
