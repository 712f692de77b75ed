"""The Doppler dipoles of the Sun's motion and of the orbit."""

import math
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.frames import largest_length
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB
from polkapix.sphere.trig import polynomial

_KELVIN_PER_GHZ = 0.04799243073366221
_ORDERS = 7


class Motion(NamedTuple):
    """Solar and orbital velocities over c, in one frame. An empty table means no dipole.

    response: from `intensity_response`; empty for the thermodynamic temperature.
    aberration_corrected: whether directions are as seen from the barycentre, not from the orbit.
    """

    solar: np.ndarray
    time: np.ndarray
    orbital: np.ndarray
    response: np.ndarray
    aberration_corrected: bool

    @classmethod
    def none(cls) -> "Motion":
        return cls(np.zeros(3), np.empty(0), np.empty((0, 3)), np.empty(0), False)

    @classmethod
    def of(
        cls,
        solar_km_s: np.ndarray,
        time: np.ndarray,
        orbital_km_s: np.ndarray,
        frequency_ghz: float | None = None,
        aberration_corrected: bool = False,
    ) -> "Motion":
        if time.size == 1:
            time, orbital_km_s = time + np.arange(2), np.repeat(orbital_km_s, 2, axis=0)
        solar, orbital = solar_km_s / SPEED_OF_LIGHT_KM_S, orbital_km_s / SPEED_OF_LIGHT_KM_S
        response = np.empty(0) if frequency_ghz is None else intensity_response(frequency_ghz)
        return cls(solar, time, orbital, response, bool(aberration_corrected))

    def largest_coupling(self) -> float:
        """A bound, in K, on the term of `dipoles` that needs both motions."""
        if not self.time.size:
            return 0.0
        q = self.response[1] * T_CMB + 1 if self.response.size else 1.0
        orbital = largest_length(self.orbital)
        return float(1.2 * T_CMB * (2 * q + 1) * np.linalg.norm(self.solar) * orbital)


def intensity_response(frequency_ghz: float) -> np.ndarray:
    """The series of (B(T₀ + t) − B(T₀)) / (dB/dT) in t, t², …, for t in K and B Planck's law."""
    x, size = _KELVIN_PER_GHZ * frequency_ghz / T_CMB, _ORDERS + 1
    # With u = 1 − T₀/T, the occupation is a Taylor series in xu whose terms are polynomials in n.
    n, derivative = 1 / math.expm1(x), np.array([0.0, 1.0])
    u = np.append(0, -((-1 / T_CMB) ** np.arange(1, size)))
    power, series = np.eye(size)[0], np.zeros(size)
    for k in range(1, size):
        derivative = np.convolve(derivative[1:] * np.arange(1, derivative.size), [0, 1, 1])
        power = np.convolve(power, u)[:size] * (x / k)
        series += power * (derivative @ n ** np.arange(derivative.size))
    return series[1:] / series[1]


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


@kernel
def reported_dipoles(
    direction: np.ndarray,
    beta: np.ndarray,
    motion: Motion,
    solar: np.ndarray,
    moving: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """As `dipoles`, through the detector's response and the orbit's aberration."""
    r, series = motion.response, (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if r.size:
        series = r[0], r[1], r[2], r[3], r[4], r[5], r[6]
    sx, sy, sz = motion.solar[0], motion.solar[1], motion.solar[2]
    solar_squared, corrected = sx * sx + sy * sy + sz * sz, motion.aberration_corrected
    for i in range(solar.size):
        x, y, z = direction[0, i], direction[1, i], direction[2, i]
        bx, by, bz = beta[0, i], beta[1, i], beta[2, i]
        solar_along, orbit_along = sx * x + sy * y + sz * z, bx * x + by * y + bz * z
        orbit_squared, cross = bx * bx + by * by + bz * bz, sx * bx + sy * by + sz * bz
        fixed = _doppler(solar_along, solar_squared)
        if corrected:
            # The apparent direction is (n/γ + (1 + β·n/2) β) / (1 + β·n), to third order in β.
            scale = 1 - orbit_along * (1 - orbit_along * (1 - orbit_along))
            kept, added = (1 - 0.5 * orbit_squared) * scale, (1 + 0.5 * orbit_along) * scale
            solar_along = kept * solar_along + added * cross
            orbit_along = kept * orbit_along + added * orbit_squared
        total = _doppler(solar_along + orbit_along, solar_squared + orbit_squared + 2 * cross)
        alone = _doppler(orbit_along, orbit_squared)
        fixed *= polynomial(fixed, series)
        rest = total * polynomial(total, series) - fixed
        solar[i], moving[i], coupling[i] = fixed, rest, rest - alone * polynomial(alone, series)
