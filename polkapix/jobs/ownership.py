"""Which files in a results folder polkapix wrote, and from which task.

provenance.json lists them. work/ has a second list, in case that file is deleted. While results are
being replaced, a journal beside them lists the earlier ones and the new.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from polkapix.errors import PolkapixError, listing
from polkapix.jobs.public import files_under, is_declared

CONFIG, PROVENANCE = "config.yaml", "provenance.json"
RESOLVED_HEADING = "# The configuration as polkapix resolved it.\n"

# The first release listed the names alone, in work/. If that is gone, these are what it wrote.
_FIRST_LIST = "published.json"
_FIRST_RESULTS = (
    *("config.yaml", "report.html", "map.fits", "gains.csv", "convergence.csv", "detectors.csv"),
    *("offsets.fits", "gain_covariance.fits", "pixel_gains.fits"),
)
_FIRST_FOLDERS = {
    "covariance": ["offsets.fits", "map.fits"],
    "monte_carlo": [
        *("gains.csv", "summary.csv", "spectra.csv", "offsets_*.fits"),
        *("maps/*/map_#.fits", "maps/*/residual_#.fits"),
    ],
    "studies": ["*/table.csv", "*/table#.csv", "*/*.png"],
    "timelines": ["tod_#.fits"],
}


class Ownership:
    """`record` is the last provenance. `hashes` has what each of our files may hold; None: any."""

    def __init__(self, results: Path) -> None:
        self.results, self.journal = results, results / ".publishing.json"
        self.spare = results / "work" / "publish" / PROVENANCE
        self.first_list = results / "work" / _FIRST_LIST
        provenance = _read(results / PROVENANCE)
        if not (isinstance(provenance, dict) and {"polkapix", "source_sha256"} <= set(provenance)):
            provenance = {}
        self.record: dict[str, Any] = provenance or _read(self.spare) or {}
        self.hashes: dict[str, list[str] | None] = {PROVENANCE: None} if provenance else {}
        if "results" in self.record:
            self.hashes |= {name: [e["sha256"]] for name, e in self.record["results"].items()}
        elif names := _read(self.first_list) or (provenance and self._first_names()):
            self.hashes |= dict.fromkeys(names)
        self.hashes |= _read(self.journal) or {}
        if CONFIG not in self.hashes and _is_resolved_config(results / CONFIG):
            self.hashes[CONFIG] = []

    @property
    def tasks(self) -> dict[str, str]:
        """The task behind each result, by its path; unknown after an interrupted publication."""
        listed = {} if self.journal.exists() else self.record.get("results", {})
        return {name: entry["task"] for name, entry in listed.items()}

    @property
    def present(self) -> list[str]:
        return [name for name in self.hashes if self._is_inside(name) and self._exists(name)]

    def is_edited(self, name: str) -> bool:
        known, path = self.hashes[name], self.results / name
        return known is not None and not (path.is_file() and sha256_of(path) in known)

    def require_free(self, names: Iterable[str]) -> None:
        """Raise PolkapixError if a file of the user's stands where one of these must go."""
        names = list(names)
        taken = [name for name in names if name not in self.hashes and self._exists(name)]
        folders = {str(folder) for name in names for folder in Path(name).parents[:-1]}
        taken += [f for f in sorted(folders) if self._exists(f) and not (self.results / f).is_dir()]
        if taken:
            raise PolkapixError(
                f"output: the results would replace your {listing(self.results / n for n in taken)}"
                ", which polkapix did not write: choose another folder, or move what is in the way"
            )

    def _exists(self, name: str) -> bool:
        return (self.results / name).exists() or (self.results / name).is_symlink()

    @staticmethod
    def _is_inside(name: str) -> bool:
        return not Path(name).is_absolute() and ".." not in Path(name).parts

    def _first_names(self) -> list[str]:
        try:
            splits = yaml.safe_load((self.results / CONFIG).read_text("utf-8"))["maps"]["splits"]
            parts = [
                f"{split['name']}_{part}"
                for split in splits
                for part in [*(split["sets"] or ["#", "odd", "even"]), "null", "null_spectra"]
            ]
        except (OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            parts = []
        of_splits = [f"{part}.{suffix}" for part in parts for suffix in ("fits", "csv")]
        return list(_FIRST_RESULTS) + [
            f"{folder}/{name}"
            for folder, declared in (_FIRST_FOLDERS | {"splits": of_splits}).items()
            for name in files_under(self.results / folder)
            if is_declared(name, declared)
        ]


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_resolved_config(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(RESOLVED_HEADING.encode())


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return None
