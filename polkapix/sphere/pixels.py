"""NESTED HEALPix pixels (Górski et al. 2005), without branches."""

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.trig import sin_cos


def pixel_count(nside: int) -> int:
    return 12 * nside * nside


def nested_shift(fine: int, coarse: int) -> int:
    """How many bits a pixel number loses between two resolutions."""
    return 2 * (fine.bit_length() - coarse.bit_length())


@inlined
def _spread(bits: np.int32) -> np.int32:
    """Move bit k to 2k. The casts keep numba from widening to 64 bits, which halves the speed."""
    bits = np.int32(bits | (bits << 8)) & np.int32(0x00FF00FF)
    bits = np.int32(bits | (bits << 4)) & np.int32(0x0F0F0F0F)
    bits = np.int32(bits | (bits << 2)) & np.int32(0x33333333)
    return np.int32(bits | (bits << 1)) & np.int32(0x55555555)


@inlined
def polar_radius(z: float, sin_squared: float) -> float:
    """√(3 (1 − |z|)), by a series in sin²θ where that difference would lose its digits."""
    series = sin_squared * (0.5 + sin_squared * (0.125 + sin_squared * 0.0625))
    return np.sqrt(3 * (series if sin_squared < 1e-4 else abs(1 - abs(z))))


@inlined
def lattice_point(z: float, radius: float, turns: float, nside: int) -> tuple[np.int32, np.int32]:
    """Counts of pixel edges, rising and falling, at cos θ = z and φ = turns · π/2 in [0, 2π).

    The polar caps are unfolded so as to continue the lattice of the equatorial belt.
    """
    column = np.floor(turns)
    most = nside - 1.0
    up = min(np.floor((turns - column) * (radius * nside)), most)
    down = min(np.floor((1 - (turns - column)) * (radius * nside)), most)
    rising = column * nside + (up if z > 0 else nside + most - down)
    falling = column * nside + (nside + most - down if z > 0 else up)
    if abs(z) <= 2 / 3:
        rising, falling = ((0.5 + turns) - 0.75 * z) * nside, ((0.5 + turns) + 0.75 * z) * nside
    return np.int32(rising), np.int32(falling)


@inlined
def pixel_of_point(rising: np.int32, falling: np.int32, order: np.int32) -> np.int32:
    """The pixel at a lattice point, for nside = 2 ** order."""
    last, order = np.int32((1 << (order & 15)) - 1), order & np.int32(15)
    up, down = np.int32(rising >> order), np.int32(falling >> order)
    face = np.int32(up | 4) if up == down else (up if up < down else np.int32(down + 8))
    x, y = _spread(np.int32(falling & last)), _spread(np.int32(~rising & last))
    return np.int32(np.int32(face << (2 * order)) | x | np.int32(y << 1))


@inlined
def order_of(nside: int) -> np.int32:
    order = 0
    while nside >> order > 1:
        order += 1
    return np.int32(order)


@inlined
def _compressed(bits: int) -> int:
    """Move bit 2k to k."""
    bits &= 0x55555555
    bits = (bits | (bits >> 1)) & 0x33333333
    bits = (bits | (bits >> 2)) & 0x0F0F0F0F
    bits = (bits | (bits >> 4)) & 0x00FF00FF
    return (bits | (bits >> 8)) & 0x0000FFFF


@inlined
def pixel_centre(pixel: int, order: np.int32) -> tuple[float, float, float]:
    """As a unit vector, for nside = 2 ** order."""
    nside, face = 1 << int(order), pixel >> (2 * int(order))
    within = pixel & (nside * nside - 1)
    x, y = _compressed(within), _compressed(within >> 1)
    belt = face >> 2
    row = (belt + 2) * nside - x - y - 1
    from_pole = min(row, 4 * nside - row, nside)
    height = 1 - from_pole * from_pole / (3.0 * nside * nside)
    z = (2 * nside - row) * (2 / (3.0 * nside))
    z = np.copysign(height, z) if from_pole < nside else z
    column = 2 * (face & 3) + (belt != 1)
    sine, cosine = sin_cos(np.pi / 4 * (column + (x - y) / from_pole))
    radius = np.sqrt((1 - z) * (1 + z))
    return radius * cosine, radius * sine, z


@kernel
def pixel_centres(pixels: np.ndarray, nside: int) -> np.ndarray:
    """(3, len(pixels)). Importing healpy for this would double a short job's time."""
    order, out = order_of(nside), np.empty((3, pixels.size))
    for i in range(pixels.size):
        out[0, i], out[1, i], out[2, i] = pixel_centre(pixels[i], order)
    return out
