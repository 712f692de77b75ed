# What all rules share. A job's wildcard names its task, and the plan knows what that task takes.
# A rule, its script, its folder of work files and its folder of logs have one name.

import gc

from polkapix.engine import launching
from polkapix.engine.binding import bind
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
    needs, place = described(wildcards)["cost"], (RUN.work, RUN.config.cluster, BINDING.on_slurm)
    return launching.command(needs, threads, *place)


def launch_here(wildcards):
    """For a small job of a task whose other jobs may have several ranks."""
    return launching.command({"ranks": 1}, 1, RUN.work, RUN.config.cluster, False)


def task_threads(wildcards):
    needs = described(wildcards)["cost"]
    return needs["threads"] * needs["ranks"]


def resource(name):
    def value(wildcards, attempt):
        return launching.resources(described(wildcards)["cost"], attempt, RUN.config.cluster)[name]

    return value


PLACE = {
    f"slurm_{key}": value
    for key in ("account", "partition")
    if (value := getattr(RUN.config.cluster, key))
}
RESOURCES = {name: resource(name) for name in launching.RESOURCES} | PLACE
