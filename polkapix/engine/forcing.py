"""What `--forceall`, `--forcerun` and `--force` must delete beyond a job's declared output.

A batch skips the parts that exist, and Snakemake does not know of them.
"""

from pathlib import Path
from typing import Any

from polkapix.atomic import remove
from polkapix.jobs.trees import leaves
from polkapix.planning.run import Run


class Forcing:
    def __init__(self, run: Run, settings: Any) -> None:
        self._run, self._is_all = run, settings.forceall
        self._names = {*settings.forcerun, *(settings.targets if settings.forcetargets else ())}
        self._files = {Path(name).resolve() for name in self._names}
        self._redone: set[str] = set()

    def before_job(self, rule: str, name: str) -> None:
        """What follows forced work is redone too. A retry keeps the parts that were made anew."""
        task, work = self._run.tasks.get(name), self._run.work
        if task is None or name in self._redone:
            return
        is_named = rule in self._names or (work / task.path).resolve() in self._files
        follows = any(earlier.name in self._redone for earlier in leaves(task.prerequisites))
        if self._is_all or is_named or follows:
            self._redone.add(name)
            for path in task.undeclared_outputs:
                remove(work / path)
