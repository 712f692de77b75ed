"""Trigonometry without branches or library calls, so that loops over it vectorize."""

import math
from typing import TypeVar

import numpy as np

from polkapix.kernels.compiled import inlined

Real = TypeVar("Real", float, np.float32)

_HALF_PI_HIGH, _HALF_PI_LOW = 1.5707963267341256, 6.077100506506192e-11
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_SINGLE_SINE, _SINGLE_COSINE = (tuple(map(np.float32, terms[:7])) for terms in (_SINE, _COSINE))
# (2/π) atan(t)/t in powers of t², for |t| ≤ tan(π/8): Taylor's series, economized by Chebyshev's.
_ARCTANGENT = (
    0.6366197723675813,
    -0.2122065907891635,
    0.1273239544663969,
    -0.0909456811125653,
    0.07073549934643937,
    -0.057873669096514375,
    0.04895589952301353,
    -0.04227414523535462,
    0.03621860128440051,
    -0.027695446060261506,
    0.013472494916742999,
)
_TAN_EIGHTH_PI = math.tan(math.pi / 8)


@inlined
def polynomial(x: Real, coefficients: tuple[Real, ...]) -> Real:
    total = coefficients[-1]
    for k in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[k]
    return total


@inlined
def sin_cos(angle: float) -> tuple[float, float]:
    """Good to rounding for |angle| < 1e6."""
    quadrant = np.floor(angle * (2 / np.pi) + 0.5)
    rest = angle - quadrant * _HALF_PI_HIGH - quadrant * _HALF_PI_LOW
    sine, cosine = narrow_sin(rest), polynomial(rest * rest, _COSINE)
    quadrant -= 4 * np.floor(quadrant * 0.25)
    odd = (quadrant == 1) | (quadrant == 3)
    first, second = (cosine if odd else sine), (sine if odd else cosine)
    return (-first if quadrant >= 2 else first), (-second if abs(quadrant - 1.5) < 1 else second)


@inlined
def narrow_sin(angle: float) -> float:
    """Good to rounding for |angle| ≤ π/4."""
    return angle * polynomial(angle * angle, _SINE)


@inlined
def double_angle_weights(angle: float) -> tuple[np.float32, np.float32]:
    """cos 2ψ and sin 2ψ in single precision, which fits twice as many in a register."""
    turns = angle * (1 / np.pi)
    rest = np.float32((turns - np.rint(turns)) * np.pi)
    sine = rest * polynomial(rest * rest, _SINGLE_SINE)
    cosine = polynomial(rest * rest, _SINGLE_COSINE)
    return (cosine - sine) * (cosine + sine), (sine + sine) * cosine


@inlined
def wrapped(turns: float) -> float:
    """Quarter turns that rounding could take to 4 count as 0."""
    return turns if turns < 4 - 4e-15 else 0.0


@inlined
def quarter_turns(y: float, x: float) -> float:
    """atan2(y, x) in units of π/2, in [0, 4)."""
    steep = abs(y) > abs(x)
    small, large = (abs(x) if steep else abs(y)), (abs(y) if steep else abs(x))
    folded = small > _TAN_EIGHTH_PI * large
    t = (small - large if folded else small) / ((small + large if folded else large) + 1e-300)
    turns = t * polynomial(t * t, _ARCTANGENT) + (0.5 if folded else 0.0)
    turns = 1 - turns if steep else turns
    turns = 2 - turns if x < 0 else turns
    turns = 4 - turns if y < 0 else turns
    return wrapped(turns)
