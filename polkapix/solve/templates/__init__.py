"""Templates: terms of the model with one amplitude for each detector.

A new kind is a subclass of `Template`, a line in KINDS, and its settings in `config.templates`.
"""

from collections.abc import Mapping
from typing import Any

from polkapix.solve.templates.base import Template
from polkapix.solve.templates.brightness import Brightness
from polkapix.solve.templates.carried import SkyTemplate, TimelineTemplate
from polkapix.solve.templates.gradient import Gradient
from polkapix.solve.templates.lag import Lag
from polkapix.solve.templates.polarizer import Angle, Efficiency

KINDS: dict[str, type[Template]] = {
    "sky": SkyTemplate,
    "angle": Angle,
    "efficiency": Efficiency,
    "lag": Lag,
    "timeline": TimelineTemplate,
    "brightness": Brightness,
    "gradient": Gradient,
}


def template_of(settings: Mapping[str, Any]) -> Template:
    return KINDS[settings["kind"]](settings)
