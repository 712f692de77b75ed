"""How a configuration gives a noise spectrum: to the prior, the simulation or a campaign."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    RootModel,
    Tag,
    model_validator,
)

from polkapix.config.base import Keyword, NonNegative, Settings, keyword
from polkapix.model.spectrum import NoiseSpectrum


class NoiseShape(Settings):
    """The keys of a `NoiseSpectrum`, which are also columns of noise.csv."""

    alpha: Annotated[float, Field(ge=0, le=3)] = 1
    f_knee: NonNegative = 0.1
    f_min: Annotated[float, Field(ge=1e-9)] = 1e-5
    form: Annotated[Literal["quadrature", "additive"], Keyword] = "quadrature"

    @model_validator(mode="after")
    def _knee_above_cutoff(self) -> Self:
        if self.alpha and 0 < self.f_knee <= self.f_min:
            raise ValueError("f_knee must be above f_min, or 0 for white noise")
        return self

    @property
    def spectrum(self) -> NoiseSpectrum:
        return NoiseSpectrum(self.alpha, self.f_knee, self.f_min, self.form)

    @property
    def is_white(self) -> bool:
        return self.spectrum.is_white

    @property
    def label(self) -> str:
        if self.is_white:
            return "white"
        cutoff = "" if self.f_min == 1e-5 else f"_min{self.f_min:g}"
        form = "" if self.form == "quadrature" else f"_{self.form}"
        return f"alpha{self.alpha:g}_knee{self.f_knee:g}{cutoff}{form}"

    @property
    def least_sample_rate_hz(self) -> float:
        """Samples any slower would never see the white level."""
        return 0.0 if self.is_white else self.f_knee


class OwnNoise(RootModel[Literal["measured", "simulated"]]):
    """In a campaign, each detector's own spectrum."""

    model_config = ConfigDict(frozen=True)
    is_white: ClassVar[bool] = False
    least_sample_rate_hz: ClassVar[float] = 0.0

    @property
    def label(self) -> str:
        return self.root


def _spelt_out(given: Any, words: dict[str, Any]) -> Any:
    words = {"measured": "measured", "white": {"alpha": 0}} | words
    if isinstance(given, str) and keyword(given) not in words:
        raise ValueError(f"give measured, or {{alpha: 1.5, f_knee: 0.2}}, not {given!r}")
    return words[keyword(given)] if isinstance(given, str) else given


def _word_or_keys(given: Any) -> str:
    return "<word>" if isinstance(given, str | OwnNoise) else "<given>"


def _models(given: Any) -> Any:
    models = given if isinstance(given, list | tuple) else [given]
    return [_spelt_out(model, {"simulated": "simulated"}) for model in models]


_Given = Annotated[NoiseShape, Tag("<given>")]
Prior = Annotated[
    Annotated[Annotated[Literal["measured"], Tag("<word>")] | _Given, Discriminator(_word_or_keys)]
    | None,
    BeforeValidator(lambda given: _spelt_out(given, {"none": None})),
]
CampaignNoise = Annotated[
    list[Annotated[Annotated[OwnNoise, Tag("<word>")] | _Given, Discriminator(_word_or_keys)]],
    BeforeValidator(_models),
    Field(min_length=1),
]
