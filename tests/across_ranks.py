"""`mpiexec -n N python -m tests.across_ranks N CONFIG...`: as `in_process`, on N ranks.

The first rank plans, and calls on the others for each job that has several.
"""

import os
import sys
import traceback
from pathlib import Path
from unittest.mock import patch

import yaml

from polkapix.jobs.job import RANKS_VARIABLE, read_description
from polkapix.jobs.loading import entries_in
from polkapix.operators import ranks
from tests import in_process

run_script = in_process._script


def together(run, *words):
    with patch.dict(os.environ, {RANKS_VARIABLE: str(ranks.count())}):
        run_script(run, *words)
    entries_in.cache_clear()


def on_its_ranks(run, name, task, *iteration):
    if name != "convergence" and read_description(run.work, task)["cost"]["ranks"] > 1:
        together(*ranks.of_first((type(run)(run.config), name, task, *iteration)))
    else:
        with patch.object(ranks, "_world", None):
            run_script(run, name, task, *iteration)
        entries_in.cache_clear()


def main(count, *files):
    ranks.join(int(count))
    if ranks.index():
        while job := ranks.of_first(None):
            together(*job)
        return
    with patch.object(in_process, "_script", on_its_ranks):
        for file in files:
            in_process.run_here(yaml.safe_load(Path(file).read_text()))
    ranks.of_first(None)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception:
        ranks.fail(traceback.format_exc())
