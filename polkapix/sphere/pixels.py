"""NESTED HEALPix pixels (Górski et al. 2005), without branches."""

import numpy as np

from polkapix.compiled import inlined
from polkapix.sphere.trig import quarter_turns


def pixel_count(nside: int) -> int:
    return 12 * nside * nside


def nested_shift(fine: int, coarse: int) -> int:
    """How many bits a pixel number loses between two resolutions."""
    return 2 * (fine.bit_length() - coarse.bit_length())


@inlined
def _interleave(even: int, odd: int) -> int:
    both = even | (odd << 32)
    both = (both | (both << 8)) & 0x00FF00FF00FF00FF
    both = (both | (both << 4)) & 0x0F0F0F0F0F0F0F0F
    both = (both | (both << 2)) & 0x3333333333333333
    both = (both | (both << 1)) & 0x5555555555555555
    return (both | (both >> 31)) & 0xFFFFFFFF


@inlined
def pixel_at(z: float, sin_squared: float, turns: float, nside: int) -> int:
    """The pixel at cos θ = z, sin²θ = sin_squared and φ = turns · π/2, with turns in [0, 4)."""
    # 1 − |z| loses its digits near a pole.
    series = sin_squared * (0.5 + sin_squared * (0.125 + sin_squared * 0.0625))
    radius = np.sqrt(3 * (series if sin_squared < 1e-4 else abs(1 - abs(z))))
    column = np.floor(turns)
    polar = abs(z) > 2 / 3
    rising = (turns - column) * radius if polar else (0.5 + turns) - 0.75 * z
    falling = (1 - (turns - column)) * radius if polar else (0.5 + turns) + 0.75 * z
    rising_face, falling_face = np.floor(rising), np.floor(falling)

    face = rising_face if rising_face < falling_face else falling_face + 8
    face = (rising_face + 4 if rising_face < 4 else 4.0) if rising_face == falling_face else face
    face = (column if z > 0 else column + 8) if polar else face

    last = nside - 1
    up, down = np.int32(rising * nside), np.int32(falling * nside)
    up, down = (min(up, last) if polar else up & last), (min(down, last) if polar else down & last)
    x = (last - down if z > 0 else up) if polar else down
    y = down if polar & (z <= 0) else last - up
    return np.int32(face * (nside * nside)) + _interleave(x, y)  # type: ignore[return-value, arg-type]


@inlined
def pixel_of_vector(x: float, y: float, z: float, nside: int) -> int:
    """The pixel of a unit vector."""
    return pixel_at(z, x * x + y * y, quarter_turns(y, x), nside)
