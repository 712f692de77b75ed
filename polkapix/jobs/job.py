"""One job, whose script takes `WORK_FOLDER TASK_NAME [ITERATION]`."""

import errno
import gc
import json
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polkapix.atomic import atomic_path, write_text
from polkapix.errors import PolkapixError
from polkapix.jobs.public import require_as_declared
from polkapix.jobs.trees import map_leaves

ERROR_MARK = "polkapix: error: "
# A line of a job's log that starts so is shown at the end of the run.
WARNING_MARK = "polkapix: warning: "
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

    @contextmanager
    def output_folder(self) -> Iterator[Path]:
        """What goes in its `public` is copied to the results. A `notes.json` lists warnings."""
        with atomic_path(self.output) as folder:
            (folder / "public").mkdir(parents=True)
            yield folder
            require_as_declared(folder / "public", self.public)


def _perform(work_of: Callable[[Job], None], work: Path, name: str, iteration: int = 0) -> None:
    task = read_description(work, name)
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
        sys.exit(f"{ERROR_MARK}{error}")
    except MemoryError:
        sys.exit(f"{ERROR_MARK}out of memory: `polkapix check` tells what each stage needs")
    except OSError as error:
        full = error.errno in _DISK_FULL
        cure = "make room, and run the same command again" if full else "mend that, and run again"
        sys.exit(f"{ERROR_MARK}{error.filename or sys.argv[1]}: {error.strerror or error}: {cure}")
    except Exception as error:
        traceback.print_exc()
        sys.exit(f"{ERROR_MARK}a fault in polkapix ({error!r}): please report it, with the log")
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    seconds, cpu = time.monotonic() - started, usage.ru_utime + usage.ru_stime
    print(f"done in {seconds:.1f} s, {cpu:.1f} CPU s, {peak_mb:.0f} MB")
    gc.freeze()
