"""One job, whose script takes `WORK_FOLDER TASK_NAME [ITERATION]`."""

import errno
import gc
import io
import json
import os
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polkapix.atomic import write_text
from polkapix.errors import PolkapixError
from polkapix.formats.archive import shared_path
from polkapix.jobs.public import require_as_declared
from polkapix.jobs.trees import map_leaves
from polkapix.operators import ranks

ERROR_MARK = "polkapix: error: "
# A line of a job's log that starts so is shown at the end of the run.
WARNING_MARK = "polkapix: warning: "
# How many ranks the launcher was asked for.
RANKS_VARIABLE = "POLKAPIX_RANKS"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def description_path(work: Path, name: str) -> Path:
    return work / "jobs" / f"{name}.json"


def read_description(work: Path, name: str) -> dict[str, Any]:
    return json.loads(description_path(work, name).read_text())


@dataclass(frozen=True)
class Job:
    """`inputs` has the task's inputs as paths, and `public` the results that it declares."""

    work: Path
    output: Path
    settings: dict[str, Any]
    inputs: dict[str, Any]
    files: list[dict[str, Any]]
    public: list[str]
    iteration: int = 0

    @classmethod
    def described(cls, work: Path, task: dict[str, Any], iteration: int = 0) -> "Job":
        output, inputs = work / task["path"], map_leaves(task["inputs"], work.joinpath)
        return cls(work, output, task["settings"], inputs, task["files"], task["public"], iteration)

    @property
    def is_first(self) -> bool:
        """Whether this rank is the one to write what all of them have."""
        return ranks.index() == 0

    def agreed(self, value: Any) -> Any:
        """The first rank's, since nodes may not yet see the same files."""
        return ranks.of_first(value)

    @contextmanager
    def output_folder(self) -> Iterator[Path]:
        """What goes in its `public` is copied to the results. A `notes.json` lists warnings."""
        with shared_path(self.output) as folder:
            if self.is_first:
                (folder / "public").mkdir(parents=True)
            ranks.wait_for_all()
            yield folder
            ranks.wait_for_all()
            if self.is_first:
                require_as_declared(folder / "public", self.public)


def _perform(work_of: Callable[[Job], None], work: Path, name: str, iteration: int = 0) -> None:
    task = read_description(work, name)
    ranks.join(int(os.environ.get(RANKS_VARIABLE, 1)))
    if ranks.index():
        sys.stdout = io.StringIO()
    if not task["parts"]:
        work_of(Job.described(work, task, iteration))
        return
    for part in task["parts"]:
        if not (work / part["path"]).exists():
            work_of(Job.described(work, part))
    write_text(work / task["path"], json.dumps([part["path"] for part in task["parts"]]))


def run_job(work_of: Callable[[Job], None]) -> None:
    """Run a script's work, once for each part of a batch that is still to do.

    A failure that its user can mend becomes one line.
    """
    started = time.monotonic()
    # Collecting among the imported objects, above all at exit, would double a short job's time.
    gc.freeze()
    gc.enable()
    try:
        _perform(work_of, Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
    except PolkapixError as error:
        ranks.fail(f"{ERROR_MARK}{error}")
    except MemoryError:
        ranks.fail(f"{ERROR_MARK}out of memory: `polkapix check` tells what each stage needs")
    except OSError as error:
        full = error.errno in _DISK_FULL
        cure = "make room, and run the same command again" if full else "mend that, and run again"
        ranks.fail(
            f"{ERROR_MARK}{error.filename or sys.argv[1]}: {error.strerror or error}: {cure}"
        )
    except Exception as error:
        traceback.print_exc()
        ranks.fail(f"{ERROR_MARK}a fault in polkapix ({error!r}): please report it, with the log")
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    cpu, peaks = zip(*ranks.of_each((usage.ru_utime + usage.ru_stime, peak_mb)), strict=True)
    among = f" on the largest of {len(cpu)} ranks" * (len(cpu) > 1)
    seconds = time.monotonic() - started
    print(f"done in {seconds:.1f} s, {sum(cpu):.1f} CPU s, {max(peaks):.0f} MB{among}")
    gc.freeze()
