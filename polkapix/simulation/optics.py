"""What a detector's true beam sees of a continuous sky and of the dipole, and its other light.

x is the scan's direction, z the stated line of sight, and y = z × x.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from polkapix.config.simulation import Faults, PlateHarmonic
from polkapix.kernels.compiled import kernel
from polkapix.simulation.continuous import add_stokes
from polkapix.simulation.path import add_modulated, along_path
from polkapix.simulation.scan import Circle, Turning, block_vectors, phase_steps
from polkapix.sphere.dipole import Motion
from polkapix.sphere.ephemeris import l2_position
from polkapix.sphere.pointing import BLOCK, Located, add_dipoles
from polkapix.sphere.solar import T_CMB
from polkapix.sphere.zodiacal import looked_up, zodiacal_table

# Of any multipole's amplitude before the beam.
_TOLERANCE = 2e-4
# This resolves the bands.
_ZODIACAL_LMAX = 160
_PENCIL = np.array([0.0, 0, 1])


class Beam(NamedTuple):
    """An elliptical Gaussian, as a weighted sum of displaced copies of a narrower round one.

    frames: each copy's x axis and line of sight.
    """

    frames: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, faults: Faults, stated_rad: float, round_rad: float) -> "Beam":
        """Widths are standard deviations: of the stated beam, and of the round one."""
        plus, cross = faults.ellipticity
        shape = np.array([[1 + plus, cross], [cross, 1 - plus]])
        rest = (stated_rad * (1 + faults.width_error)) ** 2 * shape - round_rad**2 * np.eye(2)
        variances, axes = np.linalg.eigh(rest)
        (u, first), (v, second) = (_quadrature(each, round_rad**2) for each in variances)
        places = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2) @ axes.T
        frames = np.array([_displaced(place) @ _true_axes(faults) for place in places])
        return cls(np.ascontiguousarray(frames[:, ::2]), np.outer(first, second).ravel())


def _quadrature(variance: float, smooth: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Hermite's points and weights, for a sky already smoothed by that variance."""
    ratio, n = max(variance, 0) / (smooth or 1), 1
    while (2 * n * ratio / math.e) ** n / math.perm(2 * n, n) > _TOLERANCE:
        n += 1
    points, weights = np.polynomial.hermite_e.hermegauss(n)
    return points * np.sqrt(max(variance, 0)), weights / weights.sum()


def _displaced(step: np.ndarray) -> np.ndarray:
    """The three axes, in rows, after they are carried along a great circle by that step."""
    angle = np.hypot(*step)
    turn = np.array([[0, 0, -step[0]], [0, 0, -step[1]], [*step, 0]])
    sine, versine = np.sinc(angle / np.pi), np.sinc(angle / (2 * np.pi)) ** 2 / 2
    return np.eye(3) + sine * turn + versine * turn @ turn


def _true_axes(faults: Faults) -> np.ndarray:
    return _displaced(np.radians(faults.pointing_error_arcsec) / 3600)


def sky_through(
    beam: Beam,
    grids: Sequence[tuple[np.ndarray, float]],
    lmax: int,
    response: complex,
    circle: Circle,
    samples: int,
) -> np.ndarray:
    """In K, of skies that each have a weight. `response` is ε exp(2iψ), with ψ counted from x."""
    along, across = response.real, response.imag
    mixing = np.array([[1, along, across]])
    if has_plate := bool(circle.plate[1]):
        mixing = np.array([[1, 0, 0], [0, along, across], [0, -across, along]])

    def field(vectors: np.ndarray, _: np.ndarray) -> np.ndarray:
        stokes = np.zeros((3, vectors.shape[1]))
        for grid, scale in grids:
            for frame, weight in zip(*beam, strict=True):
                add_stokes(grid, vectors, frame, scale * weight, stokes)
        return mixing @ stokes

    seen = np.ascontiguousarray(along_path(field, lmax, circle, samples))
    if has_plate:
        add_modulated(circle.plate, 4, seen[1], seen[2], seen[0])
    return seen[0]


def add_plate_signal(
    harmonics: Sequence[PlateHarmonic], wander: np.ndarray, plate: Turning, out: np.ndarray
) -> None:
    """`wander` is each sample's place in the slow drift, from −1 to 1."""
    for part in harmonics:
        size = 1 + part.drift * wander
        add_modulated(plate, part.harmonic, part.cos_k * size, part.sin_k * size, out)


def zodiacal_signal(levels: Mapping[Any, float], circle: Circle, samples: int) -> np.ndarray:
    """In K, along a path in the ecliptic frame, as it is seen in the middle of that time."""
    x, y, _ = l2_position(np.array([circle.start + circle.interval * samples / 2])).T
    table = _zodiacal_table(tuple(levels.items()))

    def field(vectors: np.ndarray, time: np.ndarray) -> np.ndarray:
        each = np.arange(time.size + 1), np.zeros(time.size, np.uint32)
        return looked_up(table, np.arctan2(y, x), vectors[:3], *each).astype(float)

    return along_path(field, _ZODIACAL_LMAX, circle, samples)[0]


@cache
def _zodiacal_table(levels: tuple[tuple[str, float], ...]) -> np.ndarray:
    names, sizes = zip(*levels, strict=True)
    return zodiacal_table(list(names)) @ np.array(sizes, np.float32)[:, None]


def add_true_dipole(faults: Faults, circle: Circle, motion: Motion, out: np.ndarray) -> None:
    """The exact dipole along the true line of sight, and what the beam's moments add to it."""
    linear, square, moments = np.zeros(3), np.zeros((3, 3)), faults.beam_moments
    if moments:
        linear = T_CMB * (np.array(moments.first) - _PENCIL)
    if moments and moments.second is not None:
        boost = 1 + T_CMB * motion.response[1] if motion.response.size else 1
        more = np.array(moments.second) - np.outer(_PENCIL, _PENCIL)
        square = T_CMB * (boost * more - np.trace(more) / 2 * np.eye(3))
    view = _true_axes(faults)[2], linear, square
    _add_dipole(circle.without_plate(), motion, *view, Located.empty(BLOCK), out)


@kernel
def _add_dipole(
    circle: Circle,
    motion: Motion,
    sight: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    pencil: Located,
    out: np.ndarray,
) -> None:
    steps, axes, scratch = phase_steps(circle), np.empty((9, BLOCK)), np.empty((10, BLOCK))
    direction, beta, own, time = scratch[:3], scratch[3:6], scratch[6:9], scratch[9]
    z, x, y = axes[:3], axes[3:6], axes[6:]
    for first in range(0, out.size, BLOCK):
        block_vectors(circle, steps, first, axes)
        for k in range(3):
            a, b, (along, across, ahead) = (k + 1) % 3, (k + 2) % 3, sight
            for i in range(BLOCK):
                y[k, i] = z[a, i] * x[b, i] - z[b, i] * x[a, i]
            for i in range(BLOCK):
                direction[k, i] = along * x[k, i] + across * y[k, i] + ahead * z[k, i]
        for i in range(BLOCK):
            time[i] = circle.start + (first + i) * circle.interval
        add_dipoles(direction, time, motion, beta, pencil, 0)
        own[:] = 0
        for k in range(3):
            solar = motion.solar[k]
            for j, axis in enumerate((x, y, z)):
                for i in range(BLOCK):
                    own[j, i] += axis[k, i] * (solar + beta[k, i])
        block = out[first : first + BLOCK]
        for j in range(3):
            slope, (by_x, by_y, by_z) = linear[j], square[j]
            for i in range(block.size):
                bend = by_x * own[0, i] + by_y * own[1, i] + by_z * own[2, i]
                block[i] += own[j, i] * (slope + bend)
        for i in range(block.size):
            block[i] += np.float64(pencil.solar[i]) + pencil.moving[i]
