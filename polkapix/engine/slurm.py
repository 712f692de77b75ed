"""How a run follows its jobs on SLURM.

The plugin submits them, but its own check waits for ever on a job that was preempted, that SLURM
has forgotten, or that a failed query missed. So ours replaces that method of the executors'
interface.
"""

import asyncio
import re
import subprocess
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import cached_property
from typing import Any

_TWICE = "Each retry gets twice as much: add retries with --retries"
_FORGOTTEN = "unknown, since SLURM no longer lists it"
_CURES = {
    "BOOT_FAIL": "Its node did not start: run the same command again",
    "CANCELLED": "It was cancelled: run the same command again",
    "DEADLINE": "It could not end before its deadline",
    "FAILED": "It may have run out of memory or disk",
    "NODE_FAIL": "Its node failed: run the same command again",
    "OUT_OF_MEMORY": f"It ran out of memory. {_TWICE}",
    "PREEMPTED": "Another job took its place: run again, or set another cluster.partition",
    "TIMEOUT": f"It ran out of time. {_TWICE}",
    _FORGOTTEN: "Run the same command again",
}
# SLURM may yet put such a job back in the queue, so it fails only after so many looks in a row.
_UNSETTLED, _LOOKS_TO_SETTLE = ("NODE_FAIL", "PREEMPTED", _FORGOTTEN), 3
# SLURM remembers a finished job for MinJobAge, which must hold this many of our looks.
_LOOKS_IN_AGE = 4
_LONGEST_WAIT_S, _QUERY_TIMEOUT_S = 120, 60


def follow_jobs_ourselves() -> None:
    from snakemake_executor_plugin_slurm import Executor

    if getattr(Executor.check_active_jobs, "__module__", "") == __name__:
        return
    watch, report = _Watch(), Executor.report_job_error

    def check_active_jobs(executor: Any, active_jobs: list[Any]) -> AsyncIterator[Any]:
        return watch.still_active(executor, active_jobs)

    def report_job_error(executor: Any, job_info: Any, msg: str | None = None, **more: Any) -> None:
        """Snakemake drops the message about a group, so a record of our own carries it."""
        members = job_info.job.jobs if job_info.job.is_group() else [job_info.job]
        if msg:
            said = msg.partition("sbatch call:")[0].strip()
            executor.logger.error(said, extra={"about_jobs": [job.jobid for job in members]})
        report(executor, job_info, msg, **more)

    Executor.check_active_jobs, Executor.report_job_error = check_active_jobs, report_job_error


class _Watch:
    def __init__(self) -> None:
        self._last_state: dict[str, str] = {}
        self._unsettled_looks: Counter[str] = Counter()
        self._has_warned = False

    async def still_active(self, executor: Any, jobs: list[Any]) -> AsyncIterator[Any]:
        numbers = [job.external_jobid for job in jobs]
        states = await asyncio.to_thread(self._states, executor, numbers) if jobs else {}
        active = [job for job in jobs if not self._has_ended(executor, job, states)]
        wait = executor.workflow.executor_settings.init_seconds_before_status_checks
        if jobs and len(active) == len(jobs):
            wait = 1.5 * executor.next_seconds_between_status_checks
        executor.next_seconds_between_status_checks = min(wait, self._longest_wait)
        for job in active:
            yield job

    @cached_property
    def _longest_wait(self) -> float:
        """A MinJobAge of 0 means that SLURM never forgets."""
        found = re.search(r"^MinJobAge\s*=\s*(\d+)", _ask("scontrol show config") or "", re.M)
        age = int(found[1]) if found else 0
        return min(max(age / _LOOKS_IN_AGE, 1), _LONGEST_WAIT_S) if age else _LONGEST_WAIT_S

    def _states(self, executor: Any, numbers: list[str]) -> dict[str, str]:
        """From the chosen command, then the other. A job is forgotten only if squeue says so."""
        queries = {
            "squeue": f"--format=%i|%T --states=all --noheader --array --name {executor.run_uuid}",
            "sacct": f"-X --parsable2 --noheader --format=JobID,State --jobs={','.join(numbers)}",
        }
        chosen = executor.workflow.executor_settings.status_command
        states: dict[str, str] = {}
        answered = []
        for command in sorted(queries, key=lambda command: command != chosen):
            if (text := _ask(f"{command} {queries[command]}")) is not None:
                answered.append(command)
                states = dict(re.findall(r"^\s*([\d_]+)\|([A-Z_]+)", text, re.M)) | states
            if states.keys() >= set(numbers):
                break
        if not answered and not self._has_warned:
            executor.logger.warning("Neither squeue nor sacct answers. The run waits for them.")
        self._has_warned = not answered
        return dict.fromkeys(numbers if "squeue" in answered else (), _FORGOTTEN) | states

    def _has_ended(self, executor: Any, job: Any, states: dict[str, str]) -> bool:
        number, log = job.external_jobid, (job.aux or {}).get("slurm_logfile")
        if (state := states.get(number)) is None:
            return False
        if state == _FORGOTTEN and self._last_state.get(number) in _UNSETTLED:
            state = self._last_state[number]
        self._last_state[number] = state
        looks = self._unsettled_looks
        looks[number] = looks[number] + 1 if state in _UNSETTLED else 0
        if state == "COMPLETED":
            if log and not executor.workflow.executor_settings.keep_successful_logs:
                with suppress(OSError):
                    log.unlink()
            executor.report_job_success(job)
            return True
        if state not in _CURES or 0 < looks[number] < _LOOKS_TO_SETTLE:
            return False
        message = f"The state of SLURM's job {number} is {state}. {_CURES[state]}."
        executor.report_job_error(job, msg=message + f" SLURM's log is {log}. " * bool(log))
        return True


def _ask(command: str) -> str | None:
    try:
        return subprocess.run(
            command.split(), capture_output=True, text=True, check=True, timeout=_QUERY_TIMEOUT_S
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
