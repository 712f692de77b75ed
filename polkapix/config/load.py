"""From a file or a mapping to a resolved configuration, with errors that name the key."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, TypeAdapter, ValidationError

from polkapix.config.schema import Config, DetectorSettings
from polkapix.errors import PolkapixError, listing
from polkapix.formats.text import read_yaml


def load_config(files: Iterable[str | Path], overrides: Mapping[str, Any] | None = None) -> Config:
    """Later files, and then `overrides`, replace the keys that they name."""
    files = list(files)
    given: dict[str, Any] = {}
    for layer in [*map(read_yaml, files), overrides or {}]:
        given = merged(given, layer)
    try:
        return parse_config(given)
    except PolkapixError as error:
        raise PolkapixError(f"{listing(files)}: {error}") from None


def parse_config(given: Mapping[str, Any]) -> Config:
    # A heading with nothing under it is null in YAML.
    sections = {key: value for key, value in given.items() if value is not None}
    if "simulation" in given and "timelines" not in sections:
        sections.setdefault("simulation", {})
    try:
        config = Config.model_validate(sections)
        return (_with_table(config) if config.detector_table else config).resolved()
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault) for fault in error.errors())
        raise PolkapixError("\n  ".join(faults)) from None
    except ValueError as error:
        raise PolkapixError(str(error)) from None


def parse_part(key: str, kind: Any, given: Any, check: Callable[[Any], None]) -> Any:
    """One setting by itself, for the Python interface."""
    try:
        check(parsed := TypeAdapter(kind).validate_python(given))
    except ValidationError as error:
        faults = (fault | {"loc": (key, *fault["loc"])} for fault in error.errors())
        raise PolkapixError("\n  ".join(map(_describe, faults))) from None
    except ValueError as error:
        raise PolkapixError(str(error)) from None
    return parsed


def varied(config: Config, **changes: Any) -> Config:
    """A resolved configuration with some keys replaced. Set an nside to None to imply it anew."""
    return parse_config(merged(config.model_dump(mode="json"), changes))


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        whole = key in ("mask", "focal_plane")
        result[key] = merged(base[key], value) if nested and not whole else value
    return result


def config_text(config: Config) -> str:
    return yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)


def _with_table(config: Config) -> Config:
    """The table gives what the listed detectors leave out, or all detectors if none is listed."""
    from polkapix.formats.detector_tables import read_detector_table

    path = str(config.detector_table)
    rows = {row["name"].lower(): row for row in read_detector_table(path)}
    listed = [d.model_dump(exclude_none=True) for d in config.detectors] or list(rows.values())
    if missing := [d["name"] for d in listed if d["name"].lower() not in rows]:
        present = listing(row["name"] for row in rows.values())
        raise PolkapixError(f"detector_table: {path} lacks {listing(missing)}; it has {present}")
    detectors = [DetectorSettings(**rows[d["name"].lower()] | d) for d in listed]
    return Config.model_validate(dict(config) | {"detectors": detectors})


def _describe(fault: Any) -> str:
    path = [part for part in fault["loc"] if not str(part).startswith(("<", "[key]"))]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if fault["type"] == "extra_forbidden":
        known = _keys_at(path[:-1])
        close = get_close_matches(str(path[-1]), known, 1)
        cure = f"did you mean {close[0]}?" if close else f"the keys here are {listing(known, 30)}"
        return f"{key}: unknown key; {cure}"
    if fault["type"] == "missing":
        return f"{key}: this key is needed"
    if fault["type"] == "value_error":
        return ": ".join(filter(None, [key, str(fault["ctx"]["error"])]))
    if fault["type"] == "model_type":
        return f"{key}: expected keys and values, not {fault['input']!r}"
    if fault["type"] == "too_long":
        return f"{key}: at most {fault['ctx']['max_length']}, not {len(fault['input'])}"
    message = fault["msg"].removeprefix("Input ").removeprefix("String ")
    return f"{key}: {message}, not {fault['input']!r}"


def _keys_at(path: list[Any]) -> list[str]:
    models: list[type[BaseModel]] = [Config]
    for part in path:
        if fields := [model.model_fields[part] for model in models if part in model.model_fields]:
            models = [model for field in fields for model in _models_in(field.annotation)]
    return [key for model in models for key in model.model_fields]


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]
