"""A band-limited sky that can be read at any point, through a quintic spline.

The spline's grid is even in θ and φ. A meridian goes on over the pole, where it meets the opposite
one. Both axes of Q and U turn by 180° there, so these are as smooth as I.
"""

import math

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.lanes import four, parts, quad
from polkapix.kernels.prefetch import prefetch
from polkapix.kernels.threads import over_ranges, thread_count
from polkapix.sphere.pointing import BLOCK
from polkapix.sphere.trig import polynomial, quarter_turns

_TAPS, _PAD = 6, 3
# Each tap's weight, in powers of the position between the third tap and the fourth.
SPLINE = tuple(
    tuple(term / 120 for term in tap)
    for tap in (
        (1, -5, 10, -10, 5, -1),
        (26, -50, 20, 20, -20, 5),
        (66, 0, -60, 0, 30, -10),
        (26, 50, 20, -20, -20, 10),
        (1, 5, 10, 10, 5, -5),
        (0, 0, 0, 0, 0, 1),
    )
)
_COLUMNS_AT_ONCE, _POINTS_AT_ONCE, _AHEAD = 64, 1 << 16, 4
_COARSEST_POINTS_NSIDE = 128
# The frame of a point that is not displaced: its x axis and its line of sight, on (x, y, z).
IN_PLACE = np.array([[1.0, 0, 0], [0, 0, 1]])


def grid_rows(lmax: int) -> int:
    """Twice as many as the band needs, and more where that is cheap."""
    return max(2 * lmax, min(4 * lmax, 1024), 32)


def spline_grid(alm: np.ndarray, lmax: int) -> np.ndarray:
    """(θ, φ, 3): the coefficients for I, Q and U, with a margin on each side."""
    import ducc0
    from scipy.ndimage import spline_filter1d

    rows = ducc0.fft.good_size(grid_rows(lmax), True)
    grid = np.empty((rows + 2 * _PAD, 2 * rows + 2 * _PAD + 1, 3), np.float32)
    inner = grid[_PAD:-_PAD, _PAD : -_PAD - 1]
    for fields, spin in ((slice(0, 1), 0), (slice(1, 3), 2)):
        ducc0.sht.synthesis_2d(
            alm=alm[fields].astype(np.complex64),
            map=inner.transpose(2, 0, 1)[fields],
            spin=spin,
            lmax=lmax,
            geometry="F1",
            nthreads=thread_count(),
        )
    spline_filter1d(inner, 5, axis=1, output=inner, mode="grid-wrap")
    for first in range(0, rows, _COLUMNS_AT_ONCE):
        near, far = (
            half[:, first : first + _COLUMNS_AT_ONCE]
            for half in (inner[:, :rows], inner[::-1, rows:])
        )
        around = spline_filter1d(np.concatenate([near, far]), 5, axis=0, mode="grid-wrap")
        near[:], far[:] = around[:rows], around[rows:]
    grid[:_PAD, _PAD : -_PAD - 1] = np.roll(inner[:_PAD][::-1], rows, axis=1)
    grid[-_PAD:, _PAD : -_PAD - 1] = np.roll(inner[-_PAD:][::-1], rows, axis=1)
    grid[:, :_PAD] = grid[:, 2 * rows : 2 * rows + _PAD]
    grid[:, -_PAD - 1 :] = grid[:, _PAD : 2 * _PAD + 1]
    return grid


@borrowing
def _places(
    vectors: np.ndarray, first: int, count: int, frame: np.ndarray, rows: int, out: np.ndarray
) -> None:
    """The row and column in the grid, cos 2ψ and sin 2ψ of a frame that moves with the vectors."""
    ax, ay, az = frame[0, 0], frame[0, 1], frame[0, 2]
    bx, by, bz = frame[1, 0], frame[1, 1], frame[1, 2]
    for i in range(count):
        j = np.uintp(first + i)
        zx, zy, zz = vectors[0, j], vectors[1, j], vectors[2, j]
        xx, xy, xz = vectors[3, j], vectors[4, j], vectors[5, j]
        yx, yy, yz = zy * xz - zz * xy, zz * xx - zx * xz, zx * xy - zy * xx
        x, y = bx * xx + by * yx + bz * zx, bx * xy + by * yy + bz * zy
        z = bx * xz + by * yz + bz * zz
        south = -(ax * xz + ay * yz + az * zz)
        east = x * (ax * xy + ay * yy + az * zy) - y * (ax * xx + ay * yx + az * zx)
        scale = 2 / (south * south + east * east + 1e-300)
        out[0, i] = quarter_turns(np.sqrt(x * x + y * y), z) * (rows / 2) + (_PAD - 0.5)
        out[1, i] = quarter_turns(y, x) * (rows / 2) + _PAD
        out[2, i], out[3, i] = 1 - east * east * scale, south * east * scale


@kernel
def add_stokes(
    grid: np.ndarray, vectors: np.ndarray, frame: np.ndarray, weight: float, out: np.ndarray
) -> None:
    """Add I, Q and U to `out`, (3, n). Q and U are on the axes of `frame`.

    vectors: (6, n), the lines of sight z and then the x axes.
    frame: the x axis and the line of sight of the point to read, on those axes. See IN_PLACE.
    """
    rows, width, flat = grid.shape[0] - 2 * _PAD, 3 * grid.shape[1], grid.reshape(-1)
    places, corner = np.empty((4, BLOCK)), np.zeros(BLOCK + _AHEAD, np.int64)
    down, right = np.empty((_TAPS, BLOCK)), np.empty((_TAPS, BLOCK))
    for first in range(0, out.shape[1], BLOCK):
        count = min(BLOCK, out.shape[1] - first)
        _places(vectors, first, count, frame, rows, places)
        for i in range(count):
            row, column = np.floor(places[0, i]), np.floor(places[1, i])
            corner[i] = (int(row) - 2) * width + 3 * (int(column) - 2)
            places[0, i], places[1, i] = places[0, i] - row, places[1, i] - column
        for k in range(_TAPS):
            tap = SPLINE[k]
            for i in range(count):
                down[k, i] = polynomial(places[0, i], tap)
                right[k, i] = polynomial(places[1, i], tap)
        for i in range(count):
            total = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(_TAPS):
                prefetch(flat, corner[i + _AHEAD] + k * width)
                prefetch(flat, corner[i + _AHEAD] + k * width + 3 * _TAPS)
                start = corner[i] + k * width
                line = right[0, i] * four(flat, start)
                for m in range(1, _TAPS):
                    line = line + right[m, i] * four(flat, start + 3 * m)
                total = total + down[k, i] * line
            intensity, q, u = parts(weight * total)
            j = np.uintp(first + i)
            out[0, j] += intensity
            out[1, j] += q * places[2, i] + u * places[3, i]
            out[2, j] += u * places[2, i] - q * places[3, i]


def pixel_means(grid: np.ndarray, lmax: int, nside: int) -> np.ndarray:
    """(npix, 3), NESTED: the means at the centres of finer pixels, extrapolated to ever finer."""
    enough = 2 ** math.ceil(math.log2(max(lmax / 2, _COARSEST_POINTS_NSIDE, nside)))
    coarse, fine = (_centre_means(grid, nside, n) for n in (enough, 2 * enough))
    return fine + (fine - coarse) / 3


def _centre_means(grid: np.ndarray, nside: int, finer: int) -> np.ndarray:
    import ducc0

    means, within = np.empty((12 * nside**2, 3), np.float32), (finer // nside) ** 2
    pixels, step = ducc0.healpix.Healpix_Base(finer, "NEST"), max(_POINTS_AT_ONCE // within, 1)

    def fill(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            last = min(first + step, stop)
            x, y, z = pixels.pix2vec(np.arange(first * within, last * within)).T
            radius, stokes = np.sqrt(x * x + y * y), np.zeros((3, x.size))
            southwards = np.array([x, y, z, z * x / radius, z * y / radius, -radius])
            add_stokes(grid, southwards, IN_PLACE, 1.0, stokes)
            means[first:last] = stokes.reshape(3, -1, within).mean(axis=2).T

    over_ranges(fill, len(means))
    return means
