"""The sections that follow the timelines: rings to maps, and what is done with them."""

import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from polkapix.config.base import (
    Convention,
    Frame,
    Keyword,
    Nside,
    Positive,
    Settings,
    keyword,
)
from polkapix.config.inputs import MapFile
from polkapix.config.noise import Prior
from polkapix.limits import MAX_GAIN_STEPS, MAX_RANKS, MAX_REALIZATIONS

Count = Annotated[int, Field(ge=1)]


def _rank_name(value: Any) -> Any:
    return "polarization" if keyword(value) == "polarized_intensity" else keyword(value)


class RankedMask(Settings):
    masked_fraction: Annotated[float, Field(ge=0, lt=1)]
    rank_by: Annotated[
        Literal["intensity", "gradient", "polarization"], BeforeValidator(_rank_name)
    ] = "intensity"
    template: MapFile | None = None


def _kind_of_mask(given: Any) -> str:
    is_file = "file" in given if isinstance(given, dict) else not isinstance(given, RankedMask)
    return "<file>" if is_file else "<ranked>"


def _not_a_number(given: Any) -> Any:
    try:
        float(given)
    except (TypeError, ValueError):
        return given
    raise ValueError("give a file, or {masked_fraction: 0.2, rank_by: intensity}")


def _none_as_word(given: Any) -> Any:
    return None if keyword(given) in ("none", "0", 0) else given


def _same_or_nside(given: Any) -> str:
    return "<same>" if given == "same" else "<nside>"


Mask = Annotated[
    Annotated[
        Annotated[MapFile, Tag("<file>")] | Annotated[RankedMask, Tag("<ranked>")],
        Discriminator(_kind_of_mask),
    ]
    | None,
    BeforeValidator(_not_a_number),
    BeforeValidator(_none_as_word),
]
PolarizationNside = Annotated[
    Annotated[
        Annotated[Nside, Tag("<nside>")] | Annotated[Literal["same"], Tag("<same>")],
        Discriminator(_same_or_nside),
    ]
    | None,
    BeforeValidator(_none_as_word),
]


class RingSettings(Settings):
    nside: Nside = 64
    frame: Frame = "galactic"
    cut_spikes: bool = True
    subpixel: bool | None = None


class SkyModelSettings(Settings):
    nside: Nside | None = None
    polarization_nside: PolarizationNside = "same"
    mask: Mask = None


class DestripingSettings(SkyModelSettings):
    solver: Annotated[Literal["cg", "direct"], Keyword] = "cg"
    tolerance: Annotated[float, Field(ge=1e-14, le=1e-2)] = 1e-10
    max_steps: Count = 2000
    noise: Prior = None
    baseline_s: Positive | None = None
    robust_weights: bool = True
    weights: Annotated[Literal["detector", "horn"], Keyword] = "detector"


class CalibrationSettings(SkyModelSettings):
    method: Annotated[Literal["joint", "per_detector", "none"], Keyword] = "joint"
    calibrator: Annotated[Literal["total", "non_stationary", "orbital"], Keyword] = "total"
    gain_steps: Annotated[int, Field(ge=1, le=MAX_GAIN_STEPS)] = 1
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-7
    max_iterations: Annotated[int, Field(ge=1, le=1000)] = 20

    @model_validator(mode="after")
    def _steps_need_joint(self) -> Self:
        if self.gain_steps > 1 and self.method != "joint":
            raise ValueError(f"gain_steps above 1 needs method: joint, not {self.method}")
        return self


SplitOffsets = Annotated[Literal["shared", "own"], Keyword]
SplitKind = Literal["half_ring", "half_mission", "survey", "odd_even", "detector_sets"]
FileName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$")]


class Split(Settings):
    kind: Annotated[SplitKind, Keyword]
    offsets: SplitOffsets | None = None
    polarization: bool | None = None
    name: FileName | None = None
    sets: dict[FileName, Annotated[list[str], Field(min_length=1)]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_kind(cls, given: Any) -> Any:
        return {"kind": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _sets_suit_kind(self) -> Self:
        if (self.kind == "detector_sets") != (self.sets is not None):
            raise ValueError(
                "kind: detector_sets, and no other, takes sets: {first: [names], second: [names]}"
            )
        members = [name for names in (self.sets or {}).values() for name in names]
        if self.sets is not None and (len(self.sets) < 2 or len(set(members)) < len(members)):
            raise ValueError("give two or more sets, with no detector in two of them")
        if "null" in (self.sets or {}):
            raise ValueError("a set cannot be named null, as the null map is")
        return self


class MapSettings(Settings):
    nside: Nside | None = None
    solar_dipole: Annotated[Literal["remove", "keep"], Keyword] = "remove"
    polarization: bool = True
    convention: Convention = "cosmo"
    splits: list[Split] = Field(default_factory=list)
    split_offsets: SplitOffsets = "shared"


class CovarianceSettings(Settings):
    offsets: bool = False
    bin_rings: Count = 1
    map_nside: Nside | None = None
    detectors: Annotated[list[str], Field(min_length=1)] | None = None
    polarization: bool = True


class StudySettings(Settings):
    realizations: Annotated[int, Field(ge=2, le=MAX_REALIZATIONS)] = 10
    gain_realizations: Annotated[int, Field(ge=2, le=MAX_REALIZATIONS)] = 200
    covariance_realizations: Annotated[int, Field(ge=2, le=MAX_REALIZATIONS)] = 1000
    variations: Annotated[int, Field(ge=2, le=5)] = 4
    include: list[str] = Field(default_factory=list)


class ClusterSettings(Settings):
    account: Annotated[str, Field(pattern=r"^[\w.@+-]+$")] | None = None
    partition: Annotated[str, Field(pattern=r"^[\w.@+,-]+$")] | None = None
    max_threads: Count = 16
    memory_gb: Positive | None = None
    disk_gb: Positive | None = None
    ranks: int | Literal["auto"] = 1
    launcher: str | None = None

    @field_validator("ranks", mode="plain")
    @classmethod
    def _count_or_auto(cls, given: Any) -> int | str:
        if keyword(given) == "auto":
            return "auto"
        if not (str(given).isdecimal() and 1 <= int(given) <= MAX_RANKS):
            raise ValueError(f"give auto, or a whole number from 1 to {MAX_RANKS}")
        return int(given)

    @field_validator("launcher")
    @classmethod
    def _a_command(cls, given: str | None) -> str | None:
        if given is not None and (set(given) & set("{}\n\r\0") or not shlex.split(given)):
            raise ValueError("give a program and its options on one line, as in srun --mpi=pmi2")
        return given
