"""The section `monte_carlo`."""

from typing import Annotated, Literal

from pydantic import Field

from polkapix.config.base import Keyword, NonNegative, Nside, Seed, Settings
from polkapix.config.noise import CampaignNoise
from polkapix.config.stages import Count
from polkapix.limits import MAX_REALIZATIONS


class MonteCarloSettings(Settings):
    realizations: Annotated[int, Field(ge=0, le=MAX_REALIZATIONS)] = 0
    first_index: Annotated[int, Field(ge=0, le=10**9)] = 0
    seed: Seed | None = None
    noise: CampaignNoise | None = None
    noise_scale: NonNegative = 1
    stage: Annotated[Literal["full", "destriping", "calibration"], Keyword] = "full"
    method: Annotated[Literal["full", "linear"], Keyword] = "full"
    batch_size: Count | None = None
    spectra: bool = True
    keep_maps: bool = False
    keep_offsets: bool = False
    splits: list[str] = Field(default_factory=list)
    covariance_nside: Annotated[Nside, Field(le=16)] | None = None

    @property
    def makes_maps(self) -> bool:
        return bool(self.spectra or self.keep_maps or self.splits or self.covariance_nside)
