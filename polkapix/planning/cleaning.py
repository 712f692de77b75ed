"""The work files that a configuration no longer uses.

A file is polkapix's only if a description in work/jobs names it, whatever it is called.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from polkapix.jobs.public import files_under
from polkapix.planning.run import Run

_TASK_NAME = re.compile(r"\w+-[0-9a-f]{12}")
_TASK_PATH = re.compile(rf"\w+/{_TASK_NAME.pattern}(\.\w+)?")
_IN_A_TASKS_FOLDER = re.compile(
    r"public/.+|\w+\.(arrays|json)|tables/\d+\.arrays|[\w-]+_\d{6,}\.fits|\.snakemake_timestamp"
)


class Unused(NamedTuple):
    """`spared` are unused folders that hold a file of the user's. They must stay whole."""

    paths: list[Path]
    spared: list[Path]


def unused(run: Run) -> Unused:
    used = {path for task in run.tasks.values() for path in _paths_in(task.description)}
    records = []
    products: dict[Path, None] = {}
    spared: dict[Path, None] = {}
    for file in sorted(run.work.glob("jobs/*.json")):
        if not _TASK_NAME.fullmatch(file.stem) or file == run.inputs.record:
            continue
        try:
            content = json.loads(file.read_text())
            is_record_of_inputs = file.name.startswith("inputs-") and isinstance(content, list)
            names = [] if is_record_of_inputs else list(_paths_in(content))
        except (ValueError, LookupError, TypeError):
            continue
        paths = [run.work / n for n in names if n not in used and (run.work / n).exists()]
        mixed = [path for path in paths if _holds_other_files(path)]
        spared |= dict.fromkeys(mixed)
        products |= dict.fromkeys(path for path in paths if path not in mixed)
        if not mixed and file.stem not in run.tasks:
            records.append(file)
    # The descriptions go last, so that an interrupted clean can be finished.
    return Unused([*products, *records], list(spared))


def _paths_in(description: dict[str, Any]) -> Iterator[str]:
    paths = [task["path"] for task in [description, *description.get("parts", ())]]
    paths.append(description.get("settings", {}).get("campaign", ""))
    return filter(_TASK_PATH.fullmatch, paths)


def _holds_other_files(path: Path) -> bool:
    return not all(map(_IN_A_TASKS_FOLDER.fullmatch, files_under(path)))
