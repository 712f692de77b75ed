"""A task is one job's work, named by a hash of everything that its result depends on.

A changed setting or input file therefore names new outputs, and an earlier value names the earlier
ones again. No rerun hangs on file times, or on what Snakemake remembers.
"""

import hashlib
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from polkapix.errors import PolkapixError
from polkapix.jobs.code import stage_digest
from polkapix.jobs.trees import leaves, map_leaves

# A batch's own file lists the files that it made.
BATCH_SUFFIX = ".json"
# Stages that are not listed write a folder, whose `public` part goes to the user's results.
SUFFIXES = {
    "sky": ".arrays",
    "timelines": ".fits",
    "rings": ".arrays",
    "simulated_rings": ".arrays",
    "ring_middles": ".arrays",
    "mask": ".arrays",
    "sorted_entries": ".arrays",
    "first_guess": ".arrays",
    "realizations": BATCH_SUFFIX,
}
_LARGEST_HASHED_BYTES = 1 << 26


class Cost(NamedTuple):
    """`seconds` is the work on one core, less the start-up. All but the disk are of one rank.

    enough_ranks: the fewest that would each have the memory; 0 if ranks do not help.
    """

    memory_mb: int = 500
    seconds: float = 60
    threads: int = 1
    disk_mb: float = 0.0
    ranks: int = 1
    enough_ranks: int = 0

    @property
    def minutes(self) -> int:
        """The time to ask a cluster for."""
        return 5 + math.ceil(5 * self.seconds / self.threads / 60)


@dataclass(frozen=True, eq=False)
class Task:
    """The stage is also the name of its rule, its script, and its folders of work files and logs.

    settings: its slice of the configuration.
    inputs: tasks by their role, nested in dicts and lists.
    files: the fingerprints of the user's files that it reads.
    public: the results that it makes, as `jobs/public.py` names them.
    parts, batch: see `in_one_job`.
    """

    stage: str
    label: str
    settings: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)
    cost: Cost = field(default_factory=Cost)
    files: list[dict[str, Any]] = field(default_factory=list)
    public: Sequence[str] = ()
    parts: Sequence["Task"] = ()
    batch: "Task | None" = None

    @cached_property
    def name(self) -> str:
        inputs = map_leaves([self.inputs, list(self.parts)], lambda task: task.name)
        key = digest([stage_digest(self.stage), self.stage, self.settings, inputs, self.files])
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', self.label).strip('_')[:48] or self.stage}-{key}"

    @cached_property
    def path(self) -> str:
        """Within the work folder."""
        suffix = BATCH_SUFFIX if self.parts else SUFFIXES.get(self.stage, "")
        return f"{self.stage}/{self.name}{suffix}"

    @property
    def undeclared_outputs(self) -> list[str]:
        """The files that a batch makes, unless they exist."""
        if self.stage == "realizations":
            campaign = self.settings["campaign"]
            return [f"{campaign}/{index:06d}.arrays" for index in range(*self.settings["range"])]
        return [part.path for part in self.parts]

    @cached_property
    def prerequisites(self) -> dict[str, list["Task"]]:
        """By role, the tasks whose jobs come first: for an input that is a part, its batch."""
        return {
            role: list(dict.fromkeys(task.batch or task for task in leaves(tree)))
            for role, tree in self.inputs.items()
        }

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that its job, and Snakemake on a cluster's node, need to know."""
        return self._for_script() | {
            "stage": self.stage,
            "code": stage_digest(self.stage),
            "prerequisites": map_leaves(self.prerequisites, lambda task: task.path),
            "cost": self.cost._asdict() | {"minutes": self.cost.minutes},
            "parts": [part._for_script() for part in self.parts],
        }

    def _for_script(self) -> dict[str, Any]:
        return {
            "path": self.path,
            "settings": self.settings,
            "inputs": map_leaves(self.inputs, lambda task: task.path),
            "files": self.files,
            "public": list(self.public),
        }

    def with_prerequisites(self) -> dict[str, "Task"]:
        """Every task that has a job of its own, from this one back to the first."""
        found, pending = {}, [self]
        while pending:
            if (task := pending.pop()).name not in found:
                found[task.name] = task
                pending += leaves(task.prerequisites)
        return found


def in_one_job(parts: Sequence[Task], cost: Cost) -> list[Task]:
    """The same tasks of one stage, as parts of a batch, whose job does those that are missing.

    Their names stay as they were, so another batching redoes none of them, nor what follows.
    """
    inputs = {role: [part.inputs[role] for part in parts] for role in parts[0].inputs}
    files = list({file["path"]: file for part in parts for file in part.files}.values())
    batch = Task(parts[0].stage, f"from_{parts[0].label}", {}, inputs, cost, files, parts=parts)
    return [replace(part, batch=batch) for part in parts]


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
