"""Random numbers that are a pure function of a key and a position.

No generator has a state, so no result depends on chunks, threads or the order of jobs.
"""

import hashlib
import math

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.trig import polynomial

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_ARCTANH = tuple(1 / (2 * k + 1) for k in range(5))
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def stream_key(*labels: int | str) -> int:
    """A key for one purpose, from a seed and whatever else tells its stream from the others."""
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@inlined
def draw(key: int, position: int) -> int:
    """64 bits, by SplitMix64 (Steele, Lea & Flood 2014). They also serve as a further key."""
    z = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@inlined
def uniform(key: int, position: int) -> float:
    return (draw(key, position) & (2**53 - 1)) * 2.0**-53


@inlined
def _normal_pair(bits: int) -> tuple[float, float]:
    """Box-Muller, with 40 bits for the radius: the tails reach 7.5 σ."""
    raw = np.float64(((bits & (2**40 - 1)) + 0.5) * 2.0**-40).view(np.int64)
    exponent = (raw - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(raw - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    radius = np.sqrt(-2 * (exponent * math.log(2) + 2 * s * polynomial(s * s, _ARCTANH)))
    half = ((bits >> 40) + 0.5) * (np.pi * 2.0**-24)
    sine, cosine = half * polynomial(half * half, _SINE), polynomial(half * half, _COSINE)
    return radius * (1 - 2 * sine * sine), radius * 2 * sine * cosine


@kernel
def fill_normal(key: int, substream: int, out: np.ndarray) -> None:
    """The first len(out) standard normal numbers of one of a key's substreams."""
    own = draw(key, substream)
    for i in range(out.size // 2):
        out[2 * i], out[2 * i + 1] = _normal_pair(draw(own, i))
    if out.size % 2:
        out[out.size - 1] = _normal_pair(draw(own, out.size // 2))[0]


def normal(key: int, substream: int, size: int) -> np.ndarray:
    out = np.empty(size)
    fill_normal(key, substream, out)
    return out
