"""The check of the user's files that comes before any job."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from polkapix.atomic import write_text
from polkapix.config.inputs import MapFile
from polkapix.config.schema import Config
from polkapix.config.stages import RankedMask
from polkapix.errors import prefixed
from polkapix.jobs.code import code_digest
from polkapix.planning.tasks import digest, fingerprint
from polkapix.readers.finding import find_sources, side_files
from polkapix.readers.statements import Stated, disagreements

if TYPE_CHECKING:
    from polkapix.readers.probe import SourceSummary


class Source(NamedTuple):
    """One stretch of time of some detectors, with the fingerprints of its files.

    span: the times of its first and last samples.
    detectors: those that it holds; None for all.
    stated: each detector's name and `Stated`, where no earlier source says the same.
    """

    files: list[dict[str, Any]]
    samples: int
    rings: int
    warnings: Sequence[str] = ()
    pace: Sequence[Any] = ()
    span: Sequence[float] = ()
    detectors: Sequence[str] | None = None
    stated: Sequence[Any] = ()


class CheckedInputs:
    """Raises PolkapixError for a bad file. Files that passed in an earlier run are not reopened."""

    def __init__(self, config: Config, work: Path) -> None:
        timelines, maps = config.timelines, _map_files(config)
        stretches = find_sources(timelines) if timelines else []
        marks = {path: fingerprint(path, by_content=False) for paths in stretches for path in paths}
        angles, columns = detector_angles(config), config.timeline_columns
        identity: list[Any] = [code_digest([Path(__file__)]), marks, angles, columns]
        identity.append(baseline_s := config.destriping.baseline_s)
        identity += (
            [timelines.model_dump(), *map(fingerprint, side_files(timelines))] if timelines else []
        )
        for key, file in maps.items():
            with prefixed(key):
                identity += [file.model_dump(), fingerprint(file.file, by_content=False)]
        self.record = work / "jobs" / f"inputs-{digest(identity)}.json"
        try:
            self._found = [Source(*row) for row in json.loads(self.record.read_text())]
        except (OSError, ValueError):
            self._found = []
            if timelines:
                from polkapix.readers.read import check_sources

                summaries = check_sources(timelines, angles, columns, baseline_s)
                self._found = list(_sources(summaries, marks, len(angles)))
            _check_maps(maps)
        statements = (
            (source.files[0]["path"], name, Stated(*stated))
            for source in self._found
            for name, stated in source.stated
        )
        self.sources = list(self._found)
        if warnings := disagreements(config, statements):
            first = self.sources[0]
            self.sources[0] = first._replace(warnings=[*warnings, *first.warnings])

    def remember(self) -> None:
        write_text(self.record, json.dumps(self._found))


def _sources(
    summaries: Sequence["SourceSummary"], marks: dict[str, dict[str, Any]], detectors: int
) -> Iterator[Source]:
    said: set[tuple[str, Stated]] = set()
    for found in summaries:
        stated = [pair for pair in found.stated.items() if pair not in said]
        said.update(stated)
        yield Source(
            [marks[path] for path in found.source],
            int(found.samples),
            int(found.rings),
            found.warnings,
            found.pace,
            (found.start, found.stop),
            None if len(found.detectors) == detectors else found.detectors,
            stated,
        )


def _check_maps(maps: dict[str, MapFile]) -> None:
    for key, file in maps.items():
        from polkapix.formats.healpix_maps import check_map

        with prefixed(key):
            any_unit = key.startswith(("templates", "monte_carlo.faults"))
            check_map(file, key.endswith(".mask"), any_unit)


def detector_angles(config: Config) -> dict[str, float | None]:
    return {
        d.name: None if d.angle_deg is None else math.radians(d.angle_deg) for d in config.detectors
    }


def _map_files(config: Config) -> dict[str, MapFile]:
    files: dict[str, MapFile | None] = {}
    if config.simulation:
        sky = config.simulation.sky
        files["simulation.sky.map"] = sky.map
        files |= {f"simulation.sky.components[{name}]": f for name, f in sky.components.items()}
    files |= {f"templates[{each.label}].map": each.map for each in config.sky_templates}
    files["monte_carlo.foregrounds"] = config.monte_carlo.foregrounds
    for fault in config.monte_carlo.faults:
        template = getattr(fault, "template", None)
        files[f"monte_carlo.faults[{fault.label}].map"] = getattr(template, "map", None)
    for stage in ("destriping", "calibration", "monte_carlo"):
        if isinstance(mask := getattr(config, stage).mask, RankedMask):
            files[f"{stage}.mask.template"] = mask.template
        else:
            files[f"{stage}.mask"] = mask
    return {key: file for key, file in files.items() if file}
