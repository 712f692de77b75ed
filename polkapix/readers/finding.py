"""Which files the timelines come from. Nothing here opens them."""

import glob
import re
from pathlib import Path

from polkapix.atomic import PARTIAL_PREFIX
from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, listing

_DAY_NUMBER = re.compile(r"(?<![a-z])OD_?(\d+)", re.IGNORECASE)


def find_sources(settings: TimelineFiles) -> list[tuple[str, ...]]:
    """The paths of each stretch of time: one file, or Planck's signal and pointing files."""
    files = _matches(settings.files, "files")
    if settings.pointing_files is None:
        return [(path,) for path in files]
    signals = _by_day(files, "files")
    pointings = _by_day(_matches(settings.pointing_files, "pointing_files"), "pointing_files")
    if unpaired := [path for day, path in signals.items() if day not in pointings]:
        raise PolkapixError(
            f"{listing(unpaired, 3)}: no pointing file of the same day matches "
            "timelines.pointing_files: add it, or leave the day out of timelines.files"
        )
    if unpaired := [path for day, path in pointings.items() if day not in signals]:
        raise PolkapixError(
            f"{listing(unpaired, 3)}: no signal file of the same day matches timelines.files: "
            "add it, or leave the day out of timelines.pointing_files"
        )
    return [(signals[day], pointings[day]) for day in sorted(signals)]


def side_files(settings: TimelineFiles) -> list[str]:
    tables = (settings.ring_table, settings.velocity_table)
    return list(dict.fromkeys(table.file for table in tables if table))


def source_warnings(settings: TimelineFiles) -> list[str]:
    if settings.ephemeris is None:
        return []
    return [
        "The velocity is that of the L2 point (timelines.ephemeris), not of the satellite. An "
        "orbit round L2 adds some 0.1 km/s to its 30 km/s, so the orbital dipole is off by about "
        "0.3% at any time, and gains can be biased by up to that much, beyond their stated "
        "errors. Give timelines.velocity_table to do better."
    ]


def _matches(patterns: list[str], key: str) -> list[str]:
    paths: dict[Path, str] = {}
    for pattern in patterns:
        literal = Path(pattern).expanduser()
        found = (
            [literal]
            if literal.exists()
            else [Path(name) for name in glob.glob(str(literal), recursive=True)]  # noqa: PTH207
        )
        found = [p for p in found if not any(part.startswith(PARTIAL_PREFIX) for part in p.parts)]
        # A broken link stays in, so that it is reported and not skipped.
        if not (files := [path for path in found if not path.is_dir()]):
            cure = f"add a pattern, such as {literal / '*'}" if found else "correct it"
            raise PolkapixError(
                f"timelines.{key}: no file matches {pattern} (looking from {Path.cwd()}): {cure}"
            )
        for path in sorted(files):
            paths.setdefault(path.resolve(), str(path))
    return sorted(paths.values(), key=_natural_order)


def _natural_order(path: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]


def _by_day(paths: list[str], key: str) -> dict[int, str]:
    days: dict[int, str] = {}
    for path in paths:
        if not (match := _DAY_NUMBER.search(Path(path).name)):
            raise PolkapixError(
                f"{path}: its name has no day number, by which Planck's files are paired: "
                "keep the archive's names, which end like OD0091.fits"
            )
        if (day := int(match[1])) in days:
            raise PolkapixError(
                f"{days[day]} and {path} are both of day {day}: narrow timelines.{key} to one "
                "channel, one release and one kind of file"
            )
        days[day] = path
    return days
