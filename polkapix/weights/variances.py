"""The noise of each ring, by which it is weighted."""

from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.rings.horns import horn_groups
from polkapix.rings.ringset import RingList, RingSet
from polkapix.weights.levels import white_noise
from polkapix.weights.loudness import is_noiseless, relative_variances
from polkapix.weights.low_pass import REACH, autocovariance, share_in_one_pixel


@dataclass(frozen=True)
class RingVariances:
    """Variances are in units of the detector's σ², as `detector_levels` gives it.

    relative: by ring, its noise variance; exactly 1 unless it is clearly above the typical.
    low_pass: by detector, whether neighbouring samples share their noise.
    autocovariance: by detector and lag in samples, that of a typical ring's noise.
    detector, step: by ring, its detector, and the angle on the sky between its samples.
    pool: by ring, a number that those with one weight share; None if each has its own.
    """

    relative: np.ndarray = field(repr=False)
    low_pass: np.ndarray
    autocovariance: np.ndarray = field(repr=False)
    detector: np.ndarray = field(repr=False)
    step: np.ndarray = field(repr=False)
    pool: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def uniform(cls, ring_list: RingList) -> "RingVariances":
        table, count = ring_list.table, len(ring_list.names)
        step = table["spin_rate"] * table["sample_interval"] * np.sin(table["opening"])
        white = np.tile(np.eye(1, REACH), (count, 1))
        return cls(np.ones(len(table)), np.zeros(count, bool), white, ring_list.detector, step)

    def at(self, nside: int) -> np.ndarray:
        """By ring: n times the variance of the mean of its n samples in a pixel."""
        if not self.low_pass.any():
            return self.relative
        together = share_in_one_pixel(self.step[:, None] * np.arange(REACH), nside)
        together[:, 1:] *= 2
        return self.relative * (together * self.autocovariance[self.detector]).sum(axis=1)

    def weight(self, precision: np.ndarray, nside: int) -> np.ndarray:
        """By ring: the weight of a calibrated sample, given (gain/σ)², or 0 with no gain.

        A pool's weight is the inverse of its mean variance, which keeps the variances of the sum
        and the difference of two detectors right.
        """
        weight = precision / self.at(nside)
        if self.pool is None:
            return weight
        used = weight > 0
        variance = np.bincount(self.pool, used / np.where(used, weight, 1))[self.pool]
        return used * np.bincount(self.pool, used)[self.pool] / np.where(used, variance, 1)


def ring_variances(rings: RingSet, by_horn: bool = False, measured: bool = True) -> RingVariances:
    """by_horn: the detectors of a horn get one weight in each ring.
    measured: False takes all rings of a detector to have its σ, and white noise.
    """
    ring_list, variances = rings.ring_list, RingVariances.uniform(rings.ring_list)
    for d, detector in enumerate(rings.detectors if measured else ()):
        table = ring_list.table[ring_list.of(d)]
        relative = variances.relative[ring_list.of(d)] = relative_variances(table)
        if detector.sigma is None and not is_noiseless(table):
            shared = autocovariance(table[relative == 1])
            if shared is not None:
                variances.low_pass[d] = True
                variances.autocovariance[d] = shared / white_noise(detector.name, table) ** 2
    return replace(variances, pool=_horn_pools(rings)) if by_horn else variances


def _horn_pools(rings: RingSet) -> np.ndarray:
    ring_list, horn = rings.ring_list, np.empty(len(rings.detectors), np.int64)
    for number, detectors in enumerate(horn_groups(rings.detectors)):
        horn[detectors] = number
    shared = horn[ring_list.detector] * len(ring_list) + ring_list.rank
    # A ring with no samples has no noise to add to its partner's.
    labels = np.where(ring_list.table["hits"] > 0, shared, -1)
    return np.unique(labels, return_inverse=True)[1]
