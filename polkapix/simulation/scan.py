"""The cycloidal scan of the paper's section 5.1, or one whose spin axis precesses all the time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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


# An angle at the first sample, and its step per sample.
Turning = tuple[float, float]
_AT_REST = 0.0, 0.0
_TURNING = ("spin", "nutation", "precession", "longitude", "plate")


class Circle(NamedTuple):
    """One horn during one ring. basis has two vectors across the spin axis, and then the axis.

    If the axis precesses, `basis` is turned by `precession` about x, then by the anti-Sun
    `longitude` about z, and is then ecliptic; `to_frame` leads on from there.
    """

    basis: np.ndarray
    opening: float
    spin: Turning
    nutation: Turning
    nutation_size: float
    start: float
    interval: float
    precession: Turning
    longitude: Turning
    to_frame: np.ndarray
    plate: Turning

    def from_sample(self, first: int) -> "Circle":
        """The same motion, counted from a sample that may lie outside the ring."""
        later: dict[str, Any] = {"start": self.start + first * self.interval}
        for name in _TURNING:
            phase, step = getattr(self, name)
            later[name] = phase + first * step, step
        return self._replace(**later)

    def every(self, stride: int) -> "Circle":
        """The same motion, with one sample in so many."""
        sparse: dict[str, Any] = {"interval": self.interval * stride}
        for name in _TURNING:
            phase, step = getattr(self, name)
            sparse[name] = phase, step * stride
        return self._replace(**sparse)

    def without_plate(self) -> "Circle":
        """Its polarizer stays along the scan, as the beam's x axis does."""
        return self._replace(plate=_AT_REST)


@dataclass(frozen=True)
class Scan:
    """The simulated rings, whose samples lie on one grid of times. `basis` is ecliptic.

    A precessing scan has no pointing periods, so its rings are equal stretches of time, and its
    `basis` holds before the precession is applied.
    """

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
        # Drawn for the whole mission, so that thinning leaves each ring as it is.
        random = np.random.default_rng(stream_key("scan", seed))
        phases = random.uniform(0, 2 * np.pi, (settings.mission_rings, 2))[numbers]
        jitter = random.standard_normal(settings.mission_rings)[numbers]
        if settings.precession_period_s:
            tilt, spun = (
                np.radians(settings.precession_deg),
                edges[numbers] / settings.sample_rate_hz,
            )
            axis = np.tile([np.cos(tilt), 0, np.sin(tilt)], (numbers.size, 1))
            across, jitter = (
                np.tile([np.sin(tilt), 0, -np.cos(tilt)], (numbers.size, 1)),
                0 * jitter,
            )
            phases = 2 * np.pi * (spun[:, None] / [settings.spin_period_s, _NUTATION_PERIOD_S] % 1)
        else:
            middle = (edges[numbers] + edges[numbers + 1]) / 2 / settings.sample_rate_hz
            axis = _spin_axis(settings, middle)
            across = _unit(np.cross([0, 0, 1], axis))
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
        to_frame, period = rotation("ecliptic", frame), self.settings.precession_period_s
        return Circle(
            self.basis[ring].copy() if period else self.basis[ring] @ to_frame.T,
            float(opening),
            (float(spin), float(self.spin_rate[ring] * self.interval)),
            (float(nutation), 2 * np.pi / _NUTATION_PERIOD_S * self.interval),
            self.settings.nutation_arcsec * _ARCSEC,
            float(self.start[ring]),
            self.interval,
            self._steady(ring, 1 / period if period else 0),
            self._anti_sun(ring) if period else _AT_REST,
            np.array(to_frame, order="C"),
            self._steady(ring, (self.settings.hwp_rpm or 0) / 60),
        )

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ring's ecliptic spin axis at its middle, and how far the pointing strays from it."""
        settings, nodding = self.settings, np.radians(self.settings.nutation_arcsec / 3600)
        if not (period := settings.precession_period_s):
            return self.basis[:, 2], np.full(self.numbers.size, nodding)
        elapsed = (self.start + self.stop) / 2 - self.start[0]
        tilt, phase = np.radians(settings.precession_deg), 2 * np.pi * elapsed / period
        level = np.cos(tilt) - 1j * np.sin(tilt) * np.sin(phase)
        level *= np.exp(1j * self._longitudes.mean(axis=1))
        axis = np.column_stack([level.real, level.imag, np.sin(tilt) * np.cos(phase)])
        swept = np.minimum(np.pi * (self.stop - self.start) / period, np.pi)
        return axis, nodding + 2 * np.arcsin(np.sin(tilt) * np.sin(swept / 2))

    def _steady(self, ring: int, turns_per_s: float) -> Turning:
        """From 0 at the mission's start."""
        sample = round((self.start[ring] - self.start[0]) / self.interval)
        turns = turns_per_s * self.interval
        return 2 * np.pi * (sample * turns % 1), 2 * np.pi * turns

    @cached_property
    def _longitudes(self) -> np.ndarray:
        """Of the anti-Sun direction, at each ring's start and stop."""
        elapsed = np.column_stack([self.start, self.stop]) - self.start[0]
        x, y, _ = _anti_sun(self.settings, elapsed.ravel()).T
        return np.unwrap(np.arctan2(y, x).reshape(-1, 2))

    def _anti_sun(self, ring: int) -> Turning:
        first, last = self._longitudes[ring]
        return float(first), float((last - first) / self.samples[ring])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _anti_sun(settings: ScanSettings, elapsed: np.ndarray) -> np.ndarray:
    days = np.arange(-2, settings.days + 3) * DAY_S
    daily = l2_orbit(seconds_since_j2000(settings.start_mjd) + days)[0]
    return _unit(cubic_interpolation(days, daily, elapsed))


def _spin_axis(settings: ScanSettings, elapsed: np.ndarray) -> np.ndarray:
    """It circles the anti-Sun direction."""
    anti_sun = _anti_sun(settings, elapsed)
    along = _unit(np.cross([0, 0, 1], anti_sun))
    phase = 2 * np.pi * elapsed[:, None] / (settings.cycloid_period_days * DAY_S)
    sideways = np.cos(phase) * np.cross(anti_sun, along) + np.sin(phase) * along
    radius = np.radians(settings.cycloid_radius_deg)
    return np.cos(radius) * anti_sun + np.sin(radius) * sideways


def _repointing_times(settings: ScanSettings) -> np.ndarray:
    """The axis moves in equal steps, as far as the shortest and longest periods allow."""
    if settings.precession_period_s:
        return np.linspace(0, settings.days * DAY_S, settings.mission_rings + 1)
    time = np.linspace(0, settings.days * DAY_S, 8 * int(settings.days) + 1)
    speed = np.linalg.norm(np.diff(_spin_axis(settings, time), axis=0), axis=1) / np.diff(time)
    low, high = 0.0, 1.0
    for _ in range(50):
        step = (low + high) / 2
        rings = np.cumsum(np.diff(time) / np.clip(step / speed, SHORTEST_RING_S, LONGEST_RING_S))
        low, high = (step, high) if rings[-1] > settings.mission_rings else (low, step)
    return np.interp(np.arange(settings.mission_rings + 1), np.append(0, rings), time)


@kernel
def phase_steps(circle: Circle) -> np.ndarray:
    """The sine and cosine of how far spin and nutation turn within a block."""
    steps = np.empty((4, BLOCK))
    for i in range(BLOCK):
        steps[0, i], steps[1, i] = sin_cos(i * circle.spin[1])
        steps[2, i], steps[3, i] = sin_cos(i * circle.nutation[1])
    return steps


@kernel
def block_vectors(circle: Circle, steps: np.ndarray, first: int, out: np.ndarray) -> None:
    """Lines of sight in out[:3] and polarizers along the scan in out[3:6], for a block."""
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
    if circle.plate[1] != 0:
        _turn_by_plate(circle.plate, first, out)
    if circle.precession[1] != 0:
        _turn_in_plane(circle.precession, first, out, 1, 2)
        _turn_in_plane(circle.longitude, first, out, 0, 1)
        _transform(circle.to_frame, out)


@kernel
def _turn_by_plate(plate: Turning, first: int, out: np.ndarray) -> None:
    """The polarizer turns about the line of sight by twice the plate's angle."""
    phase = (plate[0] + first * plate[1]) % np.pi
    for i in range(BLOCK):
        sine, cosine = sin_cos(2 * (phase + i * plate[1]))
        x, y, z, px, py, pz = out[0, i], out[1, i], out[2, i], out[3, i], out[4, i], out[5, i]
        out[3, i] = cosine * px + sine * (y * pz - z * py)
        out[4, i] = cosine * py + sine * (z * px - x * pz)
        out[5, i] = cosine * pz + sine * (x * py - y * px)


@kernel
def _turn_in_plane(angle: Turning, first: int, out: np.ndarray, a: int, b: int) -> None:
    """Both vectors, from the axis a towards the axis b."""
    for i in range(BLOCK):
        sine, cosine = sin_cos(angle[0] + (first + i) * angle[1])
        for row in (0, 3):
            u, v = out[row + a, i], out[row + b, i]
            out[row + a, i], out[row + b, i] = cosine * u - sine * v, sine * u + cosine * v


@kernel
def _transform(matrix: np.ndarray, out: np.ndarray) -> None:
    for row in (0, 3):
        for i in range(BLOCK):
            x, y, z = out[row, i], out[row + 1, i], out[row + 2, i]
            for k in range(3):
                out[row + k, i] = matrix[k, 0] * x + matrix[k, 1] * y + matrix[k, 2] * z


@kernel
def locate_circle(circle: Circle, motion: Motion, nside: int, out: Located) -> None:
    """For a polarizer along the scan, as the sky sees it through any plate."""
    steps, scratch = phase_steps(circle), np.empty((10, BLOCK))
    direction, polarizer, beta, time = scratch[:3], scratch[3:6], scratch[6:9], scratch[9]
    for first in range(0, out.pixel.size, BLOCK):
        part = slice(first, min(first + BLOCK, out.pixel.size))
        block_vectors(circle, steps, first, scratch)
        locate_vectors(direction, polarizer, nside, out.pixel[part], out.cos[part], out.sin[part])
        if motion.time.size:
            for i in range(BLOCK):
                time[i] = circle.start + (first + i) * circle.interval
            add_dipoles(direction, time[: part.stop - first], motion, beta, out, first)


def circle_vectors(circle: Circle, samples: int) -> np.ndarray:
    """(6, samples), as `block_vectors` gives them."""
    blocks = np.empty((-(-samples // BLOCK), 6, BLOCK))
    steps = phase_steps(circle)
    for i, block in enumerate(blocks):
        block_vectors(circle, steps, i * BLOCK, block)
    return np.ascontiguousarray(blocks.transpose(1, 0, 2).reshape(6, -1)[:, :samples])


def circle_angles(circle: Circle, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, φ and the ψ of a polarizer along the scan, as the sky sees it through any plate."""
    x, y, z, scan_x, scan_y, scan_z = circle_vectors(circle, samples)
    theta, phi = np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x) % (2 * np.pi)
    return theta, phi, np.arctan2(x * scan_y - y * scan_x, -scan_z)
