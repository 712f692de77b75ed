"""Later settings over earlier ones: of several files, and of `--config`."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from polkapix.errors import PolkapixError
from polkapix.formats.text import parse_value

# Half of one such value and half of another would mean neither.
_REPLACED_WHOLE = ("mask", "focal_plane")
_ENTRY = re.compile(r"([A-Za-z_][\w-]*\w(?:\.[^.=]+)*)=(.*)", re.DOTALL)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if nested and key not in _REPLACED_WHOLE else value
    return result


def overrides(entries: Iterable[str], base: Mapping[str, Any]) -> dict[str, Any]:
    """What the entries of `--config` change in `base`. A dotted key changes that key alone."""
    changes: dict[str, Any] = {}
    for entry in entries:
        if not (match := _ENTRY.fullmatch(entry)):
            raise PolkapixError(
                f"--config {entry}: write KEY=VALUE, as in maps.nside=64, and put any targets "
                "before --config"
            )
        value = parse_value(match[2], f"--config {match[1]}")
        changes = merged(changes, _nested(match[1].split("."), value, merged(base, changes)))
    return changes


def as_entries(changes: Mapping[str, Any]) -> list[str]:
    """With no dotted key, which Snakemake refuses."""
    return [
        f"{key}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for key, value in changes.items()
    ]


def _nested(keys: list[str], value: Any, base: Any, in_whole: bool = False) -> Any:
    if not keys:
        return value
    key, known = keys[0], base if isinstance(base, Mapping) else {}
    inner = _nested(keys[1:], value, known.get(key), in_whole or key in _REPLACED_WHOLE)
    return merged(known if in_whole else {}, {key: inner})
