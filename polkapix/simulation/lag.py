"""A detector's time constants: the response 1 − Σ f + Σ f / (1 + 2πiντ).

Each pole's differential equation is solved exactly for a signal that follows, between two samples,
the polynomial through their six neighbours. So τ may be far above or below the sample interval.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polkapix.config.simulation import Lag
from polkapix.kernels.compiled import kernel

# The polynomial that leads up to sample n passes through those from n − 3 to n + 2.
_BEHIND, AHEAD = 3, 2
_TAPS = _BEHIND + 1 + AHEAD
# After this many time constants a pole has forgotten its start, to 1e-7.
_SETTLING = 16


class LagFilter(NamedTuple):
    """By pole: its fraction, what it keeps from one sample to the next, and its input's weights.

    lead: the samples that it must see before its output is good.
    """

    fraction: np.ndarray
    memory: np.ndarray
    taps: np.ndarray
    lead: int

    @classmethod
    def of(cls, lag: Sequence[Lag], interval: float) -> "LagFilter":
        from scipy.special import factorial, gammainc

        fraction, tau = np.array([[part.fraction, part.time_constant_s] for part in lag]).T
        rate, power = interval / tau[:, None], np.arange(_TAPS)
        # ∫ rate · exp(−rate s) s^k ds over the last interval, s counting back from sample n.
        moments = factorial(power) * gammainc(power + 1, rate) / rate**power
        taps = moments @ np.linalg.inv(np.vander(_BEHIND - power, increasing=True))
        lead = math.ceil(_SETTLING * tau.max() / interval) + _BEHIND
        return cls(np.ascontiguousarray(fraction), np.exp(-rate[:, 0]), taps, lead)

    def applied(self, before: np.ndarray, signal: np.ndarray, after: np.ndarray) -> np.ndarray:
        """`before` and `after` are the `lead` and the AHEAD samples on either side."""
        padded, result = np.concatenate([before, signal, after]), signal.copy()
        _hold_over_gaps(padded)
        for fraction, memory, taps in zip(self.fraction, self.memory, self.taps, strict=True):
            _add_delayed(padded, fraction, memory, taps, result)
        return result


@kernel
def _hold_over_gaps(values: np.ndarray) -> None:
    """One sample of an unknown sky must not spoil all that follow."""
    last = 0.0
    for i in range(values.size):
        if not np.isnan(values[i]):
            last = values[i]
            break
    for i in range(values.size):
        if np.isnan(values[i]):
            values[i] = last
        last = values[i]


@kernel
def _add_delayed(
    padded: np.ndarray, fraction: float, memory: float, taps: np.ndarray, result: np.ndarray
) -> None:
    lead, state = padded.size - result.size - AHEAD, padded[_BEHIND - 1]
    for n in range(_BEHIND, padded.size - AHEAD):
        fresh = 0.0
        for k in range(_TAPS):
            fresh += taps[k] * padded[np.uintp(n - _BEHIND + k)]
        state = memory * state + fresh
        if n >= lead:
            result[np.uintp(n - lead)] += fraction * (state - padded[np.uintp(n)])
