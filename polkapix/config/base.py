"""What all sections of the configuration share."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from polkapix.limits import checked_nside
from polkapix.sphere.frames import frame_named


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _no_truth_as_number(cls, given: Any) -> Any:
        for key, value in given.items() if isinstance(given, dict) else ():
            field = cls.model_fields.get(key)
            if isinstance(value, bool) and field and "bool" not in str(field.annotation):
                raise ValueError(f"{key} cannot be {str(value).lower()}")
        return given


def _nside(value: Any) -> int:
    if isinstance(value, str) and value.strip().isdigit():
        value = int(value)
    return checked_nside(int(value) if isinstance(value, float) and value % 1 == 0 else value)


def keyword(value: Any) -> Any:
    """Let a choice be written in any letter case, with hyphens or underscores."""
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


Keyword = BeforeValidator(keyword)
Nside = Annotated[int, BeforeValidator(_nside)]
Frame = Annotated[Literal["galactic", "ecliptic", "equatorial"], BeforeValidator(frame_named)]
Convention = Annotated[Literal["cosmo", "iau"], Keyword]
# What a signal holds: solar and orbital dipoles, the solar one alone, or neither.
DipoleContent = Annotated[Literal["total", "solar", "none"], Keyword]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Seed = Annotated[int, Field(ge=0)]
