"""The section `monte_carlo`."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    SerializerFunctionWrapHandler,
    Tag,
    model_serializer,
    model_validator,
)

from polkapix.config.base import Keyword, NonNegative, Nside, Positive, Seed, Settings, keyword
from polkapix.config.inputs import MapFile, Name
from polkapix.config.noise import CampaignNoise
from polkapix.config.stages import Count, Mask
from polkapix.config.templates import SETTINGS_OF, TemplateName, TemplateSettings
from polkapix.limits import MAX_REALIZATIONS, MAX_TEMPLATES

_LARGEST_DRIFT = 0.1


class _Fault(Settings):
    """A detector's is `mean`, plus a draw of its own, plus one that all detectors share."""

    spread: NonNegative = 0
    shared_spread: NonNegative = 0


class GainDriftFault(_Fault):
    kind: Annotated[Literal["gain_drift"], Keyword]
    name: TemplateName | None = None
    correlation_days: Positive = 30

    @property
    def label(self) -> str:
        return self.name or self.kind

    @model_validator(mode="after")
    def _a_small_drift(self) -> Self:
        if not 0 < max(self.spread, self.shared_spread) <= _LARGEST_DRIFT:
            raise ValueError(
                f"give a spread or a shared_spread, as a share of the gain up to {_LARGEST_DRIFT}"
            )
        return self


class TemplateFault(_Fault):
    """It is written as its template is, with its own keys beside those."""

    template: TemplateSettings
    mean: float = 0

    @property
    def label(self) -> str:
        return self.template.label

    @model_validator(mode="before")
    @classmethod
    def _gathered(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if keyword(given.get("kind")) not in SETTINGS_OF:
            kinds = ", ".join(["gain_drift", *SETTINGS_OF])
            raise ValueError(f"kind must be one of {kinds}, not {given.get('kind')!r}")
        own = {key: given[key] for key in ("spread", "shared_spread", "mean") if key in given}
        return own | {"template": {key: v for key, v in given.items() if key not in own}}

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if getattr(self.template, "amplitude", None) is not None:
            raise ValueError("a fault's amplitude is drawn: give its mean instead")
        if not (self.spread or self.shared_spread or self.mean):
            raise ValueError("give a spread, a shared_spread or a mean, in the template's unit")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        own = handler(self)
        return own.pop("template", {}) | own


def _kind_of_fault(given: Any) -> str:
    kind = given.get("kind") if isinstance(given, dict) else getattr(given, "kind", None)
    return "<drift>" if keyword(kind) == "gain_drift" else "<template>"


Fault = Annotated[
    Annotated[GainDriftFault, Tag("<drift>")] | Annotated[TemplateFault, Tag("<template>")],
    Discriminator(_kind_of_fault),
]
Bands = Annotated[
    Annotated[Count, Tag("<width>")]
    | Annotated[list[Annotated[int, Field(ge=2)]], Field(min_length=2), Tag("<edges>")],
    Discriminator(lambda given: "<edges>" if isinstance(given, list | tuple) else "<width>"),
]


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
    cmb: Annotated[Literal["fixed", "vary"], Keyword] = "fixed"
    cmb_spectra: Name | None = None
    cmb_nside: Nside | None = None
    cmb_fwhm_arcmin: NonNegative | None = None
    foregrounds: MapFile | None = None
    faults: Annotated[list[Fault], Field(max_length=MAX_TEMPLATES)] = Field(default_factory=list)
    budget_realizations: Annotated[int, Field(ge=0, le=MAX_REALIZATIONS)] = 16
    mask: Mask = None
    bands: Bands | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("cmb_spectra", "cmb_nside", "cmb_fwhm_arcmin", "foregrounds"):
            if self.cmb == "fixed" and getattr(self, key) is not None:
                raise ValueError(f"{key} describes a sky that varies: set cmb: vary, or remove it")
        labels = [fault.label for fault in self.faults]
        if twice := [label for label in labels if [*labels, "noise"].count(label) > 1]:
            raise ValueError(f"faults: the name {twice[0]} is taken: give each a name of its own")
        if isinstance(self.bands, list) and any(a >= b for a, b in pairwise(self.bands)):
            raise ValueError("bands: give a width, or edges that rise, such as [2, 10, 30]")
        if (self.mask or self.bands) and not self.makes_maps:
            raise ValueError("mask and bands are those of the spectra: set spectra: true")
        return self

    @property
    def makes_maps(self) -> bool:
        return bool(self.spectra or self.keep_maps or self.splits or self.covariance_nside)

    @property
    def has_budget(self) -> bool:
        return bool(self.faults and self.budget_realizations and self.makes_maps)
