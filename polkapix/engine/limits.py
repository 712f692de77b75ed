"""Limits that depend on where the jobs run. A profile cannot know that, and would cap them all."""

import os
from typing import Any

from polkapix.planning.machine import local_memory_gb


def default_to_this_machine(workflow: Any) -> None:
    """Only a cluster's executor has a count of nodes: for a local run, --jobs means --cores."""
    settings = workflow.resource_settings
    if settings.nodes is not None:
        return
    if settings.cores is None:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        settings.cores = len(usable) or os.cpu_count() or 1
        if "_cores" not in workflow.global_resources.keys():  # noqa: SIM118
            raise AttributeError(name="_cores", obj=workflow)
        workflow.register_resource("_cores", settings.cores)
    if not any(name.startswith("mem") for name in workflow.global_resources.keys()):  # noqa: SIM118
        workflow.register_resource("mem_mb", int(1e3 * local_memory_gb()))
