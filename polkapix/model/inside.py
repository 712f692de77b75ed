"""What entries see of the sky inside their pixels: its value, its slopes and its curvatures."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.threads import over_ranges
from polkapix.model.views import EntryView
from polkapix.rings.places import axes_in, spot_in
from polkapix.rings.ringset import RingList
from polkapix.sphere.cubics import MEAN, OWN_MEAN, curvature_at, fit_cubics, slope_at, value_at
from polkapix.sphere.pixels import nested_shift, order_of, pixel_count
from polkapix.sphere.resample import nside_of, resampled
from polkapix.sphere.solar import T_CMB
from polkapix.sphere.tangent import (
    Spot,
    moved,
    pixel_spot,
    pixel_width,
    plane_of,
    step_between,
    turned,
    widths_in_radian,
)
from polkapix.timelines.beams import PLACES

VALUE, SLOPES, LAPLACIAN, STRETCHES = range(4)
_SQUARE_PIXEL = 0.0, 0.0, 1 / 12, 0.0, 1 / 12


class Beams(NamedTuple):
    """What else the SLOPES depend on. Each has a row for each ring, or else no rows.

    dipoles: a vector whose slopes are added to the sky's.
    shapes: a shift along x and y; and what the beam's covariance gains in ½(xx + yy), ½(xx − yy)
        and xy.
    """

    dipoles: np.ndarray = np.empty((0, 3))
    shapes: np.ndarray = np.empty((0, 5))


@dataclass(frozen=True)
class KnownSky:
    """`maps` has the rows of I, or of I, Q and U; and then their `cubics.relative_noise`.

    Q and U count as scalars, which they are but for the few pixels around a pole.
    `beam` is a deviation, in rad.
    Equal maps are one key, so that the templates of one solution share their cubics.
    """

    maps: np.ndarray = field(compare=False)
    beam: float
    checksum: tuple[int, int]

    @classmethod
    def of(cls, maps: np.ndarray, beam: float) -> "KnownSky":
        maps = np.ascontiguousarray(maps)
        return cls(maps, beam, (crc32(maps[0]), crc32(maps[1])))


@dataclass(frozen=True)
class InsidePixels:
    """For entries at one nside. `levels` is a map of what their values are counted from."""

    cubics: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, sky: KnownSky, nside: int, map_nside: int | None = None) -> "InsidePixels":
        """Values are counted from the sky's means in the entries' pixels, or in a coarser map's."""
        own, wanted = min(nside, nside_of(sky.maps)), min(map_nside or nside, nside)
        cubics = _cubics(sky, own)
        return cls(cubics, np.array([_levels(each, wanted) for each in cubics], np.float32))

    def seen(self, view: EntryView, what: int, beams: Beams, over_pixel: bool) -> np.ndarray:
        """Rows of the VALUE; of the SLOPES along x and y; of the LAPLACIAN; or of the STRETCHES,
        which are ∂x² − ∂y² and 2 ∂x∂y. All are in K and radians.

        over_pixel: whether to average over each entry's pixel, and not over its samples.
        """
        out = np.empty((2 if what in (SLOPES, STRETCHES) else 1, view.signal.size), np.float32)
        centre, spread, axis = (view.columns[name].view(np.int32) for name in PLACES)
        entries = *view.pixel_runs, view.ring_row, *view.polarization, (centre, spread, axis)
        level_shift = nested_shift(view.nside, nside_of(self.levels))
        nsides = nside_of(self.cubics[0].T), view.nside, level_shift
        _seen(self.cubics, self.levels, nsides, entries, what, over_pixel, *beams, out)
        return out


def stretch_map(sky: KnownSky) -> np.ndarray:
    """The intensity's STRETCHES on the axes of Q and U, as complex numbers."""
    aa, ab, bb = _cubics(sky, nside := nside_of(sky.maps))[0, :, 2:5].T
    return (aa - bb + 2j * ab) / pixel_width(nside) ** 2


def dipole_inside(view: EntryView, ring_list: RingList) -> np.ndarray:
    """By entry, the dipole less its first order at the pixel's centre."""
    out, dipoles = view.solar + view.moving, T_CMB * ring_list.table["beta"]
    _less_at_centres(view.centres, view.pixel_runs[1], view.ring_row, dipoles, out)
    return out


@kernel
def _less_at_centres(
    centres: np.ndarray, bounds: np.ndarray, rows: np.ndarray, dipoles: np.ndarray, out: np.ndarray
) -> None:
    for p in range(bounds.size - 1):
        x, y, z = centres[0, p], centres[1, p], centres[2, p]
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            out[e] -= dipoles[rows[e], 0] * x + dipoles[rows[e], 1] * y + dipoles[rows[e], 2] * z


def polarizer_and_axis(view: EntryView) -> tuple[np.ndarray, np.ndarray]:
    """By entry, the means of ε exp(2iψ) and of exp(−2iχ), where χ is the angle of x."""
    (q, u), (cos, sin) = view.polarization, _doubled(view.columns[PLACES[2]].view(np.int32))
    return q + 1j * u, cos - 1j * sin


@kernel
def _doubled(words: np.ndarray) -> np.ndarray:
    out = np.empty((2, words.size), np.float32)
    for e in range(words.size):
        _, _, out[0, e], out[1, e] = axes_in(words[e])
    return out


@lru_cache(maxsize=1)
def _cubics(sky: KnownSky, nside: int) -> np.ndarray:
    cubics = np.zeros((sky.maps.shape[1], pixel_count(nside), OWN_MEAN + 1), np.float32)
    for values, noise, out in zip(*sky.maps, cubics, strict=True):
        fit_cubics(*_degraded(values, noise, nside), sky.beam / pixel_width(nside), out)
    return cubics


def _degraded(values: np.ndarray, noise: np.ndarray, nside: int) -> tuple[np.ndarray, np.ndarray]:
    """A pixel that is partly seen has a mean too, but a poorer one."""
    if (parts := values.size // pixel_count(nside)) == 1:
        return values, noise
    seen = np.isfinite(noise)
    share = resampled(seen, nside)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = resampled(np.where(seen, noise, 0), nside) / (parts * share**2)
        noise = np.where(share > 0, noise + (1 - share) ** 2, np.inf)
        values = np.nan_to_num(resampled(values * seen, nside) / share)
    return values.astype(np.float32), noise.astype(np.float32)


def _levels(cubics: np.ndarray, nside: int) -> np.ndarray:
    own, levels = nside_of(cubics.T), cubics[:, OWN_MEAN]
    if nside > own:
        levels = np.empty(pixel_count(nside), np.float32)
        over_ranges(partial(_finer_levels, cubics, own, nside, levels), levels.size)
    elif nside < own:
        means = cubics[:, MEAN].reshape(pixel_count(nside), -1)
        seen = np.maximum(np.count_nonzero(means, axis=1), 1)
        levels = levels - (means - (means.sum(axis=1, dtype=float) / seen)[:, None]).ravel()
    return levels


@kernel
def _finer_levels(
    cubics: np.ndarray, own_nside: int, nside: int, levels: np.ndarray, low: int, high: int
) -> None:
    order, above = order_of(nside), order_of(own_nside)
    for pixel in range(low, high):
        parent = pixel >> 2 * (order - above)
        spot = pixel_spot(pixel, order, plane_of(parent, above), widths_in_radian(above))
        levels[pixel] = value_at(cubics[parent], spot)


@kernel
def _seen(
    cubics: np.ndarray,
    levels: np.ndarray,
    nsides: tuple[int, int, int],
    entries: tuple,
    what: int,
    over_pixel: bool,
    dipoles: np.ndarray,
    shapes: np.ndarray,
    out: np.ndarray,
) -> None:
    pixels, bounds, ring_row, q, u, (centre, spread, axis) = entries
    own_nside, nside, level_shift = nsides
    order, above = order_of(nside), order_of(own_nside)
    shift, scale = 2 * (order - above), widths_in_radian(above)
    plane, step = plane_of(0, above), (0.0, 0.0, 1.0, 0.0)
    # Of I, Q and U: the cubic's terms, and then the level.
    stokes, cubic, held = np.zeros((3, MEAN + 1)), np.empty(MEAN + 1), np.int64(-1)
    for p in range(pixels.size):
        pixel = np.int64(pixels[p])
        if pixel >> shift != held:
            held = pixel >> shift
            for k in range(len(cubics)):
                for term in range(MEAN):
                    stokes[k, term] = cubics[k, held, term]
            if shift or dipoles.size:
                plane = plane_of(held, above)
        for k in range(len(cubics) if what == VALUE else 0):
            stokes[k, MEAN] = levels[k, pixel >> level_shift]
        if shift:
            step = step_between(plane_of(pixel, order), plane, scale)
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            for term in range(MEAN + 1):
                cubic[term] = stokes[0, term] + q[e] * stokes[1, term] + u[e] * stokes[2, term]
            spot = _SQUARE_PIXEL if over_pixel else spot_in(centre[e], spread[e])
            spot = moved(spot, step, own_nside / nside) if shift else spot
            if what == VALUE:
                out[0, e] = value_at(cubic, spot) - cubic[MEAN]
                continue
            cos, sin, cos2, sin2 = turned(axes_in(axis[e]), step[2], step[3])
            if what == SLOPES:
                if shapes.size:
                    spot = _through(spot, shapes[ring_row[e]], (cos, sin, cos2, sin2), scale)
                a, b = slope_at(cubic, spot)
                a, b = scale * a, scale * b
                for k in range(3 if dipoles.size else 0):
                    a += dipoles[ring_row[e], k] * plane[1][k]
                    b += dipoles[ring_row[e], k] * plane[2][k]
                out[0, e], out[1, e] = cos * a + sin * b, cos * b - sin * a
                continue
            aa, ab, bb = curvature_at(cubic, spot)
            if what == LAPLACIAN:
                out[0, e] = scale * scale * (aa + bb)
            else:
                plus, cross = scale * scale * (aa - bb), scale * scale * 2 * ab
                out[0, e], out[1, e] = cos2 * plus + sin2 * cross, cos2 * cross - sin2 * plus


@borrowing
def _through(spot: Spot, shape: np.ndarray, axes: tuple, scale: float) -> Spot:
    (cos, sin, cos2, sin2), area = axes, scale * scale
    plus, cross = cos2 * shape[3] - sin2 * shape[4], sin2 * shape[3] + cos2 * shape[4]
    return (
        spot[0] + scale * (cos * shape[0] - sin * shape[1]),
        spot[1] + scale * (sin * shape[0] + cos * shape[1]),
        spot[2] + area * (shape[2] + plus),
        spot[3] + area * cross,
        spot[4] + area * (shape[2] - plus),
    )
