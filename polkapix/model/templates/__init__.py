"""Templates: terms of the model with one amplitude for each detector.

A new kind is a file in this folder with a subclass of `Template`, and its settings in
`config.templates`. It then works on every layout, and in campaigns.
"""

from collections.abc import Mapping
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from polkapix.model.templates.base import KINDS, Template

for _module in iter_modules(__path__, f"{__name__}."):
    import_module(_module.name)


def template_of(settings: Mapping[str, Any]) -> Template:
    return KINDS[settings["kind"]](settings)
