"""The Doppler dipoles of the Sun's motion and of the orbit."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB


class Motion(NamedTuple):
    """Solar and orbital velocities over c, in one frame. An empty table means no dipole."""

    solar: np.ndarray
    time: np.ndarray
    orbital: np.ndarray

    @classmethod
    def none(cls) -> "Motion":
        return cls(np.zeros(3), np.empty(0), np.empty((0, 3)))

    @classmethod
    def of(cls, solar_km_s: np.ndarray, time: np.ndarray, orbital_km_s: np.ndarray) -> "Motion":
        if time.size == 1:
            time, orbital_km_s = time + np.arange(2), np.repeat(orbital_km_s, 2, axis=0)
        return cls(solar_km_s / SPEED_OF_LIGHT_KM_S, time, orbital_km_s / SPEED_OF_LIGHT_KM_S)


@inlined
def _doppler(along: float, squared: float) -> float:
    """T₀ (√(1−β²)/(1−β·n) − 1), by series that are exact to 1e-14 for β near 1e-3."""
    slowing = squared * (0.5 + squared * (0.125 + squared * 0.0625))
    return T_CMB * (along - slowing) * (1 + along * (1 + along * (1 + along * (1 + along))))


@kernel
def interpolate_orbit(motion: Motion, time: np.ndarray, beta: np.ndarray) -> None:
    """Fill beta[:, :len(time)] with the orbital velocity at increasing times."""
    nodes, orbital = motion.time, motion.orbital
    row, above = 0, nodes.size - 1
    while above - row > 1:
        middle = (row + above) // 2
        row, above = (middle, above) if nodes[middle] <= time[0] else (row, middle)
    first = 0
    while first < time.size:
        last = time.size
        if row < nodes.size - 2 and time[-1] >= nodes[row + 1]:
            last = first
            while time[last] < nodes[row + 1]:
                last += 1
        origin, span = nodes[row], nodes[row + 1] - nodes[row]
        for axis in range(3):
            start = orbital[row, axis]
            slope = (orbital[row + 1, axis] - start) / span
            for i in range(np.uintp(first), np.uintp(last)):
                beta[axis, i] = start + slope * (time[i] - origin)
        first, row = last, row + 1


@kernel
def dipoles(
    direction: np.ndarray,
    beta: np.ndarray,
    solar_beta: np.ndarray,
    solar: np.ndarray,
    moving: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """solar; moving = total − solar; coupling = moving − the orbital dipole alone. All in K."""
    sx, sy, sz = solar_beta[0], solar_beta[1], solar_beta[2]
    solar_squared = sx * sx + sy * sy + sz * sz
    for i in range(solar.size):
        x, y, z = direction[0, i], direction[1, i], direction[2, i]
        bx, by, bz = beta[0, i], beta[1, i], beta[2, i]
        solar_along, orbit_along = sx * x + sy * y + sz * z, bx * x + by * y + bz * z
        orbit_squared = bx * bx + by * by + bz * bz
        total_squared = solar_squared + orbit_squared + 2 * (sx * bx + sy * by + sz * bz)
        fixed = _doppler(solar_along, solar_squared)
        rest = _doppler(solar_along + orbit_along, total_squared) - fixed
        solar[i], moving[i] = fixed, rest
        coupling[i] = rest - _doppler(orbit_along, orbit_squared)
