"""Places near a pixel's centre: a towards the south and b towards the east, in pixel widths."""

from typing import Any

import numpy as np

from polkapix.kernels.compiled import inlined
from polkapix.sphere.pixels import pixel_centre

Vector = tuple[float, float, float]
# A pixel's centre, south and east.
Plane = tuple[Vector, Vector, Vector]
# The mean a and b of some points, and their covariance aa, ab and bb.
Spot = tuple[float, float, float, float, float]

_WIDTH_AT_NSIDE_1 = (np.pi / 3) ** 0.5
# A pixel is taken as the centres of its 4 × 4 parts, which have 15/16 of its variance.
_PARTS_ORDER, _PARTS = 2, 16


def pixel_width(nside: int) -> float:
    """In radians, of a square with a pixel's area."""
    return _WIDTH_AT_NSIDE_1 / nside


@inlined
def widths_in_radian(order: np.int32) -> float:
    return (1 << int(order)) / _WIDTH_AT_NSIDE_1


@inlined
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def plane_of(pixel: Any, order: np.int32) -> Plane:
    """No pixel is centred on a pole."""
    x, y, z = pixel_centre(pixel, order)
    radius = np.sqrt(x * x + y * y)
    cos, sin = x * (1 / radius), y * (1 / radius)
    return (x, y, z), (z * cos, z * sin, -radius), (-sin, cos, 0.0)


@inlined
def pixel_spot(pixel: Any, order: np.int32, plane: Plane, scale: float) -> Spot:
    """A pixel's whole area, in any plane nearby. `scale` is that plane's widths in a radian."""
    a = b = aa = ab = bb = 0.0
    for part in range(_PARTS):
        point = pixel_centre(pixel * _PARTS + part, np.int32(order + _PARTS_ORDER))
        # Far from the centre, this keeps distances from it as they are on the sphere.
        stretch = scale * (1 + (1 - dot(point, plane[0])) / 3)
        u, v = stretch * dot(point, plane[1]), stretch * dot(point, plane[2])
        a, b, aa, ab, bb = a + u, b + v, aa + u * u, ab + u * v, bb + v * v
    a, b, share = a / _PARTS, b / _PARTS, 1 / (_PARTS - 1)
    aa, ab, bb = aa - _PARTS * a * a, ab - _PARTS * a * b, bb - _PARTS * b * b
    return a, b, share * aa, share * ab, share * bb


@inlined
def step_between(own: Plane, other: Plane, scale: float) -> tuple[float, float, float, float]:
    """Where one plane's centre lies in another, and the cosine and sine of its south there."""
    a, b = scale * dot(own[0], other[1]), scale * dot(own[0], other[2])
    return a, b, dot(own[1], other[1]), dot(own[1], other[2])


@inlined
def moved(spot: Spot, step: tuple[float, float, float, float], ratio: float) -> Spot:
    """The spot after a `step_between` planes, where `ratio` is the old width over the new."""
    (a, b, aa, ab, bb), c, s = spot, ratio * step[2], ratio * step[3]
    return (
        step[0] + c * a - s * b,
        step[1] + s * a + c * b,
        c * c * aa - 2 * c * s * ab + s * s * bb,
        c * s * (aa - bb) + (c * c - s * s) * ab,
        s * s * aa + 2 * c * s * ab + c * c * bb,
    )


@inlined
def turned(
    axes: tuple[float, float, float, float], c: float, s: float
) -> tuple[float, float, float, float]:
    """The cosine and sine of an angle and of twice it, once it has grown by another."""
    c2, s2 = c * c - s * s, 2 * c * s
    return (
        c * axes[0] - s * axes[1],
        s * axes[0] + c * axes[1],
        c2 * axes[2] - s2 * axes[3],
        s2 * axes[2] + c2 * axes[3],
    )
