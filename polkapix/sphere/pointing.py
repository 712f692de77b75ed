"""From where a detector points to its pixel, polarization weights and dipoles."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.prefetch import prefetch
from polkapix.sphere.dipole import Motion, dipoles, interpolate_orbit, reported_dipoles
from polkapix.sphere.pixels import lattice_point, order_of, pixel_of_point, polar_radius
from polkapix.sphere.trig import double_angle_weights, narrow_sin, quarter_turns, sin_cos, wrapped

NOT_FINITE, OUT_OF_RANGE = -1, -2
# Samples worked on at once: their vectors stay in the first cache.
BLOCK = 416
# Angles are asked for so many at a time and so far ahead, to arrive while others are worked on.
_FETCHED, _AHEAD = 64, 512
_LARGEST_THETA = float(np.float32(np.pi))
_LARGEST_ANGLE = 1e6
_ROOT_SIX = 6**0.5
_HALF_PI_ROUNDING = float(np.cos(np.pi / 2))


class Located(NamedTuple):
    """Per sample: the pixel (or a negative code), cos 2ψ, sin 2ψ and the terms of `dipoles`."""

    pixel: np.ndarray
    cos: np.ndarray
    sin: np.ndarray
    solar: np.ndarray
    moving: np.ndarray
    coupling: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Located":
        return cls(np.empty(size, np.int32), *np.empty((5, size), np.float32))


@kernel
def locate_vectors(
    direction: np.ndarray,
    polarizer: np.ndarray,
    nside: int,
    pixel: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> None:
    """From unit vectors (3, n) along the line of sight and along the polarizer."""
    falling = cos.view(np.int32)  # Scratch space, until the weights are due.
    for i in range(pixel.size):
        x, y, z = direction[0, i], direction[1, i], direction[2, i]
        radius = polar_radius(z, x * x + y * y)
        pixel[i], falling[i] = lattice_point(z, radius, quarter_turns(y, x), nside)
    _number_pixels(pixel, falling, nside)
    for i in range(pixel.size):
        south = np.float32(-polarizer[2, i])
        east = np.float32(direction[0, i] * polarizer[1, i] - direction[1, i] * polarizer[0, i])
        scale = np.float32(2) / (south * south + east * east + np.float32(1e-36))
        cos[i], sin[i] = np.float32(1) - east * east * scale, south * east * scale


@borrowing
def _number_pixels(rising: np.ndarray, falling: np.ndarray, nside: int) -> None:
    """In place of `rising`. A loop of its own fits twice as many 32-bit numbers in a register."""
    order = order_of(nside)
    for i in range(rising.size):
        rising[i] = pixel_of_point(rising[i], falling[i], order)


@kernel
def add_dipoles(
    direction: np.ndarray,
    time: np.ndarray,
    motion: Motion,
    beta: np.ndarray,
    out: Located,
    first: int,
) -> None:
    """Fill the dipole terms of len(time) samples from `first` on. `beta` is scratch space."""
    part = slice(first, first + time.size)
    interpolate_orbit(motion, time, beta)
    solar, moving, coupling = out.solar[part], out.moving[part], out.coupling[part]
    if motion.response.size or motion.aberration_corrected:
        reported_dipoles(direction, beta, motion, solar, moving, coupling)
    else:
        dipoles(direction, beta, motion.solar, solar, moving, coupling)


@inlined
def _sane(theta: float, phi: float, psi: float) -> bool:
    return (theta >= 0) & (theta <= _LARGEST_THETA) & (abs(phi) + abs(psi) < _LARGEST_ANGLE)


@borrowing
def _all_sane(theta: np.ndarray, phi: np.ndarray, psi: np.ndarray) -> bool:
    sane = True
    for i in range(theta.size):
        sane &= _sane(theta[i], phi[i], psi[i])
    return sane


@borrowing
def _locate_unrotated(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    nside: int,
    pixel: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> None:
    falling = cos.view(np.int32)
    for i in range(pixel.size):
        usable = (abs(theta[i]) < 4) & (abs(phi[i]) < _LARGEST_ANGLE)
        colatitude, turns = (theta[i] if usable else 0.0), (phi[i] if usable else 0.0) * (2 / np.pi)
        turns -= 4 * np.floor(turns * 0.25)
        latitude = (np.pi / 2 - colatitude) + _HALF_PI_ROUNDING
        half = narrow_sin(0.5 * min(colatitude, abs(np.pi - colatitude)))
        # Pixels meet on the equator, so z needs all its digits there.
        z = np.copysign(1 - 2 * half * half, latitude) if abs(latitude) > 1e-6 else latitude
        pixel[i], falling[i] = lattice_point(z, _ROOT_SIX * half, wrapped(turns), nside)
    _number_pixels(pixel, falling, nside)
    for i in range(pixel.size):
        cos[i], sin[i] = double_angle_weights(psi[i])


@borrowing
def _locate_in_turn(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    nside: int,
    pixel: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> bool:
    """`_locate_unrotated`, and whether all samples are sane."""
    sane = True
    for first in range(0, theta.size, _FETCHED):
        for i in range(first + _AHEAD, first + _AHEAD + _FETCHED, 8):
            prefetch(theta, i)
            prefetch(phi, i)
            prefetch(psi, i)
        own = slice(first, min(first + _FETCHED, theta.size))
        sane &= _all_sane(theta[own], phi[own], psi[own])
        _locate_unrotated(theta[own], phi[own], psi[own], nside, pixel[own], cos[own], sin[own])
    return sane


@kernel
def _vectors(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, matrix: np.ndarray, out: np.ndarray
) -> None:
    """Rotated lines of sight in out[:3], polarizers in out[3:6]."""
    for i in range(theta.size):
        sane = _sane(theta[i], phi[i], psi[i])
        sin_theta, cos_theta = sin_cos(theta[i] if sane else 0.0)
        sin_phi, cos_phi = sin_cos(phi[i] if sane else 0.0)
        out[0, i], out[1, i], out[2, i] = sin_theta * cos_phi, sin_theta * sin_phi, cos_theta
        out[3, i], out[4, i], out[5, i] = sin_theta, sin_phi, cos_phi
    for i in range(theta.size):
        sin_psi, cos_psi = sin_cos(psi[i])
        sin_theta, sin_phi, cos_phi = out[3, i], out[4, i], out[5, i]
        out[3, i] = cos_psi * out[2, i] * cos_phi - sin_psi * sin_phi
        out[4, i] = cos_psi * out[2, i] * sin_phi + sin_psi * cos_phi
        out[5, i] = -cos_psi * sin_theta
    xx, xy, xz = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    yx, yy, yz = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    zx, zy, zz = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    for row in (0, 3):
        xs, ys, zs = out[row], out[row + 1], out[row + 2]
        for i in range(theta.size):
            x, y, z = xs[i], ys[i], zs[i]
            xs[i] = xx * x + xy * y + xz * z
            ys[i] = yx * x + yy * y + yz * z
            zs[i] = zx * x + zy * y + zz * z


def sight_vectors(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """(6, samples): lines of sight and the directions at ψ from the south, after `matrix`."""
    vectors = np.empty((6, theta.size))
    _vectors(theta, phi, psi, matrix, vectors)
    return vectors


@kernel
def locate_angles(
    time: np.ndarray,
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    matrix: np.ndarray,
    rotated: bool,
    motion: Motion,
    nside: int,
    out: Located,
) -> bool:
    """Fill the first len(time) samples of `out`, and return whether any has a fault.

    `matrix` leads to the frame of the pixels and of `motion`; `rotated` says if that differs.
    """
    scratch, faulty = np.empty((9, BLOCK)), False
    direction, polarizer, beta = scratch[:3], scratch[3:6], scratch[6:]
    size = BLOCK if rotated or motion.time.size else max(time.size, 1)
    for first in range(0, time.size, size):
        part = slice(first, min(first + size, time.size))
        thetas, phis, psis = theta[part], phi[part], psi[part]
        pixel, cos, sin = out.pixel[part], out.cos[part], out.sin[part]
        if rotated:
            # First, since this light loop brings all three angles into the cache at once.
            sane = _all_sane(thetas, phis, psis)
        else:
            sane = _locate_in_turn(thetas, phis, psis, nside, pixel, cos, sin)
        if rotated or motion.time.size:
            _vectors(thetas, phis, psis, matrix, scratch)
        if rotated:
            locate_vectors(direction, polarizer, nside, pixel, cos, sin)
        if not sane:
            faulty = True
            for i in range(pixel.size):
                finite = np.isfinite(thetas[i] + phis[i] + psis[i])
                if not _sane(thetas[i], phis[i], psis[i]):
                    pixel[i] = OUT_OF_RANGE if finite else NOT_FINITE
        if motion.time.size:
            add_dipoles(direction, time[part], motion, beta, out, first)
    return faulty
