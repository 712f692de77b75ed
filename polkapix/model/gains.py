"""Gains that are constant over runs of rings."""

from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.rings.ringset import RingList
from polkapix.weights.levels import Levels
from polkapix.weights.variances import RingVariances


@dataclass(frozen=True)
class Gains:
    """`value`, `first_ring` and `last_ring` are (detectors, steps); NaN where there are no data.

    value: signal units per K_CMB.
    covariance: under white noise, or the noise prior, of `value` flattened; None if
        the gains were not fitted.
    sigma: each detector's white noise per sample, in signal units.
    step: each ring's place in `value` flattened.
    variances: each ring's noise, over its detector's; None if all are alike.
    error_correlated: the errors under the noise as measured, once the solution is known.
    sigma_measured: by detector, whether its σ came from the data; None if all were given.
    horns: by detector; none if they follow from the names.
    """

    names: tuple[str, ...]
    value: np.ndarray
    covariance: np.ndarray | None = field(repr=False)
    sigma: np.ndarray
    first_ring: np.ndarray = field(repr=False)
    last_ring: np.ndarray = field(repr=False)
    step: np.ndarray = field(repr=False)
    variances: RingVariances | None = field(default=None, repr=False)
    error_correlated: np.ndarray | None = field(default=None, repr=False)
    sigma_measured: np.ndarray | None = field(default=None, repr=False)
    horns: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def first_guess(cls, ring_list: RingList, levels: Levels, steps: int = 1) -> "Gains":
        numbers, count = ring_list.ring_numbers, len(ring_list.names)
        if steps > numbers.size:
            raise PolkapixError(f"gain_steps is {steps}, but there are only {numbers.size} rings")
        run = run_of_ring(numbers.size, steps)
        starts = np.searchsorted(run, np.arange(steps + 1))
        step = ring_list.detector * steps + run[ring_list.rank]
        seen = np.bincount(step, ring_list.table["hits"], count * steps).reshape(count, steps) > 0
        return cls(
            ring_list.names,
            np.where(seen, levels.gain[:, None], np.nan),
            None,
            levels.sigma,
            np.tile(numbers[starts[:-1]], (count, 1)),
            np.tile(numbers[starts[1:] - 1], (count, 1)),
            step,
        )

    @classmethod
    def by_ring(cls, ring_list: RingList, values: np.ndarray, sigma: np.ndarray) -> "Gains":
        """Known gains, one for each ring."""
        gains = cls.first_guess(ring_list, Levels(sigma, sigma), ring_list.ring_numbers.size)
        gains.value.ravel()[gains.step] = values
        return gains

    @property
    def error(self) -> np.ndarray:
        if self.covariance is None:
            return np.full(self.value.shape, np.nan)
        return np.sqrt(np.diag(self.covariance)).reshape(self.value.shape)

    @property
    def of_ring(self) -> np.ndarray:
        return self.value.ravel()[self.step]

    @property
    def inverse(self) -> np.ndarray:
        """By ring, with 0 where there is no gain."""
        return np.nan_to_num(1 / self.of_ring)

    def weight(self, nside: int) -> np.ndarray:
        """By ring: the inverse variance of a calibrated sample in such pixels, or 0."""
        weight = np.nan_to_num((self.value / self.sigma[:, None]).ravel()[self.step] ** 2)
        return weight if self.variances is None else self.variances.weight(weight, nside)

    def step_means(self, by_ring: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Weighted means over the rings of each gain; NaN where there are none."""
        weight, size = weight * np.isfinite(by_ring), self.value.size
        total = np.bincount(self.step, weight, size)
        weighted = np.bincount(self.step, weight * np.nan_to_num(by_ring), size)
        return (weighted / np.where(total > 0, total, np.nan)).reshape(self.value.shape)

    def fitted(self, value: np.ndarray, covariance: np.ndarray | None) -> "Gains":
        return replace(self, value=value.reshape(self.value.shape), covariance=covariance)

    def describe(self, chosen: np.ndarray) -> str:
        """Name the chosen gains in a message."""
        whole = self.value.shape[1] == 1
        return listing(
            self.names[d]
            + ("" if whole else f" step {k} (rings {self.first_ring[d, k]}-{self.last_ring[d, k]})")
            for d, k in np.argwhere(chosen.reshape(self.value.shape))
        )


def run_of_ring(rings: int, runs: int) -> np.ndarray:
    """Cut rings in runs whose counts differ by at most one."""
    return np.arange(rings) * runs // rings
