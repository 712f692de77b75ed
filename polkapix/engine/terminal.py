"""What a run shows: progress by stage, then the gains, warnings and where the results are.

Snakemake's own lines still go to its log file. They stay on the terminal in a dry run, with
--verbose or --printshellcmds, and where polkapix is a module of another workflow.
"""

import logging
import re
import shutil
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from polkapix.engine.summary import gain_lines
from polkapix.errors import listing
from polkapix.jobs.job import ERROR_MARK, WARNING_MARK
from polkapix.jobs.ownership import Ownership
from polkapix.planning.run import Run

# The iteration reports itself through `convergence`, and the others have no work to speak of.
_UNCOUNTED = {"offsets", "calibrate", "convergence", "publish"}
_SECONDS_BETWEEN_LINES = 120
# With its indented lines. What follows those in a log is a launcher's.
_ERROR = re.compile(rf"{ERROR_MARK}.*(?:\n  .*)*")
# Snakemake's words on a failed job, which `finish` replaces by the job's own.
_ABOUT_A_FAILED_JOB = ("CalledProcessError", "Exiting because a job", "At least one job did not")
_NO_MESSAGE = "It left no message, so it may have been stopped, or run out of memory, disk or time."


class _Job(NamedTuple):
    rule: str
    task: str
    log: Path


def event_of(record: logging.LogRecord) -> str:
    event = getattr(record, "event", None)
    return getattr(event, "value", "")


class Terminal:
    def __init__(self, run: Run, logger: logging.Logger, workflow: Any, is_module: bool) -> None:
        settings = workflow.output_settings
        # With --directory, paths are shown as from where the command was given.
        self._folder = Path(workflow.overwrite_workdir or "")
        self._run, self._is_dry = run, settings.dryrun
        in_full = is_module or settings.dryrun or settings.verbose or settings.printshellcmds
        self._is_ours = not in_full
        hidden = {kind.name for kind in settings.quiet or ()}
        self._shows_progress = self._is_ours and not hidden & {"ALL", "PROGRESS"}
        self._is_executing = self._has_status = False
        self._began = self._last_line = time.monotonic()
        self._totals: dict[str, int] = {}
        self._done: Counter[str] = Counter()
        self._running: dict[int, _Job] = {}
        self._failed: dict[Path, str] = {}
        self._cluster_said: dict[int, str] = {}
        self._warnings: list[str] = []
        self._has_published = self._has_succeeded = False
        if self._is_ours:
            for handler in logger.handlers:
                if handler.name == "DefaultStreamHandler":
                    handler.addFilter(self._lets_through)

    def follow(self, record: Any) -> None:
        event = event_of(record)
        if event == "workflow_started":
            self._is_executing = True
        elif hasattr(record, "stats"):
            self._begin(record.stats)
        elif event == "progress":
            self._has_succeeded = record.done == record.total
        elif str(record.msg).startswith("Nothing to be done"):
            self._has_succeeded = True
        elif event == "job_info" and (job := self._job_of(record)):
            self._running[record.jobid] = job
        elif event == "job_finished" and record.job_id in self._running:
            self._finished(self._running.pop(record.job_id))
        elif hasattr(record, "about_jobs"):
            self._cluster_said |= dict.fromkeys(record.about_jobs, record.msg)
        elif event == "job_error" and record.jobid in self._running:
            said = self._cluster_said.pop(record.jobid, f"{_NO_MESSAGE} {record.rule_msg or ''}")
            self._failed[self._running.pop(record.jobid).log] = said
        if event in ("job_info", "job_finished"):
            self._show_status()

    def finish(self, log_files: list[str]) -> None:
        if not self._is_executing or self._is_dry:
            return
        self._is_executing, run = False, self._run
        results = Ownership(run.output)
        is_current = self._has_succeeded and run.final.path in results.tasks.values()
        if self._has_succeeded and self._shows_progress:
            gains = gain_lines(run.output) if is_current else []
            self._say("" if self._totals else "Nothing to be done.", *gains)
        is_news = self._has_published or (is_current and self._is_ours)
        self._warn([*(results.record.get("warnings", []) if is_news else []), *self._warnings])
        self._say(*self._failures())
        if self._shows_progress and is_current:
            self._say(f"The results are in {self._folder / run.output}: start with report.html")
        if self._shows_progress and self._totals:
            self._say(
                *(f"Snakemake's full log: {self._folder / _nearby(file)}" for file in log_files)
            )

    def _lets_through(self, record: logging.LogRecord) -> bool:
        if not self._is_executing:
            return True
        if record.levelno < logging.WARNING or hasattr(record, "about_jobs"):
            return False
        of_a_job = event_of(record) in ("job_error", "group_error")
        is_retold = of_a_job and (event_of(record) == "group_error" or bool(self._failed))
        if is_retold or any(words in str(record.msg) for words in _ABOUT_A_FAILED_JOB):
            return False
        self._clear_status()
        return True

    def _job_of(self, record: Any) -> _Job | None:
        """None for a job that is not this run's, or that only stands for a result."""
        log = Path(record.log[0]) if record.log else None
        if log is None or log.parent.parent != self._run.logs:
            return None
        return _Job(log.parent.name, record.wildcards.get("task", ""), log)

    def _begin(self, totals: dict[str, int]) -> None:
        if self._totals:
            return
        self._totals = totals
        if self._shows_progress:
            size, output = self._run.plan.size, self._folder / self._run.output
            detectors = f"{size.detectors} detector{'s' * (size.detectors > 1)}"
            self._say(f"polkapix: {size.samples:.3g} samples of {detectors}, into {output}")
        if not self._run.is_up_to_date:
            self._warn([*self._run.warnings, *self._run.changes()])

    def _finished(self, job: _Job) -> None:
        if self._is_dry:
            return
        self._failed.pop(job.log, None)
        self._done[job.rule] += 1
        self._has_published |= job.rule == "publish"
        lines = _text_of(job.log).splitlines()
        marked = (line for line in lines if line.startswith(WARNING_MARK))
        self._warnings += (line.removeprefix(WARNING_MARK) for line in marked)
        done, total = self._done[job.rule], self._totals.get(job.rule, 0)
        is_overdue = time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES
        if job.rule == "convergence" and job.task == self._run.plan.iterations.name:
            self._progress(next((s for s in lines if s.startswith("iteration")), "iteration"))
        elif job.rule not in _UNCOUNTED and (done == total or is_overdue):
            self._progress(job.rule + (f": {done} of {total} jobs" if total > 1 else ""))

    def _progress(self, text: str) -> None:
        self._last_line = time.monotonic()
        if self._shows_progress:
            self._say(f"{self._elapsed()}  {text}")

    def _elapsed(self) -> str:
        minutes, seconds = divmod(round(time.monotonic() - self._began), 60)
        return f"{minutes:4}:{seconds:02}"

    def _show_status(self) -> None:
        """On a real terminal, a last line that is overwritten says what is running."""
        if not (self._shows_progress and sys.stderr.isatty() and self._running):
            return
        stages = [
            rule if rule in _UNCOUNTED else f"{rule} ({self._done[rule]}/{self._totals.get(rule)})"
            for rule in dict.fromkeys(job.rule for job in self._running.values())
        ]
        text = f"{self._elapsed()}  running {', '.join(stages)}"
        self._clear_status()
        print(text[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
        self._has_status = True

    def _clear_status(self) -> None:
        if self._has_status:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
        self._has_status = False

    def _say(self, *lines: str) -> None:
        self._clear_status()
        for line in lines:
            print(line, file=sys.stderr, flush=True)

    def _warn(self, warnings: list[str]) -> None:
        self._say(*(WARNING_MARK + warning for warning in dict.fromkeys(warnings)))

    def _failures(self) -> list[str]:
        """Each distinct message once. A job that was killed leaves none of its own."""
        texts = {log: _text_of(log) for log in self._failed}
        errors = {log: _ERROR.findall(text) for log, text in texts.items()}
        found = {messages[-1].strip(): log for log, messages in errors.items() if messages}
        # The jobs of a group fail together, and the first speaks for them.
        first = {said: log for log, said in reversed(self._failed.items())}
        for said, log in first.items() if not found else ():
            rules = listing(dict.fromkeys(f.parent.name for f in texts if self._failed[f] == said))
            last = "".join(f"\n  {line}" for line in texts[log].splitlines()[-3:])
            found[f"{ERROR_MARK}a job of {rules} failed. {said}".strip() + last] = log
        return [
            message + f"\n  (log: {self._folder / log})" * log.exists()
            for message, log in found.items()
        ]


def _text_of(log: Path) -> str:
    return log.read_text(errors="replace") if log.exists() else ""


def _nearby(file: str) -> Path:
    path = Path(file)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
