"""A task is one job's work, named by a hash of everything that its result depends on.

A changed setting or input file therefore names new outputs, and an earlier value names the earlier
ones again. No rerun hangs on file times, or on what Snakemake remembers.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from polkapix.errors import PolkapixError
from polkapix.installation import source_digest

# Stages that are not listed write a folder, whose `public` part goes to the user's results.
SUFFIXES = {
    "sky": ".arrays",
    "timelines": ".fits",
    "rings": ".arrays",
    "simulated_rings": ".arrays",
    "ring_middles": ".arrays",
    "mask": ".arrays",
    "pixel_table": ".arrays",
    "first_guess": ".arrays",
    "realizations": ".json",
    "published": ".done",
}
TASK_FILE = re.compile(r"\w+-[0-9a-f]{12}(\.(arrays|fits|json|done))?")
_LARGEST_HASHED_BYTES = 1 << 26


class Cost(NamedTuple):
    memory_mb: int = 500
    minutes: int = 10
    threads: int = 1
    disk_mb: float = 0.0


@dataclass(frozen=True, eq=False)
class Task:
    """settings: its slice of the configuration. inputs: tasks, nested in dicts and lists.

    files: the fingerprints of the user's files that it reads.
    """

    stage: str
    label: str
    settings: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)
    cost: Cost = field(default_factory=Cost)
    files: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def name(self) -> str:
        inputs = map_leaves(self.inputs, lambda task: task.name)
        key = digest([source_digest(), self.stage, self.settings, inputs, self.files])
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', self.label).strip('_')[:48] or self.stage}-{key}"

    @property
    def path(self) -> str:
        """Within the work folder."""
        return f"{self.stage}/{self.name}{SUFFIXES.get(self.stage, '')}"

    @property
    def description(self) -> dict[str, Any]:
        """All that its job, and Snakemake on a cluster's node, need to know."""
        return {
            "stage": self.stage,
            "path": self.path,
            "settings": self.settings,
            "inputs": map_leaves(self.inputs, lambda task: task.path),
            "files": self.files,
            "cost": self.cost._asdict(),
        }

    def with_all_inputs(self) -> dict[str, "Task"]:
        found, pending = {}, [self]
        while pending:
            if (task := pending.pop()).name not in found:
                found[task.name] = task
                pending += leaves(task.inputs)
        return found


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves(branch)
    elif tree is not None:
        yield tree


def map_leaves(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: map_leaves(branch, change) for key, branch in tree.items()}
    if isinstance(tree, list):
        return [map_leaves(branch, change) for branch in tree]
    return None if tree is None else change(tree)


def digest(content: Any) -> str:
    text = json.dumps(content)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def fingerprint(path: str, by_content: bool = True) -> dict[str, Any]:
    """Timelines and other large files are known by their size and time alone."""
    try:
        status = Path(path).stat()
        if by_content and status.st_size <= _LARGEST_HASHED_BYTES:
            mark: dict[str, Any] = {"sha256": hashlib.sha256(Path(path).read_bytes()).hexdigest()}
        else:
            mark = {"modified_ns": status.st_mtime_ns}
    except OSError as error:
        raise PolkapixError(f"{path}: cannot be read ({error.strerror}): check the path") from None
    return {"path": path, "bytes": status.st_size} | mark
