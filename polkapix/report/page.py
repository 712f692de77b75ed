"""One self-contained page."""

import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from polkapix.checks.check import Check
from polkapix.report.content import Section
from polkapix.version import __version__

# Of one table. The results' own files have all rows.
_MOST_ROWS = 5000


def render_page(
    summary: Mapping[str, str], sections: Sequence[Section], checks: Sequence[Check], config: str
) -> str:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"cell": _cell, "base64": lambda data: b64encode(data).decode()}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        summary=summary,
        most_rows=_MOST_ROWS,
        sections=sections,
        checks=checks,
        config=config,
        version=__version__,
    )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return "–"
        return f"{value:.4g}" if value == 0 or abs(value) >= 0.01 else f"{value:.2e}"
    return f"{value:,}" if isinstance(value, int) and value > 99_999 else str(value)
