"""What entries see of the sky inside their pixels: its value, its slopes and its curvatures."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from zlib import crc32

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import over_ranges
from polkapix.model.views import EntryView
from polkapix.rings.places import axes_in, spot_in
from polkapix.sphere.cubics import MEAN, OWN_MEAN, curvature_at, fitted_cubics, slope_at, value_at
from polkapix.sphere.pixels import nested_shift, order_of, pixel_count
from polkapix.sphere.resample import nside_of, resampled
from polkapix.sphere.tangent import (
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


@dataclass(frozen=True)
class KnownSky:
    """`maps` has the intensity and its `cubics.relative_noise`. `beam` is a deviation, in rad.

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
        cubics, wanted = (
            _cubics(sky, min(nside, nside_of(sky.maps))),
            min(map_nside or nside, nside),
        )
        own, levels = nside_of(cubics.T), cubics[:, OWN_MEAN]
        if wanted > own:
            levels = np.empty(pixel_count(wanted), np.float32)
            over_ranges(partial(_finer_levels, cubics, own, wanted, levels), levels.size)
        elif wanted < own:
            means = cubics[:, MEAN].reshape(pixel_count(wanted), -1)
            seen = np.maximum(np.count_nonzero(means, axis=1), 1)
            levels = levels - (means - (means.sum(axis=1, dtype=float) / seen)[:, None]).ravel()
        return cls(cubics, np.ascontiguousarray(levels, np.float32))

    def seen(self, view: EntryView, what: int, dipoles: np.ndarray) -> np.ndarray:
        """Rows of the VALUE; of the SLOPES along x and y; of the LAPLACIAN; or of the STRETCHES,
        which are ∂x² − ∂y² and 2 ∂x∂y. All are in K and radians.

        dipoles: by ring, a vector whose slopes are added to the sky's; or no rows.
        """
        out = np.empty((2 if what in (SLOPES, STRETCHES) else 1, view.signal.size), np.float32)
        words = tuple(view.columns[name].view(np.int32) for name in PLACES)
        entries = *view.pixel_runs, view.ring_row, words
        nsides = (
            nside_of(self.cubics.T),
            view.nside,
            nested_shift(view.nside, nside_of(self.levels)),
        )
        _seen(self.cubics, self.levels, *nsides, *entries, what, dipoles, out)
        return out


@lru_cache(maxsize=1)
def _cubics(sky: KnownSky, nside: int) -> np.ndarray:
    values, noise = sky.maps
    if (parts := values.size // pixel_count(nside)) > 1:
        # A pixel that is partly seen has a mean too, but a poorer one.
        seen = np.isfinite(noise)
        share = resampled(seen, nside)
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = resampled(np.where(seen, noise, 0), nside) / (parts * share**2)
            noise = np.where(share > 0, noise + (1 - share) ** 2, np.inf).astype(np.float32)
            values = np.nan_to_num(resampled(values * seen, nside) / share).astype(np.float32)
    return fitted_cubics(values, noise, sky.beam / pixel_width(nside))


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
    own_nside: int,
    nside: int,
    level_shift: int,
    pixels: np.ndarray,
    bounds: np.ndarray,
    ring_row: np.ndarray,
    words: tuple[np.ndarray, np.ndarray, np.ndarray],
    what: int,
    dipoles: np.ndarray,
    out: np.ndarray,
) -> None:
    (centre, spread, axis), order, above = words, order_of(nside), order_of(own_nside)
    shift, scale, cubic = 2 * (order - above), widths_in_radian(above), np.empty(MEAN)
    plane, step = plane_of(0, above), (0.0, 0.0, 1.0, 0.0)
    for p in range(pixels.size):
        pixel = np.int64(pixels[p])
        for term in range(MEAN):
            cubic[term] = cubics[pixel >> shift, term]
        if shift or dipoles.size:
            plane = plane_of(pixel >> shift, above)
        if shift:
            step = step_between(plane_of(pixel, order), plane, scale)
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            spot = spot_in(centre[e], spread[e])
            spot = moved(spot, step, own_nside / nside) if shift else spot
            if what == VALUE:
                out[0, e] = value_at(cubic, spot) - levels[pixel >> level_shift]
                continue
            cos, sin, cos2, sin2 = turned(axes_in(axis[e]), step[2], step[3])
            if what == SLOPES:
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
