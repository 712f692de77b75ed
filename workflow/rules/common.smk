# What all rules share. A job's wildcard names its task, and the plan knows what that task takes.
# A rule, its script, its folder of work files and its folder of logs have one name.

import gc
import shlex
import sys

from polkapix.engine.binding import bind
from polkapix.installation import PACKAGE
from polkapix.planning.tasks import BATCH_SUFFIX, SUFFIXES
from polkapix.studies.variations import STUDIES

# Spares the collector all that is imported, which shortens each start of Snakemake.
gc.freeze()

BINDING = bind(workflow, config, logger)
BINDING.rules = rules
RUN = BINDING.run


wildcard_constraints:
    task=r"\w+-[0-9a-f]+",
    iteration=r"[1-9]\d*",


def described(wildcards):
    """The job's task. `publish` has no wildcard, and its task is the last."""
    return BINDING.planned.description(wildcards.get("task") or BINDING.planned.final.name)


def work_file(stage, suffix=None):
    path = RUN.work / stage / f"{{task}}{suffix or SUFFIXES.get(stage, '')}"
    return path if stage in SUFFIXES else directory(path)


def log_file(stage, name="{task}"):
    return RUN.logs / stage / f"{name}.log"


def launch(wildcards, threads):
    """The start of a job's command, which its script's name and its task complete."""
    words = [sys.executable, "-P", PACKAGE / "jobs" / "launch.py", RUN.work]
    # OpenBLAS's idle threads would spin, on the cores that the kernels need.
    return f"NUMBA_NUM_THREADS={threads} OPENBLAS_THREAD_TIMEOUT=16 {shlex.join(map(str, words))}"


def task_threads(wildcards):
    return described(wildcards)["cost"]["threads"]


def growing(need):
    """A retry gets twice as much as the attempt before it."""
    return lambda wildcards, attempt: described(wildcards)["cost"][need] * 2 ** (attempt - 1)


PLACE = {
    f"slurm_{key}": value
    for key in ("account", "partition")
    if (value := getattr(RUN.config.cluster, key))
}
RESOURCES = {"mem_mb": growing("memory_mb"), "runtime": growing("minutes"), **PLACE}
