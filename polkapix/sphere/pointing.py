"""From where a detector points to its pixel, polarization weights and dipoles."""

from typing import NamedTuple

import numpy as np

from polkapix.compiled import inlined, kernel
from polkapix.sphere.dipole import Motion, dipoles, interpolate_orbit
from polkapix.sphere.pixels import pixel_at, pixel_of_vector
from polkapix.sphere.trig import sin_cos

NOT_FINITE, OUT_OF_RANGE = -1, -2
# Samples worked on at once: their vectors stay in the first cache.
BLOCK = 416
_LARGEST_THETA = float(np.float32(np.pi))
_LARGEST_ANGLE = 1e6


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
    for i in range(pixel.size):
        pixel[i] = pixel_of_vector(direction[0, i], direction[1, i], direction[2, i], nside)
    for i in range(pixel.size):
        south = -polarizer[2, i]
        east = direction[0, i] * polarizer[1, i] - direction[1, i] * polarizer[0, i]
        scale = 1 / (south * south + east * east + 1e-300)
        cos[i], sin[i] = 1 - 2 * east * east * scale, 2 * south * east * scale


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
    dipoles(direction, beta, motion.solar, out.solar[part], out.moving[part], out.coupling[part])


@inlined
def _fault(theta: float, phi: float, psi: float) -> int:
    finite = (abs(theta) < np.inf) & (abs(phi) < np.inf) & (abs(psi) < np.inf)
    sane = (theta >= 0) & (theta <= _LARGEST_THETA) & (abs(phi) + abs(psi) < _LARGEST_ANGLE)
    return 0 if sane else (OUT_OF_RANGE if finite else NOT_FINITE)


@kernel
def _locate_unrotated(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    nside: int,
    pixel: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> None:
    for i in range(pixel.size):
        fault = _fault(theta[i], phi[i], psi[i])
        sine, z = sin_cos(0.0 if fault else theta[i])
        turns = (0.0 if fault else phi[i]) * (2 / np.pi)
        turns -= 4 * np.floor(turns * 0.25)
        found = pixel_at(z, sine * sine, turns if turns < 4 else 0.0, nside)
        pixel[i] = fault if fault else found
    for i in range(pixel.size):
        sin[i], cos[i] = sin_cos(2 * psi[i])


@kernel
def _vectors(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, matrix: np.ndarray, out: np.ndarray
) -> None:
    """Rotated lines of sight in out[:3], polarizers in out[3:6]."""
    for i in range(theta.size):
        fault = _fault(theta[i], phi[i], psi[i])
        sin_theta, cos_theta = sin_cos(0.0 if fault else theta[i])
        sin_phi, cos_phi = sin_cos(0.0 if fault else phi[i])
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
) -> None:
    """`matrix` leads to the frame of the pixels and of `motion`; `rotated` says if it differs."""
    scratch = np.empty((9, BLOCK))
    direction, polarizer, beta = scratch[:3], scratch[3:6], scratch[6:]
    for first in range(0, time.size, BLOCK):
        part = slice(first, min(first + BLOCK, time.size))
        thetas, phis, psis = theta[part], phi[part], psi[part]
        pixel, cos, sin = out.pixel[part], out.cos[part], out.sin[part]
        if rotated or motion.time.size:
            _vectors(thetas, phis, psis, matrix, scratch)
        if rotated:
            locate_vectors(direction, polarizer, nside, pixel, cos, sin)
            for i in range(pixel.size):
                fault = _fault(thetas[i], phis[i], psis[i])
                pixel[i] = fault if fault else pixel[i]
        else:
            _locate_unrotated(thetas, phis, psis, nside, pixel, cos, sin)
        if motion.time.size:
            add_dipoles(direction, time[part], motion, beta, out, first)
