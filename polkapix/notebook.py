"""The Python interface to timelines and to a finished run. Each calls what the workflow calls."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml

from polkapix.config.schema import Config
from polkapix.errors import PolkapixError, listing, prefixed
from polkapix.formats.archive import write_archive
from polkapix.formats.csv_files import read_csv
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job
from polkapix.jobs.loading_simulation import horns_of
from polkapix.jobs.loading_sky import sky_arrays
from polkapix.jobs.ownership import CONFIG, Ownership
from polkapix.jobs.trees import leaves
from polkapix.loading.configuration import load_config, parse_config
from polkapix.planning.checked_inputs import detector_angles
from polkapix.planning.plan_rings import SimulatedRings
from polkapix.planning.run import Run
from polkapix.products.maps import SkyMap
from polkapix.readers.read import read_sources
from polkapix.simulation.observe import Horn
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline

Configuration = str | Path | Mapping[str, Any]
# A detector may be called 010.
_TEXT_COLUMNS = ("detector", "template", "split", "map")


@dataclass(frozen=True)
class _Chunks:
    """Made anew at each pass, so that a mission never has to fit in memory."""

    make: Callable[[], Iterator[Timeline]] = field(repr=False)

    def __iter__(self) -> Iterator[Timeline]:
        return self.make()


def read_timelines(config: Configuration) -> dict[Detector, Iterable[Timeline]]:
    """Check timeline files of any supported format, and give each detector's chunks in time order.

    The files are read as you go through the chunks. `make_rings` takes them as they are.

    config: a configuration with `timelines` and `detectors`: its file, or a dictionary of its keys.
    """
    given = _parsed(config)
    if given.timelines is None:
        raise PolkapixError("this configuration has no timelines: add them, or call simulate")
    sources, angles = Run(given).inputs.sources, detector_angles(given)
    for warning in dict.fromkeys(w for source in sources for w in source.warnings):
        warnings.warn(warning, stacklevel=2)

    def chunks(name: str) -> Iterator[Timeline]:
        assert given.timelines is not None
        for source in sources:
            if source.detectors is None or name in source.detectors:
                paths = [file["path"] for file in source.files]
                wanted = name, angles[name], given.timeline_columns
                with prefixed(paths[0]):
                    yield from read_sources(given.timelines, [paths], *wanted)

    return {d: _Chunks(partial(chunks, d.name)) for d in _detectors(given)}


def simulate(config: Configuration) -> dict[Detector, Iterable[Timeline]]:
    """Give each simulated detector's timeline, in a chunk for each ring, as the workflow makes it.

    The samples are drawn as you go through the chunks, and are the same at each pass.

    config: a configuration with `simulation`: its file, or a dictionary of its keys.
    """
    given = _parsed(config)
    if given.simulation is None:
        raise PolkapixError("this configuration has no simulation: add one, or call read_timelines")
    task = SimulatedRings(given).timelines[0]
    with TemporaryDirectory() as work:
        for path, settings in {sky.path: sky.settings for sky in leaves(task.inputs)}.items():
            write_archive(Path(work, path), sky_arrays(settings))
        horns = horns_of(Job.described(Path(work), task.description))
    horn_of = {detector.name: horn for horn in horns for detector in horn.detectors}
    rings = range(given.simulation.scan.rings)
    return {
        d: _Chunks(partial(_observed, horn_of[d.name], rings, d.name)) for d in _detectors(given)
    }


def _parsed(config: Configuration) -> Config:
    return parse_config(config) if isinstance(config, Mapping) else load_config([config])


def _detectors(config: Config) -> list[Detector]:
    return [
        Detector(**d.model_dump(include=set(Detector.__dataclass_fields__)))
        for d in config.detectors
    ]


def _observed(horn: Horn, rings: range, name: str) -> Iterator[Timeline]:
    alone = copy(horn)
    alone.detectors = [detector for detector in horn.detectors if detector.name == name]
    return (ring[name] for ring in alone.timelines(rings))


@dataclass(frozen=True)
class Results:
    """What `open_results` gives.

    folder: the run's `output`.
    files: the names of its results.
    config: its configuration, as resolved.
    warnings: those that it ended with.
    """

    folder: Path
    files: tuple[str, ...] = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    warnings: tuple[str, ...]

    def map(self, name: str = "map") -> SkyMap:
        """A map as `project` gives it: NESTED, and in the COSMO convention.

        name: that of its file, such as `map` or `splits/odd_even_null`.
        """
        path = self._path(name, ".fits")
        try:
            sky, keywords = read_map(path)
        except (KeyError, ValueError, OSError):
            raise PolkapixError(f"{path} is no map of I, Q and U: open it with fitsio") from None
        return replace(sky, solar_dipole=keywords["SOLARDIP"].strip())

    def table(self, name: str) -> np.ndarray:
        """A table as a structured array, whose columns are taken by name.

        name: that of its CSV file, such as `gains` or `monte_carlo/summary`.
        """
        header, *rows = read_csv(self._path(name, ".csv"))
        columns = [_typed(title, [row[k] for row in rows]) for k, title in enumerate(header)]
        kinds = [(title, column.dtype) for title, column in zip(header, columns, strict=True)]
        return np.array(list(zip(*columns, strict=True)), kinds)

    def _path(self, name: str, suffix: str) -> Path:
        if (file := name.removesuffix(suffix) + suffix) not in self.files:
            others = (f.removesuffix(suffix) for f in self.files if f.endswith(suffix))
            raise PolkapixError(f"{self.folder} has no {file}; it has {listing(others, 30)}")
        return self.folder / file


def open_results(folder: str | Path) -> Results:
    """Open the maps and tables of a finished run.

    folder: the run's `output`.
    """
    owned = Ownership(Path(folder).expanduser())
    if owned.journal.exists() or CONFIG not in owned.present:
        raise PolkapixError(f"{folder} holds no finished run: name the output of `polkapix run`")
    config = yaml.safe_load((owned.results / CONFIG).read_text("utf-8"))
    noted = tuple(owned.record.get("warnings", ()))
    return Results(owned.results, tuple(owned.present), config, noted)


def _typed(title: str, cells: list[str]) -> np.ndarray:
    for kind in () if title in _TEXT_COLUMNS else (int, float):
        with suppress(ValueError):
            return np.array([kind(cell) for cell in cells], kind)
    return np.array(cells, str)
