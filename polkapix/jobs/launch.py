"""`python -P launch.py WORK_FOLDER SCRIPT TASK_NAME [ITERATION]`: run a job's script.

The job imports the polkapix that holds this file. That is the one that planned it, even if Python
would find another. Imports make many lasting objects and no garbage, so the collector waits for
`run_job`.
"""

import gc
import importlib.util
import runpy
import sys
from pathlib import Path


def _import_own_package() -> None:
    spec = importlib.util.spec_from_file_location(
        "polkapix", Path(__file__).parents[1] / "__init__.py"
    )
    assert spec and spec.loader
    sys.modules["polkapix"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["polkapix"])


def _launch(work: str, script: str, task: str, *iteration: str) -> None:
    from polkapix.installation import SCRIPTS
    from polkapix.jobs.code import stage_digest
    from polkapix.jobs.job import ERROR_MARK, read_description

    description = read_description(Path(work), task)
    if description["code"] != stage_digest(description["stage"]):
        sys.exit(f"{ERROR_MARK}polkapix's code has changed since this run began: run it again")
    sys.argv[1:] = work, task, *iteration
    runpy.run_path(str(SCRIPTS / f"{script}.py"), run_name="__main__")


if __name__ == "__main__":
    gc.disable()
    _import_own_package()
    _launch(*sys.argv[1:])
