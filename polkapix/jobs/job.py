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

from polkapix.atomic import atomic_path
from polkapix.errors import PolkapixError
from polkapix.planning.tasks import map_leaves

ERROR_MARK = "polkapix: error: "
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def description_path(work: Path, name: str) -> Path:
    return work / "jobs" / f"{name}.json"


@dataclass(frozen=True)
class Job:
    """`inputs` has the task's inputs as paths."""

    work: Path
    output: Path
    settings: dict[str, Any]
    inputs: dict[str, Any]
    files: list[dict[str, Any]]
    iteration: int = 0

    @classmethod
    def named(cls, work: Path, name: str, iteration: int = 0) -> "Job":
        task = json.loads(description_path(work, name).read_text())
        inputs = map_leaves(task["inputs"], work.joinpath)
        return cls(work, work / task["path"], task["settings"], inputs, task["files"], iteration)

    @contextmanager
    def output_folder(self) -> Iterator[Path]:
        """What goes in its `public` is copied to the results."""
        with atomic_path(self.output) as folder:
            (folder / "public").mkdir(parents=True)
            yield folder


def run_job(work_of: Callable[[Job], None]) -> None:
    """Run a script's work, and turn a failure that its user can mend into one line."""
    started = time.monotonic()
    # Collecting among the imported objects, above all at exit, would double a short job's time.
    gc.freeze()
    gc.enable()
    try:
        work_of(Job.named(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:])))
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
