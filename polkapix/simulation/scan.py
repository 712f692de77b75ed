"""The cycloidal scan of the paper's section 5.1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polkapix.config.simulation import ScanSettings
from polkapix.kernels.compiled import kernel
from polkapix.simulation.random import stream_key
from polkapix.sphere.dipole import Motion
from polkapix.sphere.ephemeris import DAY_S, l2_orbit, seconds_since_j2000
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import BLOCK, Located, add_dipoles, locate_vectors
from polkapix.sphere.trig import sin_cos
from polkapix.timelines.velocity import cubic_interpolation

SHORTEST_RING_S, LONGEST_RING_S = 40 * 60.0, 65 * 60.0
_NUTATION_PERIOD_S = 324.0
_ARCSEC = np.pi / 180 / 3600


class Circle(NamedTuple):
    """One horn during one ring. basis has two vectors across the spin axis, and then the axis.

    spin and nutation are each (phase at the first sample, phase step per sample).
    """

    basis: np.ndarray
    opening: float
    spin: tuple[float, float]
    nutation: tuple[float, float]
    nutation_size: float
    start: float
    interval: float

    def from_sample(self, first: int) -> "Circle":
        """The same motion, counted from a sample that may lie outside the ring."""
        spin, nutation = (
            (phase + first * step, step) for phase, step in (self.spin, self.nutation)
        )
        return self._replace(spin=spin, nutation=nutation, start=self.start + first * self.interval)


@dataclass(frozen=True)
class Scan:
    """The simulated rings, whose samples lie on one grid of times. `basis` is ecliptic."""

    settings: ScanSettings
    numbers: np.ndarray
    start: np.ndarray
    samples: np.ndarray
    basis: np.ndarray
    phases: np.ndarray
    spin_rate: np.ndarray

    @classmethod
    def of(cls, settings: ScanSettings, seed: int) -> "Scan":
        origin = seconds_since_j2000(settings.start_mjd)
        edges = np.round(_repointing_times(settings) * settings.sample_rate_hz).astype(np.int64)
        numbers = np.arange(0, settings.mission_rings, settings.ring_step)
        middle = (edges[numbers] + edges[numbers + 1]) / 2 / settings.sample_rate_hz
        axis = _spin_axis(settings, middle)
        across = _unit(np.cross([0, 0, 1], axis))
        # Drawn for the whole mission, so that thinning leaves each ring as it is.
        random = np.random.default_rng(stream_key("scan", seed))
        phases = random.uniform(0, 2 * np.pi, (settings.mission_rings, 2))[numbers]
        jitter = random.standard_normal(settings.mission_rings)[numbers]
        return cls(
            settings,
            numbers,
            origin + edges[numbers] / settings.sample_rate_hz,
            np.diff(edges)[numbers],
            np.stack([across, np.cross(axis, across), axis], axis=1),
            phases,
            2 * np.pi / settings.spin_period_s + settings.spin_jitter_arcsec_s * _ARCSEC * jitter,
        )

    @property
    def interval(self) -> float:
        return 1 / self.settings.sample_rate_hz

    @property
    def stop(self) -> np.ndarray:
        """One interval after each ring's last sample."""
        return self.start + self.samples * self.interval

    def times(self, ring: int) -> np.ndarray:
        return self.start[ring] + np.arange(self.samples[ring]) * self.interval

    def circle(self, ring: int, horn_offset_deg: float, frame: str) -> Circle:
        """The horn follows the boresight's path, `horn_offset_deg` ahead on the sky."""
        opening = np.radians(self.settings.opening_deg)
        spin, nutation = self.phases[ring]
        spin += np.radians(horn_offset_deg) / np.sin(opening)
        return Circle(
            self.basis[ring] @ rotation("ecliptic", frame).T,
            float(opening),
            (float(spin), float(self.spin_rate[ring] * self.interval)),
            (float(nutation), 2 * np.pi / _NUTATION_PERIOD_S * self.interval),
            self.settings.nutation_arcsec * _ARCSEC,
            float(self.start[ring]),
            self.interval,
        )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _spin_axis(settings: ScanSettings, elapsed: np.ndarray) -> np.ndarray:
    """It circles the anti-Sun direction."""
    days = np.arange(-2, settings.days + 3) * DAY_S
    daily = l2_orbit(seconds_since_j2000(settings.start_mjd) + days)[0]
    anti_sun = _unit(cubic_interpolation(days, daily, elapsed))
    along = _unit(np.cross([0, 0, 1], anti_sun))
    phase = 2 * np.pi * elapsed[:, None] / (settings.cycloid_period_days * DAY_S)
    sideways = np.cos(phase) * np.cross(anti_sun, along) + np.sin(phase) * along
    radius = np.radians(settings.cycloid_radius_deg)
    return np.cos(radius) * anti_sun + np.sin(radius) * sideways


def _repointing_times(settings: ScanSettings) -> np.ndarray:
    """The axis moves in equal steps, as far as the shortest and longest periods allow."""
    time = np.linspace(0, settings.days * DAY_S, 8 * int(settings.days) + 1)
    speed = np.linalg.norm(np.diff(_spin_axis(settings, time), axis=0), axis=1) / np.diff(time)
    low, high = 0.0, 1.0
    for _ in range(50):
        step = (low + high) / 2
        rings = np.cumsum(np.diff(time) / np.clip(step / speed, SHORTEST_RING_S, LONGEST_RING_S))
        low, high = (step, high) if rings[-1] > settings.mission_rings else (low, step)
    return np.interp(np.arange(settings.mission_rings + 1), np.append(0, rings), time)


@kernel
def _phase_steps(circle: Circle) -> np.ndarray:
    """The sine and cosine of how far spin and nutation turn within a block."""
    steps = np.empty((4, BLOCK))
    for i in range(BLOCK):
        steps[0, i], steps[1, i] = sin_cos(i * circle.spin[1])
        steps[2, i], steps[3, i] = sin_cos(i * circle.nutation[1])
    return steps


@kernel
def _block_vectors(circle: Circle, steps: np.ndarray, first: int, out: np.ndarray) -> None:
    """Lines of sight in out[:3] and scan directions in out[3:6], for a block of samples."""
    basis, size = circle.basis, circle.nutation_size
    ux, uy, uz = basis[0, 0], basis[0, 1], basis[0, 2]
    vx, vy, vz = basis[1, 0], basis[1, 1], basis[1, 2]
    ax, ay, az = basis[2, 0], basis[2, 1], basis[2, 2]
    sin_open, cos_open = sin_cos(circle.opening)
    sin_spin, cos_spin = sin_cos(circle.spin[0] + first * circle.spin[1])
    sin_nod, cos_nod = sin_cos(circle.nutation[0] + first * circle.nutation[1])
    flat, table = out.reshape(-1), steps.reshape(-1)
    for i in range(BLOCK):
        sine = sin_spin * table[BLOCK + i] + cos_spin * table[i]
        cosine = cos_spin * table[BLOCK + i] - sin_spin * table[i]
        tilt_v = size * (sin_nod * table[3 * BLOCK + i] + cos_nod * table[2 * BLOCK + i])
        tilt_u = size * (cos_nod * table[3 * BLOCK + i] - sin_nod * table[2 * BLOCK + i])
        # The tilt is small enough to take to first order, and then to renormalize.
        u, v = sin_open * cosine + cos_open * tilt_u, sin_open * sine + cos_open * tilt_v
        a = cos_open - sin_open * (cosine * tilt_u + sine * tilt_v)
        norm = 1.5 - 0.5 * (u * u + v * v + a * a)
        u, v, a, lift = u * norm, v * norm, a * norm, sine * tilt_u - cosine * tilt_v
        flat[i] = u * ux + v * vx + a * ax
        flat[BLOCK + i] = u * uy + v * vy + a * ay
        flat[2 * BLOCK + i] = u * uz + v * vz + a * az
        flat[3 * BLOCK + i] = cosine * vx - sine * ux + lift * ax
        flat[4 * BLOCK + i] = cosine * vy - sine * uy + lift * ay
        flat[5 * BLOCK + i] = cosine * vz - sine * uz + lift * az


@kernel
def locate_circle(circle: Circle, motion: Motion, nside: int, out: Located) -> None:
    """For a polarizer along the scan."""
    steps, scratch = _phase_steps(circle), np.empty((10, BLOCK))
    direction, polarizer, beta, time = scratch[:3], scratch[3:6], scratch[6:9], scratch[9]
    for first in range(0, out.pixel.size, BLOCK):
        part = slice(first, min(first + BLOCK, out.pixel.size))
        _block_vectors(circle, steps, first, scratch)
        locate_vectors(direction, polarizer, nside, out.pixel[part], out.cos[part], out.sin[part])
        if motion.time.size:
            for i in range(BLOCK):
                time[i] = circle.start + (first + i) * circle.interval
            add_dipoles(direction, time[: part.stop - first], motion, beta, out, first)


def circle_angles(circle: Circle, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, φ and the ψ of a polarizer along the scan."""
    blocks = np.empty((-(-samples // BLOCK), 6, BLOCK))
    steps = _phase_steps(circle)
    for i, block in enumerate(blocks):
        _block_vectors(circle, steps, i * BLOCK, block)
    x, y, z, scan_x, scan_y, scan_z = blocks.transpose(1, 0, 2).reshape(6, -1)[:, :samples]
    theta, phi = np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x) % (2 * np.pi)
    return theta, phi, np.arctan2(x * scan_y - y * scan_x, -scan_z)
