"""Sphinx's settings for `make docs`. The site loads nothing from outside."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from polkapix import __version__ as release

project, html_title, html_theme = "polkapix", f"polkapix {release}", "furo"
html_show_copyright = smartquotes = False
extensions = ["myst_parser", "sphinx.ext.autodoc"]
# Equations are written as a repository's own viewer shows them: between dollars, or in a fence.
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]
myst_heading_anchors = 4
html_math_renderer = "mathml"
autodoc_typehints = "none"


def _typeset(translator: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    translator.body.append(formula.replace("<math ", '<math style="padding: 0.4em 0" ', 1))
    raise nodes.SkipNode


def _as_definitions(app: Any, what: str, name: str, _: Any, options: Any, lines: list[str]) -> None:
    """A docstring gives an argument as `name: meaning`, and code between single backticks."""
    text = "\n".join(lines).replace("`", "``")
    text = re.sub(r"^(\w+(?:, \w+)*): (.*(?:\n    .*)*)", r"\n``\1``\n    \2\n", text, flags=re.M)
    lines[:] = text.splitlines()


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-docstring", _as_definitions)
