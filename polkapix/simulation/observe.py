"""What a horn's detectors record, as timelines or straight into rings."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from polkapix.config.simulation import SimulatedDetector, SimulationSettings
from polkapix.kernels.compiled import kernel
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.threads import ordered_map
from polkapix.rings.make import Half, motion_between
from polkapix.rings.rings import Rings
from polkapix.simulation.compress import Compression, Recording, simulated_rings
from polkapix.simulation.lag import AHEAD, LagFilter
from polkapix.simulation.noise import DetectorNoise
from polkapix.simulation.optics import (
    Beam,
    add_plate_signal,
    add_true_dipole,
    sky_through,
    zodiacal_signal,
)
from polkapix.simulation.random import draw, normal, stream_key, uniform
from polkapix.simulation.scan import Circle, Scan, circle_angles, locate_circle
from polkapix.simulation.truth import slow_sine, true_gains
from polkapix.sphere.ephemeris import DAY_S
from polkapix.sphere.pixels import nested_shift
from polkapix.sphere.pointing import Located
from polkapix.sphere.resample import nside_of
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import Velocity, l2_velocity

UNIT = "K_CMB"
_GLITCH_K, _LONGEST_GLITCH = 0.01, 15
_BEFORE_THE_GAIN = "lag", "bandpass", "beam_moments", "plate_signal", "zodiacal_k"


class Sky(NamedTuple):
    """`stokes` is (npix, 3): I, Q and U in K, NESTED, and NaN where the sky is not known.

    A continuous sky is observed in its `grid`, and `stokes` has its pixel means.
    beams: the σ in radians of the stated beam, which `stokes` holds, and of the grid's.
    """

    stokes: np.ndarray
    frame: str
    grid: np.ndarray | None = None
    lmax: int = 0
    beams: Sequence[float] = ()

    @property
    def nside(self) -> int:
        return nside_of(self.stokes.T)


class Horn:
    """Detectors that share their pointing and their sky. They see the dipole at `frequency_ghz`.

    solar_dipole: the configured one, which the rings' dipole terms follow whatever the true one.
    components: the parts of `sky` that the detectors' `bandpass` names, in its frame and pixels.
    """

    def __init__(
        self,
        settings: SimulationSettings,
        solar_dipole: Sequence[float],
        detectors: Sequence[SimulatedDetector],
        sky: Sky,
        frequency_ghz: float | None = None,
        components: Mapping[str, Sky] | None = None,
    ) -> None:
        self.frequency_ghz, self.components = frequency_ghz, components or {}
        if settings.scan.hwp_rpm:
            # A plate mirrors the polarizers' angles.
            detectors = [d.model_copy(update={"angle_deg": -d.angle_deg}) for d in detectors]
        self.settings, self.detectors, self.sky = settings, detectors, sky
        self.scan = scan = Scan.of(settings.scan, settings.seed)
        orbit = l2_velocity(scan.start[0], scan.stop[-1])
        moving = Velocity(orbit.time, orbit.km_s * (settings.dipole == "total"), orbit.frame)
        self.velocity = moving.between(scan.start[0], scan.stop[-1], "ecliptic")
        self._sensed = None if settings.dipole == "none" else self.velocity
        mission = self._sensed, scan.start[0], scan.stop[-1]
        self._motion_in = cache(partial(motion_between, *mission, frequency_ghz=frequency_ghz))
        self._stated_dipole = self._true_dipole = solar_dipole and tuple(solar_dipole)
        if true := settings.solar_dipole:
            self._true_dipole = true.speed_km_s, true.longitude_deg, true.latitude_deg
        self._lags = {d.name: LagFilter.of(d.lag, scan.interval) for d in detectors if d.lag}
        times, shape = (scan.numbers, scan.start, scan.stop, 1 / scan.interval), settings.noise
        self._noise = {
            d.name: DetectorNoise.draw((d.noise or shape).spectrum, (settings.seed, d.name), *times)
            for d in detectors
            if d.sigma
        }
        self._gains = {d.name: true_gains(settings, d.name, d.true_gain) for d in detectors}
        self._beams = {d.name: Beam.of(d, *sky.beams) for d in detectors if sky.beams}

    def timelines(self, rings: range) -> Iterator[dict[str, Timeline]]:
        """Ring by ring, with ecliptic pointing."""

        def observe(ring: int) -> dict[str, Timeline]:
            located, time = self._as_seen(ring, self.sky.nside), self.scan.times(ring)
            theta, phi, psi = circle_angles(self._circle(ring, "ecliptic"), time.size)
            number, result = np.full(time.size, self.scan.numbers[ring]), {}
            for detector in self.detectors:
                signal, flag = self._record(detector, ring, located, 0)
                angles = theta, phi, psi + np.radians(detector.angle_deg)
                result[detector.name] = Timeline(
                    time, number, signal, *angles, "ecliptic", flag, self._sensed, UNIT
                )
            return result

        return ordered_map(observe, rings)

    def rings(
        self,
        rings: range,
        nside: int,
        frame: str,
        half: Half | None = None,
        cut_spikes: bool = True,
        horns: Mapping[str, str] | None = None,
        baseline_s: float | None = None,
        subpixel: bool = False,
        beam_moments: Mapping[str, Any] | None = None,
    ) -> list[Rings]:
        """Each detector's rings, with no timeline kept.

        horns: by detector, a name that those share which are to share their dropped samples.
        beam_moments: by detector, the stated ones, which the rings' dipole terms follow.
        """
        finest = max(nside, self.sky.nside) if frame == self.sky.frame else self.sky.nside
        motion = self._motion_in(frame, self._stated_dipole)

        def observe(ring: int) -> tuple[Located, list[Recording]]:
            located = self._as_seen(ring, finest)
            shift = nested_shift(finest, self.sky.nside)
            recorded = [self._record(detector, ring, located, shift) for detector in self.detectors]
            if frame != self.sky.frame or self._true_dipole != self._stated_dipole:
                locate_circle(self._circle(ring, frame), motion, nside, located)
            elif finest > nside:
                np.right_shift(located.pixel, nested_shift(finest, nside), out=located.pixel)
            return located, recorded

        named = [
            Detector(
                *(d.name, d.efficiency, None, None, self.frequency_ghz, (horns or {}).get(d.name)),
                beam_moments=(beam_moments or {}).get(d.name),
            )
            for d in self.detectors
        ]
        angles = [detector.angle_deg for detector in self.detectors]
        wanted = Compression(
            named,
            angles,
            nside,
            frame,
            UNIT,
            motion,
            half,
            cut_spikes,
            bool(horns),
            baseline_s or 0.0,
            subpixel,
            partial(self._circle, frame=frame),
        )
        return simulated_rings(self.scan, rings, observe, wanted)

    def _circle(self, ring: int, frame: str) -> Circle:
        return self.scan.circle(ring, self.detectors[0].horn_offset_deg, frame)

    def _as_seen(self, ring: int, nside: int, samples: range | None = None) -> Located:
        """In the sky's frame, with the true dipole. `samples` may reach beyond the ring's own."""
        samples, frame = samples or range(self.scan.samples[ring]), self.sky.frame
        located, circle = Located.empty(len(samples)), self._circle(ring, frame)
        motion = self._motion_in(frame, self._true_dipole)
        locate_circle(circle.from_sample(samples.start), motion, nside, located)
        return located

    def _record(
        self, detector: SimulatedDetector, ring: int, located: Located, shift: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signal and its flags."""
        settings, name, samples = self.settings, detector.name, located.pixel.size
        number, gain = int(self.scan.numbers[ring]), self._gains[name][ring]
        signal = self._noise[name].timeline(ring, samples) if detector.sigma else np.zeros(samples)
        kick = normal(stream_key("offset", settings.seed, name), number, 1)[0]
        offset, flag = settings.ring_offset_rms_k * kick, np.empty(samples, bool)
        if self._beams or any(getattr(detector, key) for key in _BEFORE_THE_GAIN):
            seen = self._seen(detector, ring, located, shift)
            signal = detector.sigma * signal + gain * (seen + offset)
            np.isnan(seen, out=flag)
        else:
            view = self.sky.stokes, shift, _response(detector), self._sensed is not None
            _add_sky(located, *view, detector.sigma, gain, offset, signal, flag)
        if detector.nonlinearity_per_k:
            signal *= 1 + detector.nonlinearity_per_k / gain * signal
        key = stream_key("glitch", settings.seed, name)
        _add_glitches(key, number, settings.flagged_fraction, gain * _GLITCH_K, signal, flag)
        return signal, flag

    def _seen(
        self, detector: SimulatedDetector, ring: int, located: Located, shift: int
    ) -> np.ndarray:
        """In K, through the detector's time constants, as if the ring had always been turning."""
        lag, size = self._lags.get(detector.name), located.pixel.size
        seen = self._in_pixels(detector, located, shift)
        if lag:
            before, after = (
                self._in_pixels(detector, self._as_seen(ring, self.sky.nside, samples), 0)
                for samples in (range(-lag.lead, 0), range(size, size + AHEAD))
            )
            seen = np.concatenate([before, seen, after])
        circle = self._circle(ring, self.sky.frame).from_sample(-lag.lead if lag else 0)
        self._add_optics(detector, circle, seen)
        if detector.zodiacal_k:
            ecliptic = self._circle(ring, "ecliptic").from_sample(-lag.lead if lag else 0)
            seen += zodiacal_signal(detector.zodiacal_k, ecliptic, seen.size)
        return lag.applied(*np.split(seen, [lag.lead, -AHEAD])) if lag else seen

    def _parts(self, detector: SimulatedDetector) -> list[tuple[Sky, float]]:
        """The skies within the detector's band, each with its weight."""
        more = [(self.components[name], more) for name, more in detector.bandpass.items()]
        return [(self.sky, 1.0), *more]

    def _in_pixels(self, detector: SimulatedDetector, located: Located, shift: int) -> np.ndarray:
        """A sky that is not continuous, and the dipole of a beam that has no fault."""
        seen, flag = np.zeros(located.pixel.size), np.empty(located.pixel.size, bool)
        has_dipole = self._sensed is not None and not _moves_dipole(detector)
        if self._beams:
            return seen + located.solar + located.moving if has_dipole else seen
        for sky, scale in self._parts(detector):
            view = sky.stokes, shift, _response(detector), has_dipole
            _add_sky(located, *view, 1.0, scale, 0.0, seen, flag)
            has_dipole = False
        return seen

    def _add_optics(self, detector: SimulatedDetector, circle: Circle, seen: np.ndarray) -> None:
        """All that `_in_pixels` leaves out."""
        if beam := self._beams.get(detector.name):
            grids = [(s.grid, scale) for s, scale in self._parts(detector) if s.grid is not None]
            seen += sky_through(beam, grids, self.sky.lmax, _response(detector), circle, seen.size)
        if self._sensed is not None and _moves_dipole(detector):
            motion = self._motion_in(self.sky.frame, self._true_dipole)
            add_true_dipole(detector, circle, motion, seen)
        if detector.plate_signal:
            since = circle.start - self.scan.start[0] + circle.interval * np.arange(seen.size)
            elapsed = since / (self.settings.scan.days * DAY_S)
            wander = slow_sine(elapsed, "plate", self.settings.seed, detector.name)
            add_plate_signal(detector.plate_signal, wander, circle.plate, seen)


def _moves_dipole(detector: SimulatedDetector) -> bool:
    return bool(detector.beam_moments or any(detector.pointing_error_arcsec))


def _response(detector: SimulatedDetector) -> complex:
    """The true ε exp(2iψ), with ψ counted from the scan's direction."""
    angle = np.radians(detector.angle_deg + detector.angle_error_deg)
    return complex(detector.efficiency * (1 + detector.efficiency_error) * np.exp(2j * angle))


@kernel
def _add_sky(
    located: Located,
    stokes: np.ndarray,
    shift: int,
    response: complex,
    has_dipole: bool,
    sigma: float,
    gain: float,
    offset: float,
    signal: np.ndarray,
    flag: np.ndarray,
) -> None:
    """`signal` comes in as noise. Samples of an unknown sky come out NaN, and flagged."""
    pixel, cos, sin, solar, moving, _ = located
    sky, along, across = stokes.reshape(-1), response.real, response.imag
    for i in range(signal.size):
        prefetch(sky, 3 * (upcoming(pixel, i) >> shift))
        place = 3 * np.int64(np.uint32(pixel[i] >> shift))
        q, u = along * cos[i] - across * sin[i], across * cos[i] + along * sin[i]
        seen = offset + sky[place] + q * sky[place + 1] + u * sky[place + 2]
        if has_dipole:
            seen += np.float64(solar[i]) + moving[i]
        signal[i] = sigma * signal[i] + gain * seen
        flag[i] = np.isnan(seen)


@kernel
def _add_glitches(
    key: int, ring: int, fraction: float, size: float, signal: np.ndarray, flag: np.ndarray
) -> None:
    own = draw(key, ring)
    expected = -np.log1p(-fraction) * signal.size / ((_LONGEST_GLITCH + 1) / 2)
    for glitch in range(int(expected + uniform(own, 0))):
        first = int(uniform(own, 2 * glitch + 1) * signal.size)
        length = 1 + int(uniform(own, 2 * glitch + 2) * _LONGEST_GLITCH)
        for i in range(first, min(first + length, signal.size)):
            signal[i] += size / (1 + i - first)
            flag[i] = True
