"""The detectors of a configuration, completed from its table and from its timeline files."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

from polkapix.atomic import write_text
from polkapix.config.schema import Config
from polkapix.errors import PolkapixError, listing
from polkapix.readers.finding import find_sources
from polkapix.readers.statements import Stated
from polkapix.version import __version__

_STATE_EFFICIENCY = ("litebird", "toast")
# By name in lower case.
Entries = dict[str, dict[str, Any]]


def with_detectors(config: Config) -> Config:
    """Patterns become names. The table gives what an entry leaves out, and the files the rest.

    With no entry, the detectors are all of the table's, or else all of the files'.
    """
    timelines, path = config.timelines, config.detector_table
    if not (timelines or path):
        return config
    listed = [d.model_dump(exclude_none=True) for d in config.detectors] or [{"name": "*"}]
    names = [entry["name"] for entry in listed]
    in_files = cache(lambda: _in_files(config, None if any(map(_is_pattern, names)) else names))
    if path:
        from polkapix.formats.detector_tables import read_detector_table

        def signal_unit(name: str) -> str | None:
            return in_files().get(name.lower(), {}).get("unit") if timelines else "K"

        rows = {row["name"].lower(): row for row in read_detector_table(path, signal_unit)}
        listed = _expanded(listed, lambda: rows, f"detector_table: {path}")
        if missing := [entry["name"] for entry in listed if entry["name"].lower() not in rows]:
            present = listing(row["name"] for row in rows.values())
            raise PolkapixError(
                f"detector_table: {path} lacks {listing(missing)}; it has {present}"
            )
        listed = [rows[entry["name"].lower()] | entry for entry in listed]
    else:
        listed = _expanded(listed, in_files, "detectors: timelines.files")
    if timelines and timelines.format in _STATE_EFFICIENCY:
        for entry in (entry for entry in listed if "efficiency" not in entry):
            if (stated := in_files().get(entry["name"].lower())) is None:
                present = listing(each["name"] for each in in_files().values())
                raise PolkapixError(
                    f"detectors: no file holds {entry['name']} (present: {present}): correct its "
                    "name, or leave it out"
                )
            entry["efficiency"] = stated["efficiency"]
    return Config.model_validate(dict(config) | {"detectors": listed})


def _is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def _expanded(listed: list[dict], present: Callable[[], Entries], where: str) -> list[dict]:
    """A detector's own entry overrules the patterns that match it, and a later one an earlier."""
    matched: Entries = {}
    plain = []
    for entry in listed:
        pattern = entry["name"].lower()
        if not _is_pattern(pattern) or pattern in present():
            plain.append(entry)
            continue
        if not (keys := [key for key in present() if fnmatchcase(key, pattern)]):
            names = listing(each["name"] for each in present().values()) or "none"
            raise PolkapixError(
                f"{where} has no detector that matches {entry['name']} (present: {names}): "
                "list the detectors by name, or by a pattern of * and ?"
            )
        for key in keys:
            matched[key] = matched.get(key, {}) | entry | {"name": present()[key]["name"]}
    own = {entry["name"].lower(): entry for entry in plain}
    unmatched = [entry for entry in plain if entry["name"].lower() not in matched]
    return [entry | own.get(key, {}) for key, entry in matched.items()] + unmatched


def _in_files(config: Config, wanted: list[str] | None) -> Entries:
    """Each job on a cluster loads the configuration, so a run keeps a record of what was found."""
    assert config.timelines is not None
    sources = find_sources(config.timelines)
    marks = [_mark(path) for source in sources for path in source]
    identity = json.dumps([__version__, config.timelines.model_dump(), wanted, marks])
    name = f"inputs-{hashlib.sha256(identity.encode()).hexdigest()[:12]}.json"
    record = Path(config.output).expanduser() / "work" / "jobs" / name
    with suppress(OSError, ValueError):
        return _entries(json.loads(record.read_text()))
    from polkapix.readers.read import stated_detectors

    found = list(stated_detectors(config.timelines, sources, wanted).items())
    if record.parent.is_dir():
        with suppress(OSError):
            write_text(record, json.dumps(found))
    return _entries(found)


def _mark(path: str) -> tuple[object, ...]:
    with suppress(OSError):
        status = Path(path).stat()
        return path, status.st_size, status.st_mtime_ns
    return (path,)


def _entries(found: Iterable[Any]) -> Entries:
    return {name.lower(): Stated(*stated)._asdict() | {"name": name} for name, stated in found}
