"""The settings that describe the user's own files."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from polkapix.config.base import (
    Convention,
    DipoleContent,
    Frame,
    Keyword,
    Positive,
    Settings,
    keyword,
)
from polkapix.sphere.solar import MAX_SOLAR_SPEED_KM_S, SOLAR_DIPOLES
from polkapix.units import antenna_kelvin_per_unit, kelvin_per_unit

NO_PLATE = "none"


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _path_text(value: Any) -> Any:
    return str(value) if hasattr(value, "__fspath__") else value


def _format_name(value: Any) -> Any:
    return keyword(value).replace("_", "-") if isinstance(value, str) else value


def _ordering_name(value: Any) -> Any:
    return "nested" if keyword(value) == "nest" else keyword(value)


def _plate_name(value: Any) -> Any:
    return NO_PLATE if keyword(value) == NO_PLATE else value


def _bit_numbers(value: Any) -> Any:
    if keyword(value) == "all":
        return list(range(64))
    # A bare number could as well be a mask, in which 1 means bit 0.
    if not isinstance(value, list | tuple) or any(isinstance(bit, bool) for bit in value):
        raise ValueError("give a list of bit numbers such as [0, 3], or [] for none, or all")
    return value


Name = Annotated[str, BeforeValidator(_path_text), Field(min_length=1)]
Patterns = Annotated[list[Name], BeforeValidator(_as_list), Field(min_length=1)]
Bits = Annotated[list[Annotated[int, Field(ge=0, le=63)]], BeforeValidator(_bit_numbers)]
VelocityColumns = tuple[Name, Name, Name, Name]
TimeUnit = Annotated[Literal["s", "ms", "us", "ns", "day", "obt"], Keyword]
AngleUnit = Annotated[Literal["rad", "deg"], Keyword]
SpeedUnit = Annotated[Literal["km/s", "m/s"], Keyword]
Format = Annotated[
    Literal["polkapix", "planck-hfi", "toast", "litebird", "fits"], BeforeValidator(_format_name)
]


class _File(Settings):
    """A file and facts about it. A bare path stands for `{file: path}`."""

    file: Name

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"file": given} if isinstance(_path_text(given), str) else given


class MapFile(_File):
    """A HEALPix map or mask. The optional keys supply what its header lacks."""

    unit: Name | None = None
    frequency_ghz: Positive | None = None
    frame: Frame | None = None
    convention: Convention | None = None
    ordering: Annotated[Literal["ring", "nested"], BeforeValidator(_ordering_name)] | None = None
    column: Annotated[list[Name], BeforeValidator(_as_list)] | None = None

    @field_validator("unit")
    @classmethod
    def _temperature(cls, unit: str | None) -> str | None:
        if unit is not None and not (kelvin_per_unit(unit) or antenna_kelvin_per_unit(unit)):
            raise ValueError(
                f"{unit!r} is not a CMB temperature: use K_CMB, mK_CMB or uK_CMB, or the like in "
                "K_RJ with frequency_ghz"
            )
        return unit

    @field_validator("column")
    @classmethod
    def _one_or_three(cls, names: list[str] | None) -> list[str] | None:
        if names is not None and len(names) not in (1, 3):
            raise ValueError("name one column, or three for I, Q and U")
        return names


class TimeTable(_File):
    """A FITS or CSV table. Its times count as the timelines' do unless stated otherwise."""

    hdu: Name | None = None
    time_unit: TimeUnit | None = None
    time_origin_mjd: float | None = None


class RingTable(TimeTable):
    start_column: Name = "START"
    stop_column: Name = "STOP"
    ring_column: Name | None = None


class VelocityTable(TimeTable):
    columns: VelocityColumns = ("TIME", "VX", "VY", "VZ")
    unit: SpeedUnit | None = None
    frame: Frame | None = None


class SolarVelocity(Settings):
    """The Sun's velocity, towards Galactic coordinates, or the name of a published one."""

    speed_km_s: Annotated[float, Field(ge=0, le=MAX_SOLAR_SPEED_KM_S)]
    longitude_deg: float
    latitude_deg: Annotated[float, Field(ge=-90, le=90)]

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        if keyword(given) not in SOLAR_DIPOLES:
            raise ValueError(f"give {', '.join(SOLAR_DIPOLES)} or {list(cls.model_fields)}")
        return dict(zip(cls.model_fields, SOLAR_DIPOLES[keyword(given)], strict=True))


class HduNames(Settings):
    """`{detector}` in a name stands for each detector's own."""

    time: Name = "TIME"
    signal: Name = "{detector}"
    pointing: Name | None = None
    velocity: Name = "VELOCITY"


class ColumnNames(Settings):
    """`{detector}` in a name stands for each detector's own."""

    time: Name = "TIME"
    ring: Name = "RING"
    signal: Name = "SIGNAL"
    theta: Name = "THETA"
    latitude: Name | None = None
    phi: Name = "PHI"
    psi: Name = "PSI"
    flag: Name | None = None
    shared_flag: Name | None = None
    velocity: VelocityColumns = ("TIME", "VX", "VY", "VZ")


_FITS_FORMATS = ("polkapix", "planck-hfi", "fits")
_FORMATS_OF_KEY = {
    "pointing_files": ("planck-hfi",),
    "hdus": ("fits",),
    "columns": ("fits",),
    "signal_field": ("toast", "litebird"),
    "boresight_field": ("toast",),
    "hwp_start": ("litebird",),
    "ring_intervals": ("toast",),
    "frame": (*_FITS_FORMATS, "toast"),
    "convention": (*_FITS_FORMATS, "toast"),
    "angle_unit": _FITS_FORMATS,
    "time_unit": _FITS_FORMATS,
    "psi_includes_angle": ("planck-hfi", "fits", "litebird"),
    "velocity_unit": ("polkapix", "fits"),
    "velocity_frame": ("polkapix", "fits"),
    "shared_flag_bits": ("planck-hfi", "fits", "toast", "litebird"),
    "ring_flag_bits": ("planck-hfi", "fits", "toast", "litebird"),
}
_PSI_CHOICE = "true if PSI includes each detector's polarization angle, false if not"
_REQUIRED_KEYS = {
    "planck-hfi": {
        "pointing_files": "the PTG files, one for each SCI file",
        "psi_includes_angle": _PSI_CHOICE,
        "flag_bits": "the bits of a detector's FLAG that reject a sample, such as [0], or all",
        "shared_flag_bits": "the bits of the OBT table's FLAG that reject a sample, or all",
    },
    "fits": {"psi_includes_angle": _PSI_CHOICE},
    "toast": {"frame": "TOAST does not record it; SimSatellite's default is equatorial"},
}
_RING_KEYS = ("ring_table", "ring_duration_s", "ring_flag_bits", "ring_intervals")
_VELOCITY_KEYS = (
    "velocity_table",
    "ephemeris",
    "velocity_unit",
    "velocity_frame",
    "subtract_solar_velocity",
)


class TimelineFiles(Settings):
    """The `timelines` section. docs/own-data.md describes every key."""

    files: Patterns
    format: Format = "polkapix"
    dipole: DipoleContent = "total"

    pointing_files: Patterns | None = None
    hdus: HduNames | None = None
    columns: ColumnNames | None = None
    signal_field: Patterns | None = None
    boresight_field: Name | None = None

    frame: Frame | None = None
    convention: Convention | None = None
    angle_unit: AngleUnit | None = None
    psi_includes_angle: bool | None = None
    hwp_angle: Annotated[Name, BeforeValidator(_plate_name)] | None = None
    hwp_start: Annotated[Literal["file", "scan"], Keyword] | None = None
    aberration_corrected: bool = False
    time_unit: TimeUnit | None = None
    time_origin_mjd: float | None = None
    flag_bits: Bits | None = None
    shared_flag_bits: Bits | None = None

    ring_table: RingTable | None = None
    ring_duration_s: Positive | None = None
    ring_origin_mjd: float | None = None
    ring_flag_bits: Annotated[Bits, Field(min_length=1)] | None = None
    ring_intervals: Name | None = None

    velocity_table: VelocityTable | None = None
    ephemeris: Annotated[Literal["l2"], Keyword] | None = None
    velocity_unit: SpeedUnit | None = None
    velocity_frame: Frame | None = None
    subtract_solar_velocity: SolarVelocity | None = None

    @field_validator("signal_field")
    @classmethod
    def _each_once(cls, names: list[str] | None) -> list[str] | None:
        if names and len(set(names)) < len(names):
            raise ValueError("a component is listed twice, and would be added twice: keep one")
        return names

    @property
    def plate_field(self) -> str | None:
        """The column or dataset that the user names as a half-wave plate's angle."""
        return None if self.hwp_angle == NO_PLATE else self.hwp_angle

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _keys_suit_format(self) -> Self:
        for key in self._given(*_FORMATS_OF_KEY):
            if self.format not in (formats := _FORMATS_OF_KEY[key]):
                raise ValueError(
                    f"{key} does not apply to format {self.format}, only to {', '.join(formats)}"
                )
        required = _REQUIRED_KEYS.get(self.format, {})
        if missing := [f"{key} ({why})" for key, why in required.items() if not self._given(key)]:
            raise ValueError(f"format {self.format} needs {'; '.join(missing)}")
        has_shared_flags = self.columns and self.columns.shared_flag
        for key in ("shared_flag_bits", "ring_flag_bits"):
            if self.format == "fits" and getattr(self, key) and not has_shared_flags:
                raise ValueError(f"{key} needs columns.shared_flag, the column to read")
        return self

    @model_validator(mode="after")
    def _one_source_of_rings(self) -> Self:
        given = self._given(*_RING_KEYS)
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if self.ring_origin_mjd is not None and self.ring_duration_s is None:
            raise ValueError("ring_origin_mjd applies only with ring_duration_s")
        return self

    def require_rings(self) -> None:
        if not self._given(*_RING_KEYS) and self.format not in ("polkapix", "fits"):
            choices = _RING_KEYS if self.format == "toast" else _RING_KEYS[:3]
            raise ValueError(
                f"timelines: {self.format} files hold no ring numbers: give "
                f"{' or '.join(choices)}; or destriping.baseline_s, for a scan that does not "
                "repeat its circles"
            )

    @model_validator(mode="after")
    def _one_source_of_velocity(self) -> Self:
        given = self._given(*_VELOCITY_KEYS)
        if given and self.dipole != "total":
            raise ValueError(f"{given[0]} does not apply: dipole: {self.dipole} uses no velocity")
        if self.ephemeris and len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if self.velocity_table and (unused := self._given("velocity_unit", "velocity_frame")):
            raise ValueError(f"{unused[0]} does not apply: state it inside velocity_table")
        needed = self.dipole == "total" and self.format in ("planck-hfi", "litebird")
        if needed and not (self.velocity_table or self.ephemeris):
            raise ValueError(
                f"{self.format} files hold no velocity: give velocity_table or ephemeris: l2, "
                "or set dipole to solar or none if the signal holds no orbital dipole"
            )
        return self
