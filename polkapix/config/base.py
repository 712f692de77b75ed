"""What all sections of the configuration share."""

import re
from decimal import Decimal
from typing import Annotated, Any, Literal, get_args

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

    @model_validator(mode="before")
    @classmethod
    def _integers_with_exponents(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        fields = cls.model_fields
        return given | {
            key: whole
            for key, value in given.items()
            if key in fields
            and isinstance(value, str | list)
            and (whole := _as_integer(value)) != value
            and {int, float, str} & _kinds_in(fields[key].annotation) == {int}
        }


def _as_integer(value: Any) -> Any:
    """1000 for "1e3", and likewise in a list. Anything else stays as it is."""
    if isinstance(value, list):
        return [item if isinstance(item, list) else _as_integer(item) for item in value]
    if isinstance(value, str) and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)[eE][+-]?\d\d?", value):
        number = Decimal(value)
        return int(number) if number == int(number) else value
    return value


def _kinds_in(annotation: Any) -> set[type]:
    own = {annotation} if isinstance(annotation, type) else set()
    return own.union(*map(_kinds_in, get_args(annotation)))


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
