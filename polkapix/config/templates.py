"""The entries of `templates`, and the noise prior."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from polkapix.config.base import Keyword, NonNegative, Positive, Settings, keyword
from polkapix.config.inputs import MapFile, Name

TemplateName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$")]


class _Template(Settings):
    """A template goes by its name, else by its kind."""

    kind: str
    name: TemplateName | None = None

    @property
    def label(self) -> str:
        return self.name or self.kind


class SkyTemplateSettings(_Template):
    """In a simulation, a template with no map is the sky's component of that name."""

    map: MapFile | None = None


class PolarizerSettings(_Template):
    pass


class LagSettings(_Template):
    time_constants_s: Annotated[list[Positive], Field(min_length=1, max_length=8)] = Field(
        default_factory=lambda: [0.5, 1.5, 4.5]
    )

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.time_constants_s)) < len(self.time_constants_s):
            raise ValueError("time_constants_s: a time constant is listed twice")
        return self


class TimelineTemplateSettings(_Template):
    column: Name
    amplitude: float | None = None


def _spelt_out(given: Any) -> Any:
    given = {"kind": given} if isinstance(given, str) else given
    if isinstance(given, dict):
        if (kind := keyword(given.get("kind"))) not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, not {given.get('kind')!r}")
        return given | {"kind": kind}
    if not isinstance(given, _Template):
        raise ValueError(f"expected keys and values, such as {{kind: angle}}, not {given!r}")
    return given


def _kind(given: Any) -> str:
    return f"<{given['kind'] if isinstance(given, dict) else given.kind}>"


_KINDS = ("sky", "angle", "efficiency", "lag", "timeline")
TemplateSettings = Annotated[
    Annotated[SkyTemplateSettings, Tag("<sky>")]
    | Annotated[PolarizerSettings, Tag("<angle>")]
    | Annotated[PolarizerSettings, Tag("<efficiency>")]
    | Annotated[LagSettings, Tag("<lag>")]
    | Annotated[TimelineTemplateSettings, Tag("<timeline>")],
    Discriminator(_kind),
    BeforeValidator(_spelt_out),
]


def check_templates(
    templates: list[TemplateSettings], method: str, short_baselines: bool = False
) -> None:
    if short_baselines and any(template.kind == "lag" for template in templates):
        raise ValueError(
            "templates: lag filters the circle that a ring repeats, and does not go with "
            "baseline_s: leave one out, or take the time constants out of the timelines"
        )
    labels = [template.label for template in templates]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"templates: two go by the name {twice[0]}: give each a name of its own")
    if method == "per_detector" and any(map(is_fitted, templates)):
        raise ValueError(
            "templates: they are fitted against one polarized sky, which per_detector does not "
            "have: set calibration.method to joint or none"
        )


def is_fitted(template: TemplateSettings) -> bool:
    return getattr(template, "amplitude", None) is None


class NoisePrior(Settings):
    """As `solve.harmonics.NoiseSpectrum`."""

    alpha: Annotated[float, Field(ge=0, le=3)] = 1
    f_knee: NonNegative = 0.1
    f_min: Annotated[float, Field(ge=1e-9)] = 1e-5
    form: Annotated[Literal["quadrature", "additive"], Keyword] = "quadrature"

    @model_validator(mode="after")
    def _knee_above_cutoff(self) -> Self:
        if self.alpha and 0 < self.f_knee <= self.f_min:
            raise ValueError("f_knee must be above f_min, or 0 for white noise")
        return self


def check_prior(noise: object, method: str) -> None:
    if noise is not None and method == "per_detector":
        raise ValueError(
            "a noise prior needs calibration.method joint or none: per_detector fits each gain "
            "under white noise"
        )


def _prior_words(given: Any) -> Any:
    words = {"white": {"alpha": 0}, "none": None, "measured": "measured"}
    if isinstance(given, str) and keyword(given) not in words:
        raise ValueError(f"give measured, or {{alpha: 1.5, f_knee: 0.2}}, not {given!r}")
    return words[keyword(given)] if isinstance(given, str) else given


Noise = Annotated[
    Annotated[
        Annotated[Literal["measured"], Tag("<measured>")] | Annotated[NoisePrior, Tag("<given>")],
        Discriminator(lambda given: "<measured>" if given == "measured" else "<given>"),
    ]
    | None,
    BeforeValidator(_prior_words),
]
