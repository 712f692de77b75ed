"""How Snakemake learns that a result is out of date.

A result keeps its name when the settings change, and the work file behind it may be old, as on a
return to earlier settings. So provenance.json decides, and empty files pass that on. They are in
Snakemake's own folder, so that a dry run writes nothing in the output.
"""

import os
import time
import uuid
from pathlib import Path

from polkapix.atomic import write_text
from polkapix.planning.run import Run
from polkapix.planning.tasks import Task, digest

_LONG_AGO = (1, 1)
_CLOCK_SLACK_S = 60


class Stamps:
    """`published` is the output of `publish`, which runs when its input `wanted` is newer."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.folder = Path(".snakemake", "polkapix", digest(str(run.output)))
        self.published = self.folder / "published"

    @property
    def wanted(self) -> Path:
        return self.folder / self._run.final.name

    def set(self) -> None:
        if self._run.is_up_to_date:
            _make_old(self.wanted)
            if not self.published.exists():
                self.published.touch()
        else:
            # Snakemake overlooks a new file whose content it has seen.
            write_text(self.wanted, uuid.uuid4().hex)
            self.published.touch()
            os.utime(self.published, (time.time() - _CLOCK_SLACK_S,) * 2)

    def of(self, result: str, task: Task) -> Path:
        """If the result is in place from this task, an old file. If not, `replacement` makes it."""
        path = self.folder / digest([result, task.path])
        if self._run.in_place.get(result) == task.path:
            _make_old(path)
        return path

    def not_in_place(self) -> str:
        """A regular expression for the stamps of all other results."""
        settled = "|".join(digest([result, task]) for result, task in self._run.in_place.items())
        return (f"(?!{settled})" if settled else "") + "[0-9a-f]+"


def _make_old(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    os.utime(path, _LONG_AGO)
