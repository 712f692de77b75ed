"""The sky's gradient inside a pixel, which would otherwise pass for the templates.

A ring crosses a pixel to one side of its centre, and so sees that side's sky. So do the columns
that follow the ring. This term is fitted beside them, and takes that up. Its amplitude is near 1
for a real sky, and 0 for one that is constant in its pixels.
"""

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.model.entry_table import EntryTable
from polkapix.model.templates.base import Columns, Known, Template
from polkapix.model.views import EntryView, TableView
from polkapix.rings.rings import repeats_circle
from polkapix.rings.ringset import RingList
from polkapix.sphere.pixels import nested_shift, pixel_centres
from polkapix.sphere.resample import nside_of

# Makes a difference of pixel means a derivative, to fourth order along it.
_SHARPENING = 5 / 24


class Gradient(Template, kind="gradient"):
    uses_sky = is_sky = True

    def learn(self, entries: EntryTable, sky: np.ndarray, known: Known) -> np.ndarray:
        """(npix, 3): the intensity's gradient as a vector, in K per radian."""
        intensity = np.full(sky.shape[1], np.nan, np.float32)
        intensity[entries.all_pixels] = sky[0, entries.all_pixels]
        nside = entries.nside
        k = np.arange(nside.bit_length())
        bits = ((np.arange(nside)[:, None] >> k & 1) << 2 * k).sum(axis=1)
        gradient = np.zeros((intensity.size, 3), np.float32)
        for face in range(12 if nside > 1 else 0):
            pixels = face * nside**2 + bits[:, None] + 2 * bits
            centres = pixel_centres(pixels.ravel(), nside).T.reshape(nside, nside, 3)
            _fill_face(intensity[pixels], centres, pixels, gradient)
        return gradient

    def columns(self, ring_list: RingList, sky: np.ndarray, learnt: np.ndarray) -> Columns:
        nside, (circles, scale) = nside_of(learnt.T), _circles(ring_list.table)

        def column(view: EntryView) -> list[np.ndarray]:
            out = np.zeros(view.signal.size, np.float32)
            # It is sky, so a map keeps it. Only the solver, whose entries these are, must not.
            if isinstance(view, TableView) and view.nside >= nside:
                pixels, bounds = view.pixel_runs
                own = learnt[pixels >> nested_shift(view.nside, nside)]
                _across_ring(view.centres, own, bounds, view.ring_row, circles, scale, out)
            return [out]

        return column


def _circles(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ring's axis with the cosine of its opening, and the scale of a step towards it."""
    circles = np.column_stack([table["axis"], np.cos(table["opening"])])
    return circles, repeats_circle(table) / np.maximum(np.sin(table["opening"]) ** 2, 1e-3)


@kernel
def _difference(values: np.ndarray, i: int) -> float:
    """Between the two neighbours. The next two undo most of its smoothing, and of the pixel's.

    Otherwise the fitted amplitude would suit the finest scales, and leave the others to a lag.
    """
    near = values[min(i + 1, values.size - 1)] - values[max(i - 1, 0)]
    if not 2 <= i < values.size - 2:
        return near
    far = values[i + 2] - values[i - 2]
    return near if np.isnan(far) else near + _SHARPENING * (2 * near - far)


@kernel
def _fill_face(
    values: np.ndarray, centres: np.ndarray, pixels: np.ndarray, gradient: np.ndarray
) -> None:
    """From the differences along the face's two axes, which are not at right angles."""
    last = len(values) - 1
    for i in range(last + 1):
        for j in range(last + 1):
            up, down, right, left = min(i + 1, last), max(i - 1, 0), min(j + 1, last), max(j - 1, 0)
            first, second = _difference(values[:, j], i), _difference(values[i], j)
            if np.isnan(first + second):
                continue
            aa = ab = bb = 0.0
            for k in range(3):
                a, b = (
                    centres[up, j, k] - centres[down, j, k],
                    centres[i, right, k] - centres[i, left, k],
                )
                aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
            determinant = aa * bb - ab * ab
            for k in range(3):
                a, b = (
                    centres[up, j, k] - centres[down, j, k],
                    centres[i, right, k] - centres[i, left, k],
                )
                along = a * (bb * first - ab * second) + b * (aa * second - ab * first)
                gradient[pixels[i, j], k] = along / determinant


@kernel
def _across_ring(
    centres: np.ndarray,
    gradient: np.ndarray,
    bounds: np.ndarray,
    ring_row: np.ndarray,
    circles: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
) -> None:
    """The gradient towards the ring's axis, times the step that way from the centre to the ring."""
    for p in range(bounds.size - 1):
        x, y, z = centres[0, p], centres[1, p], centres[2, p]
        gx, gy, gz = gradient[p, 0], gradient[p, 1], gradient[p, 2]
        for e in range(np.uintp(bounds[p]), np.uintp(bounds[p + 1])):
            b = ring_row[e]
            ax, ay, az = circles[b, 0], circles[b, 1], circles[b, 2]
            step = circles[b, 3] - (ax * x + ay * y + az * z)
            out[e] = scale[b] * step * (ax * gx + ay * gy + az * gz)
