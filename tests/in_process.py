"""A run's jobs, through the planner and the rules' scripts, without Snakemake's overhead."""

import json
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from unittest.mock import patch

import matplotlib.pyplot  # noqa: F401 (healpy imports it, which fails while savefig is patched)

from polkapix.errors import PolkapixError
from polkapix.installation import SCRIPTS
from polkapix.jobs.iterations import change_path, walk
from polkapix.jobs.loading import entries_in
from polkapix.jobs.trees import leaves
from polkapix.loading.configuration import parse_config
from polkapix.planning.run import Run


def run_here(config):
    """Returns the warnings. A job's error is raised as a PolkapixError.

    The report's figures are built but left blank, since painting them takes longer than the rest.
    """
    run = Run(parse_config(config))
    run.check()
    run.start(on_this_machine=False)
    try:
        with patch("matplotlib.figure.Figure.savefig"):
            _make(run, run.final, set())
    finally:
        entries_in.cache_clear()
    return json.loads((run.output / "provenance.json").read_text())["warnings"]


def _make(run, task, made):
    if task.name in made:
        return
    made.add(task.name)
    for earlier in leaves(task.prerequisites):
        _make(run, earlier, made)
    if iterations := task.inputs.get("iterations"):
        _iterate(run, iterations, task.settings)
    if task.stage != "iterations" and not (run.work / task.path).exists():
        _script(run, task.stage, task.name)


def _iterate(run, task, limits):
    def finished(i):
        if not (path := change_path(run.work / task.path, i)).exists():
            for script in ("offsets", "calibrate", "convergence"):
                _script(run, script, task.name, i)
        return path

    _script(run, "offsets", task.name, len(walk(limits, finished)) + 1)


def _script(run, name, *words):
    arguments = [name, *map(str, [run.work, *words])]
    with patch.object(sys, "argv", arguments), patch("gc.freeze"), redirect_stdout(StringIO()):
        try:
            runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        except SystemExit as end:
            raise PolkapixError(f"{name}: {end.code}") from end
