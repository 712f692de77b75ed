# What all rules share. A job's wildcard names its task, which knows its inputs and its needs.

import gc
import shlex
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from polkapix.studies.variations import STUDIES
from polkapix.config.load import load_config
from polkapix.errors import PolkapixError
from polkapix.jobs.iterations import change_path, gains_path, offsets_path, walk
from polkapix.jobs.job import ERROR_MARK
from polkapix.planning.run import Run
from polkapix.planning.tasks import SUFFIXES, leaves, map_leaves


@contextmanager
def plain_errors():
    try:
        yield
    except PolkapixError as error:
        print(f"{ERROR_MARK}{error}", file=sys.stderr, flush=True)
        sys.exit(1)


def requested_studies():
    """The report's inputs depend on them, so they must be known before the graph is built."""
    return [name for name in STUDIES if {"studies", f"study_{name}"} & set(sys.argv)]


# Spares the collector all that is imported, which shortens each start of Snakemake.
gc.freeze()

BASE = Path(workflow.basedir)
STARTED = time.time()

# Our own reader, since Snakemake's takes a detector named 010 for the number 8.
with plain_errors():
    CONFIG_FILES = workflow.overwrite_configfiles or [BASE / "config" / "config.yaml"]
    RUN = Run(load_config(CONFIG_FILES, workflow.config_settings.config), requested_studies())
    if workflow.is_main_process:
        RUN.check(CONFIG_FILES)

FINAL_TASK = RUN.final.name if workflow.is_main_process else "results"
PUBLISHED = RUN.work / "published" / f"{FINAL_TASK}{SUFFIXES['published']}"

RESULTS = RUN.results() if workflow.is_main_process else []
ENVIRONMENT = BASE / "workflow" / "envs" / "polkapix.yaml"


wildcard_constraints:
    task=r"\w+-[0-9a-f]+",
    iteration=r"[1-9]\d*",


def start_run():
    with plain_errors():
        RUN.start(on_this_machine=not workflow.non_local_exec)
    for warning in RUN.warnings:
        logger.warning(f"polkapix: warning: {warning}")


def explain_failure():
    for failure in RUN.failures(since=STARTED):
        logger.error(failure)


def output_of(stage):
    path = (RUN.work / stage / "{task}").with_suffix(SUFFIXES.get(stage, ""))
    return path if stage in SUFFIXES else directory(path)


def log_of(stage, name="{task}"):
    return RUN.logs / stage / f"{name}.log"


def command(script, arguments="{wildcards.task}"):
    path = BASE / "workflow" / "scripts" / f"{script}.py"
    words = [sys.executable, "-P", "-m", "polkapix.jobs.launch", path, RUN.work]
    quoted = shlex.join(map(str, words)).replace("{", "{{").replace("}", "}}")
    # OpenBLAS's idle threads would spin, on the cores that the kernels need.
    variables = "NUMBA_NUM_THREADS={threads} OPENBLAS_THREAD_TIMEOUT=16"
    return f"{variables} {quoted} {arguments} 2>&1 | tee -- {{log:q}}"


def inputs_by_role(task):
    return map_leaves(RUN.description(task)["inputs"], RUN.work.joinpath)


def files_in(*inputs):
    return list(dict.fromkeys(leaves(list(inputs))))


def task_inputs(wildcards):
    return files_in(inputs_by_role(wildcards.task))


def task_threads(wildcards):
    return RUN.description(wildcards.task)["cost"]["threads"]


def growing(need):
    """A retry gets twice as much as the attempt before it."""

    def amount(wildcards, attempt):
        return RUN.description(wildcards.task)["cost"][need] * 2 ** (attempt - 1)

    return amount


PLACE = {
    f"slurm_{key}": value
    for key in ("account", "partition")
    if (value := getattr(RUN.config.cluster, key))
}
RESOURCES = {"mem_mb": growing("memory_mb"), "runtime": growing("minutes"), **PLACE}
ITERATION = RUN.work / "iterations" / "{task}"


def iteration_inputs(step):
    def files(wildcards):
        inputs, number = inputs_by_role(wildcards.task), int(wildcards.iteration)
        folder = RUN.work / "iterations" / wildcards.task
        gains = gains_path(folder, number - 1, inputs["first_guess"])
        if step == "offsets":
            earlier = offsets_path(folder, number - 1) if number > 1 else None
            return files_in(gains, inputs["destriping"], earlier)
        if step == "calibrate":
            return files_in(gains, inputs["calibration"], offsets_path(folder, number))
        return [gains, gains_path(folder, number)]

    return files


def last_iteration(wildcards):
    """Walk the checkpoints. The tolerance is in the task's name, so a new one walks again."""
    inputs = inputs_by_role(wildcards.task)
    folder = inputs.pop("iterations")
    changes = walk(
        RUN.description(wildcards.task)["settings"],
        lambda number: checkpoints.convergence.get(task=folder.name, iteration=number).output[0],
    )
    return files_in(inputs, offsets_path(folder, len(changes) + 1))
