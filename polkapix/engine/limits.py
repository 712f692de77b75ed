"""Limits that depend on where the jobs run. A profile cannot know that, and would cap them all."""

import asyncio
import os
from typing import Any

from polkapix.planning.fit_check import local_memory_gb

# SLURM's MinJobAge holds at least this many of our looks at the queue.
_LOOKS = 4


def default_to_this_machine(workflow: Any) -> None:
    """Only a cluster's executor has a count of nodes: for a local run, --jobs means --cores."""
    settings = workflow.resource_settings
    if settings.nodes is not None:
        return
    if settings.cores is None:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        settings.cores = len(usable) or os.cpu_count() or 1
        workflow.register_resource("_cores", settings.cores)
    if not any(name.startswith("mem") for name in workflow.global_resources.keys()):  # noqa: SIM118
        workflow.register_resource("mem_mb", int(1e3 * local_memory_gb()))


def poll_slurm_in_time(workflow: Any) -> None:
    """The executor waits ever longer, up to 180 s, and never misses a job that `squeue` forgot.

    So its waits are cut to well within MinJobAge, for which SLURM remembers a finished job.
    """
    if workflow.executor_plugin.name != "slurm":
        return
    from snakemake_executor_plugin_slurm.job_status_query import get_min_job_age

    if not (age := get_min_job_age()):
        return
    longest = max(age // _LOOKS, 1)
    executor, settings = workflow.scheduler._executor, workflow.executor_settings
    # With a longer first wait, the executor would turn to sacct, which needs accounting.
    first = settings.init_seconds_before_status_checks
    settings.init_seconds_before_status_checks = min(first, longest)

    async def sleep() -> None:
        await asyncio.sleep(min(executor.next_seconds_between_status_checks, longest))

    executor.sleep = sleep
