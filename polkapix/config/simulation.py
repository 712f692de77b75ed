"""The `simulation` section. The defaults are the paper's, thinned to run in seconds."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from polkapix.config.base import DipoleContent, NonNegative, Nside, Seed, Settings
from polkapix.config.beam import BeamMoments
from polkapix.config.inputs import MapFile, Name, SolarVelocity
from polkapix.config.noise import NoiseShape, OwnNoise
from polkapix.errors import listing
from polkapix.limits import MAX_RINGS
from polkapix.sphere.zodiacal import require_zodipy
from polkapix.timelines.detector import HIGHEST_GHZ, LOWEST_GHZ

PAPER_SIGMA_K = 589e-6
PAPER_RATE_HZ = 180.0
MEAN_RING_S = 48 * 60.0
PAPER_EFFICIENCIES = {"143-1a": 0.83, "143-1b": 0.85, "143-3a": 0.84, "143-3b": 0.90}
BUILT_IN_COMPONENTS = ("dust", "spinning_dust", "synchrotron", "free_free")
_PAPER_BEAMS_ARCMIN = {143: 7.05, 217: 4.72}
_MAX_RING_SAMPLES = 1 << 24
LARGEST_MULTIPOLE = 3500
# A Gaussian beam passes 1e-4 of the multipole that is this many times the inverse of its σ.
_BEAM_REACH = 4.3
_LARGEST_ELLIPTICITY = 0.3
_BEAM_FAULTS = ("pointing_error_arcsec", "width_error", "ellipticity")


def beam_sigma(fwhm_arcmin: float) -> float:
    """In radians."""
    return math.radians(fwhm_arcmin / 60) / math.sqrt(8 * math.log(2))


class ScanSettings(Settings):
    days: Annotated[float, Field(ge=1, le=3660)] = 380
    start_mjd: Annotated[float, Field(ge=15020, le=84000)] = 55056
    ring_step: Annotated[int, Field(ge=1)] = 15
    # Not a whole number of samples a turn, so that successive turns fill each other's gaps.
    sample_rate_hz: Annotated[float, Field(ge=0.01, le=_MAX_RING_SAMPLES // 3900)] = 5.0103
    spin_period_s: Annotated[float, Field(ge=1, le=2400)] = 60
    opening_deg: Annotated[float, Field(gt=0, lt=180)] = 83.8
    cycloid_radius_deg: Annotated[float, Field(ge=0, le=45)] = 7.5
    cycloid_period_days: Annotated[float, Field(ge=1)] = 182.625
    nutation_arcsec: Annotated[float, Field(ge=0, le=120)] = 2
    spin_jitter_arcsec_s: Annotated[float, Field(ge=0, le=100)] = 2.16
    precession_period_s: Annotated[float, Field(ge=60)] | None = None
    precession_deg: Annotated[float, Field(ge=0, le=90)] = 45
    hwp_rpm: Annotated[float, Field(ge=-6000, le=6000)] | None = None

    @model_validator(mode="after")
    def _plate_turns(self) -> Self:
        if self.hwp_rpm == 0:
            raise ValueError("hwp_rpm cannot be 0: leave it out for no plate")
        return self

    @property
    def mission_rings(self) -> int:
        return min(round(self.days * 86400 / MEAN_RING_S), MAX_RINGS)

    @property
    def rings(self) -> int:
        """Those that are simulated."""
        return math.ceil(self.mission_rings / self.ring_step)

    @property
    def paper_depth_sigma(self) -> float:
        """The noise per sample, in K, at which this scan is as deep as the paper's."""
        thinning = self.rings / self.mission_rings * self.sample_rate_hz / PAPER_RATE_HZ
        return PAPER_SIGMA_K * math.sqrt(thinning)


class NoiseSettings(NoiseShape):
    sigma: NonNegative | None = None

    @property
    def shape(self) -> NoiseShape:
        return NoiseShape(**self.model_dump(exclude={"sigma"}))


class SkySettings(Settings):
    nside: Nside | None = None
    seed: Seed | None = None
    cmb: bool = True
    galaxy: bool = True
    intensity: bool = True
    polarization: bool = True
    map: MapFile | None = None
    components: dict[Name, MapFile] = Field(default_factory=dict)
    continuous: bool = False
    lmax: Annotated[int, Field(ge=2, le=2 * LARGEST_MULTIPOLE)] | None = None

    @model_validator(mode="after")
    def _one_galaxy(self) -> Self:
        if self.map and self.components:
            raise ValueError("give map, which is the whole sky, or components, and not both")
        return self

    @property
    def component_names(self) -> tuple[str, ...]:
        """Of this sky's Galaxy. With `galaxy: false` they are empty maps."""
        if self.map:
            return ()
        return tuple(self.components) or BUILT_IN_COMPONENTS

    def band_limit(self, fwhm_arcmin: float) -> int:
        """Of a continuous sky."""
        sigma = max(beam_sigma(fwhm_arcmin), _BEAM_REACH / LARGEST_MULTIPOLE)
        return self.lmax or max(round(_BEAM_REACH / sigma), 2)

    def check_component(self, name: str) -> None:
        if name not in (known := self.component_names):
            cure = f"use {listing(known)}" if known else "give sky.components, not sky.map"
            raise ValueError(f"the simulated sky has no component {name}: {cure}")


class GainDrift(Settings):
    amplitude: Annotated[float, Field(ge=0, le=0.5)] = 0
    steps: Annotated[int, Field(ge=1)] | None = None


class Lag(Settings):
    """The part of a signal that arrives through one time constant."""

    fraction: Annotated[float, Field(ge=-1, le=1)]
    time_constant_s: Annotated[float, Field(ge=1e-6, le=100)]


class PlateHarmonic(Settings):
    """cos_k cos kh + sin_k sin kh at the plate's angle h, times a slow sine of that `drift`."""

    harmonic: Annotated[int, Field(ge=1, le=32)]
    cos_k: float = 0
    sin_k: float = 0
    drift: Annotated[float, Field(ge=0, le=1)] = 0


_Arcseconds = Annotated[float, Field(ge=-36000, le=36000)]


class Faults(Settings):
    """How a detector differs from what the analysis is told, and from the other detectors."""

    angle_error_deg: Annotated[float, Field(ge=-90, le=90)] = 0
    efficiency_error: Annotated[float, Field(ge=-1, le=1)] = 0
    lag: list[Lag] = Field(default_factory=list)
    bandpass: dict[Name, Annotated[float, Field(ge=-1)]] = Field(default_factory=dict)
    noise: NoiseShape | None = None
    pointing_error_arcsec: tuple[_Arcseconds, _Arcseconds] = (0, 0)
    width_error: Annotated[float, Field(ge=-0.2, le=0.2)] = 0
    ellipticity: tuple[float, float] = (0, 0)
    beam_moments: BeamMoments | None = None
    nonlinearity_per_k: float = 0
    plate_signal: list[PlateHarmonic] = Field(default_factory=list)
    zodiacal_k: dict[Literal["cloud", "bands"], NonNegative] = Field(default_factory=dict)

    @field_validator("zodiacal_k")
    @classmethod
    def _can_be_computed(cls, levels: dict) -> dict:
        if levels:
            require_zodipy()
        return levels

    @field_validator("ellipticity")
    @classmethod
    def _nearly_round(cls, parts: tuple[float, float]) -> tuple[float, float]:
        if math.hypot(*parts) > _LARGEST_ELLIPTICITY:
            raise ValueError(
                f"it is about the axes' ratio less 1: give at most {_LARGEST_ELLIPTICITY} in all"
            )
        return parts

    @field_validator("lag")
    @classmethod
    def _at_most_all(cls, lag: list[Lag]) -> list[Lag]:
        if (total := sum(part.fraction for part in lag)) > 1 + 1e-9:
            raise ValueError(f"the fractions add up to {total:.6g}: lower them to 1 or less")
        return lag


class FocalPlaneEntry(Faults):
    """A simulated detector's truth. What is left out follows from a name like 143-1a."""

    true_gain: float = 1
    frequency_ghz: Annotated[float, Field(ge=LOWEST_GHZ, le=HIGHEST_GHZ)] | None = None
    fwhm_arcmin: NonNegative | None = None
    horn_offset_deg: float | None = None
    angle_deg: float | None = None

    @model_validator(mode="after")
    def _gain_not_zero(self) -> Self:
        if self.true_gain == 0:
            raise ValueError("true_gain cannot be 0")
        return self

    def completed(self, name: str, efficiency: float) -> "FocalPlaneEntry":
        """Horns are 1° apart per unit of their number, and turn by 45° every two."""
        match = re.fullmatch(r"(\d{2,3})-(\d+)([ab]?)", name)
        if not match and efficiency > 0 and self.angle_deg is None:
            raise ValueError(
                f"simulation.focal_plane: give the angle_deg of {name}, or name it like 143-1a"
            )
        frequency, horn, arm = (int(match[1]), int(match[2]), match[3]) if match else (143, 1, "")
        frequency_ghz = self.frequency_ghz or frequency
        implied = {
            "frequency_ghz": frequency_ghz,
            "fwhm_arcmin": _PAPER_BEAMS_ARCMIN.get(round(frequency_ghz), 7.05),
            "horn_offset_deg": horn - 1,
            "angle_deg": (45 if (horn - 1) // 2 % 2 == 0 else 0) + (90 if arm == "b" else 0),
        }
        return FocalPlaneEntry(**implied | self.model_dump(exclude_none=True))


class SimulationSettings(Settings):
    seed: Seed = 1
    write_timelines: bool = False
    scan: ScanSettings = ScanSettings()
    sky: SkySettings = SkySettings()
    dipole: DipoleContent = "total"
    solar_dipole: SolarVelocity | None = None
    noise: NoiseSettings = NoiseSettings()
    ring_offset_rms_k: NonNegative = 0
    flagged_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.002
    gain_drift: GainDrift = GainDrift()
    focal_plane: dict[str, FocalPlaneEntry] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _faults_can_be_made(self) -> Self:
        for name, entry in self.focal_plane.items():
            for component in entry.bandpass:
                try:
                    self.sky.check_component(component)
                except ValueError as error:
                    raise ValueError(f"focal_plane.{name}.bandpass: {error}") from None
            for key in () if self.sky.continuous else _BEAM_FAULTS:
                if getattr(entry, key) != Faults.model_fields[key].default:
                    raise ValueError(
                        f"focal_plane.{name}.{key}: a sky that is constant in its pixels cannot "
                        "show this, so set sky.continuous: true"
                    )
            if entry.plate_signal and not self.scan.hwp_rpm:
                raise ValueError(f"focal_plane.{name}.plate_signal: give the plate's scan.hwp_rpm")
            if entry.noise and self.scan.sample_rate_hz < entry.noise.least_sample_rate_hz:
                raise ValueError(
                    f"focal_plane.{name}.noise.f_knee: {entry.noise.f_knee:g} Hz needs a "
                    f"scan.sample_rate_hz of at least {entry.noise.least_sample_rate_hz:g}"
                )
        return self

    @property
    def narrowest_beam(self) -> float:
        """The shortest axis of any true beam, over its stated width; 1 at most."""
        axes = (
            (1 + entry.width_error) * math.sqrt(1 - math.hypot(*entry.ellipticity))
            for entry in self.focal_plane.values()
        )
        return min([1.0, *axes])

    @property
    def campaign_noise(self) -> NoiseShape | OwnNoise:
        """What a campaign draws, unless it is told otherwise."""
        shared = self.noise.shape
        own = any(entry.noise not in (None, shared) for entry in self.focal_plane.values())
        return OwnNoise("simulated") if own else shared


class SimulatedDetector(Faults):
    """All that one detector's simulated samples depend on.

    sigma: in signal units.
    frequency_ghz: at which it sees the dipole; None for the thermodynamic one.
    """

    name: str
    efficiency: float
    sigma: float
    true_gain: float
    horn_offset_deg: float
    angle_deg: float
    frequency_ghz: float | None = None
