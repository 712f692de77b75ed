"""Each detector's white-noise level and first gain, given or estimated from its rings."""

from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.rings import Entries
from polkapix.rings.ringset import RingSet
from polkapix.units import kelvin_per_unit
from polkapix.weights.loudness import typical_rings

_LEAST_PAIRS = 100
_LEAST_DIPOLE_CORRELATION = 5.0


class Levels(NamedTuple):
    """By detector, in signal units; NaN for a detector with no usable sample."""

    sigma: np.ndarray
    gain: np.ndarray


def detector_levels(rings: RingSet) -> Levels:
    ring_list, gain = rings.ring_list, first_gains(rings)
    sigma = np.full(gain.size, np.nan)
    for d in np.flatnonzero(np.isfinite(gain)).tolist():
        detector, table = rings.detectors[d], ring_list.table[ring_list.of(d)]
        # Noiseless data still need weights, and rounding is the only noise that they have.
        sigma[d] = detector.sigma or max(white_noise(detector.name, table), 1e-9 * abs(gain[d]))
    return Levels(sigma, gain)


def first_gains(rings: RingSet) -> np.ndarray:
    alive = rings.ring_list.by_detector(rings.ring_list.table["hits"]) > 0
    gain, fitted = np.full(alive.size, np.nan), None
    for d in np.flatnonzero(alive):
        detector = rings.detectors[d]
        if detector.gain is None and rings.has_dipole:
            fitted = dipole_fit(rings) if fitted is None else fitted
            gain[d] = _checked_fit(detector.name, *fitted[d])
        else:
            gain[d] = detector.gain or _gain_of_unit(detector.name, rings.units[d])
    return gain


def white_noise(name: str, table: np.ndarray) -> float:
    """The noise at the highest frequencies, which holds whatever of the drifts reaches them."""
    table = table[typical_rings(table)]
    pairs = table["scatter_count"][:, 0]
    if pairs.sum() < _LEAST_PAIRS:
        raise PolkapixError(
            f"{name}: its rings have too few samples to measure the white noise: give its sigma"
        )
    return float(np.sqrt(np.average(table["scatter"][:, 0], weights=pairs)))


def dipole_fit(rings: RingSet) -> np.ndarray:
    """By detector, with ring means removed: entries, Σ h y², Σ h y t and Σ h t², t the dipole."""
    sums = np.zeros((len(rings.detectors), 4))
    for first, block in rings.blocks():
        _add_dipole_sums(block.entries, block.bounds, sums[rings.ring_list.detector[first]])
    return rings.share.summed(sums)


@kernel
def _add_dipole_sums(entries: Entries, bounds: np.ndarray, sums: np.ndarray) -> None:
    _, hits, signal, _, _, solar, moving, _ = entries
    for r in range(bounds.size - 1):
        h = hy = ht = hyy = hyt = htt = 0.0
        for i in range(bounds[r], bounds[r + 1]):
            w, y, t = np.float64(hits[i]), np.float64(signal[i]), np.float64(solar[i]) + moving[i]
            h, hy, ht = h + w, hy + w * y, ht + w * t
            hyy, hyt, htt = hyy + w * y * y, hyt + w * y * t, htt + w * t * t
        if h:
            sums[0] += bounds[r + 1] - bounds[r]
            sums[1] += hyy - hy * hy / h
            sums[2] += hyt - hy * ht / h
            sums[3] += htt - ht * ht / h


def _checked_fit(name: str, entries: float, yy: float, yt: float, tt: float) -> float:
    if not entries * yt**2 > _LEAST_DIPOLE_CORRELATION**2 * yy * tt:
        raise PolkapixError(
            f"{name}: its signal shows no dipole to take a first gain from. Check the pointing's "
            "frame, give its gain, or say that the data hold no dipole (timelines.dipole: none)"
        )
    return yt / tt


def _gain_of_unit(name: str, unit: str) -> float:
    kelvin = kelvin_per_unit(unit) if unit.strip() else 1.0
    if kelvin is None:
        raise PolkapixError(f"{name}: its signal is in {unit!r} and holds no dipole: give its gain")
    return 1 / kelvin
