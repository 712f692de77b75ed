"""The entries of `templates`."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from polkapix.config.base import Positive, Settings, keyword
from polkapix.config.inputs import MapFile, Name
from polkapix.config.noise import NoiseShape, Prior
from polkapix.errors import prefixed
from polkapix.rings.rings import PLATE_HARMONICS
from polkapix.sphere.zodiacal import COMPONENTS, require_zodipy

TemplateName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$")]


class _Template(Settings):
    """A template goes by its name, else by its kind."""

    kind: str
    name: TemplateName | None = None

    @property
    def label(self) -> str:
        return self.name or self.kind

    @property
    def columns(self) -> int:
        """Its amplitudes in each detector."""
        return 2 if self.kind in ("pointing", "ellipticity") else 1


class SkyTemplateSettings(_Template):
    """In a simulation, a template with no map is the sky's component of that name."""

    map: MapFile | None = None


class PlainSettings(_Template):
    """Of a kind that has no settings of its own."""


class LagSettings(_Template):
    time_constants_s: Annotated[list[Positive], Field(min_length=1, max_length=8)] = Field(
        default_factory=lambda: [0.5, 1.5, 4.5]
    )

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.time_constants_s)) < len(self.time_constants_s):
            raise ValueError("time_constants_s: a time constant is listed twice")
        return self

    @property
    def columns(self) -> int:
        return len(self.time_constants_s)


class TimelineTemplateSettings(_Template):
    column: Name
    amplitude: float | None = None


class NonlinearitySettings(_Template):
    about: Literal["zero", "mean"] = "zero"


class ZodiacalSettings(_Template):
    components: Annotated[
        list[Literal["cloud", "bands", "band1", "band2", "band3"]], Field(min_length=1)
    ] = Field(default_factory=lambda: ["cloud", "bands"])  # type: ignore[arg-type]
    observer: Literal["velocity", "dates"] = "velocity"

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        single = [own for name in self.components for own in COMPONENTS[name]]
        if len(set(single)) < len(single):
            raise ValueError("components: one is listed twice, or also as one of the bands")
        return self

    @property
    def columns(self) -> int:
        return len(self.components)


class PlateSettings(_Template):
    harmonics: list[Annotated[int, Field(ge=1, le=PLATE_HARMONICS)]] = Field(
        default_factory=lambda: [1, 2, 3, 4]
    )
    window_s: Positive = 21600.0
    nodes: Annotated[int, Field(ge=1, le=32)] = 2

    @property
    def columns(self) -> int:
        return 2 * self.nodes


def plate_fit(templates: "list[TemplateSettings]") -> dict[str, Any] | None:
    """What ring-making needs to know of them."""
    plates = (each for each in templates if isinstance(each, PlateSettings))
    return next((each.model_dump(include={"harmonics", "window_s"}) for each in plates), None)


def _spelt_out(given: Any) -> Any:
    given = {"kind": given} if isinstance(given, str) else given
    if isinstance(given, dict):
        if (kind := keyword(given.get("kind"))) not in SETTINGS_OF:
            kinds = ", ".join(SETTINGS_OF)
            raise ValueError(f"kind must be one of {kinds}, not {given.get('kind')!r}")
        return given | {"kind": kind}
    if not isinstance(given, _Template):
        raise ValueError(f"expected keys and values, such as {{kind: angle}}, not {given!r}")
    return given


def _kind(given: Any) -> str:
    return f"<{given['kind'] if isinstance(given, dict) else given.kind}>"


SETTINGS_OF = {
    "sky": SkyTemplateSettings,
    "angle": PlainSettings,
    "efficiency": PlainSettings,
    "lag": LagSettings,
    "timeline": TimelineTemplateSettings,
    "pointing": PlainSettings,
    "beam_width": PlainSettings,
    "ellipticity": PlainSettings,
    "nonlinearity": NonlinearitySettings,
    "zodiacal": ZodiacalSettings,
    "plate": PlateSettings,
}


def any_template() -> Any:
    each = (Annotated[settings, Tag(f"<{kind}>")] for kind, settings in SETTINGS_OF.items())
    return Annotated[reduce(or_, each), Discriminator(_kind), BeforeValidator(_spelt_out)]


if TYPE_CHECKING:
    TemplateSettings = (
        SkyTemplateSettings
        | PlainSettings
        | LagSettings
        | TimelineTemplateSettings
        | NonlinearitySettings
        | ZodiacalSettings
        | PlateSettings
    )
else:
    TemplateSettings = any_template()


def check_templates(
    templates: list[TemplateSettings], method: str, short_baselines: bool = False
) -> None:
    if short_baselines and any(template.kind == "lag" for template in templates):
        raise ValueError(
            "templates: lag filters the circle that a ring repeats, and does not go with "
            "baseline_s: leave one out, or take the time constants out of the timelines"
        )
    kinds = [template.kind for template in templates]
    if kinds.count("plate") > 1:
        raise ValueError("templates: give one of the kind plate, with all its harmonics")
    if "zodiacal" in kinds:
        with prefixed("templates"):
            require_zodipy()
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


def check_prior(noise: object, method: str) -> None:
    if noise is not None and method == "per_detector":
        raise ValueError(
            "a noise prior needs calibration.method joint or none: per_detector fits each gain "
            "under white noise"
        )


Noise, NoisePrior = Prior, NoiseShape
