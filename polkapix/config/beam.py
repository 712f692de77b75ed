"""A detector's `beam_moments`."""

from typing import Self

from pydantic import model_validator

from polkapix.config.base import Settings
from polkapix.errors import PolkapixError
from polkapix.timelines import detector

Row = tuple[float, float, float]


class BeamMoments(Settings):
    first: Row = (0.0, 0.0, 1.0)
    second: tuple[Row, Row, Row] | None = None

    @model_validator(mode="after")
    def _near_a_pencil(self) -> Self:
        try:
            detector.BeamMoments.of(self.model_dump())
        except PolkapixError as error:
            raise ValueError(str(error)) from None
        return self
