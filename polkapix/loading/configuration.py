"""From a file or a mapping to a resolved configuration, with errors that name the key."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import reduce
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, TypeAdapter, ValidationError

from polkapix.config.schema import Config
from polkapix.errors import PolkapixError, listing
from polkapix.formats.text import read_yaml
from polkapix.loading.detectors import with_detectors
from polkapix.loading.overrides import merged, overrides

# A value that an error repeats is cut short.
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxother = 2, 120, 120
_MOST_FAULTS = 20


def load_config(files: Iterable[str | Path], entries: Iterable[str] = ()) -> Config:
    """Later files, and then the `entries` of `--config`, replace the keys that they name."""
    files = list(files)
    given: dict[str, Any] = reduce(merged, map(read_yaml, files), {})
    if changes := overrides(entries, given):
        given, files = merged(given, changes), [*files, "--config"]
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
        return with_detectors(Config.model_validate(sections)).resolved()
    except ValidationError as error:
        faults = list(dict.fromkeys(_describe(fault) for fault in error.errors()))
        if (more := len(faults) - _MOST_FAULTS) > 0:
            faults[_MOST_FAULTS:] = [f"and {more} more"]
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


def config_text(config: Config) -> str:
    return yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)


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
        return f"{key}: expected keys and values, not {_BRIEF.repr(fault['input'])}"
    if fault["type"] == "too_long":
        return f"{key}: at most {fault['ctx']['max_length']}, not {len(fault['input'])}"
    message = fault["msg"].removeprefix("Input ").removeprefix("String ")
    return f"{key}: {message}, not {_BRIEF.repr(fault['input'])}"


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
