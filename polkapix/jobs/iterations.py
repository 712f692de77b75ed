"""The files of an iteration, and the walk that finds the last one.

Iteration i solves offsets with the gains of iteration i − 1, fits gains, and records their change.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from polkapix.fit.convergence import is_finished


def offsets_path(folder: Path, iteration: int | str) -> Path:
    return folder / f"offsets_{iteration}.arrays"


def gains_path(folder: Path, iteration: int | str, first_guess: Path | None = None) -> Path:
    return first_guess if iteration == 0 and first_guess else folder / f"gains_{iteration}.arrays"


def change_path(folder: Path, iteration: int | str) -> Path:
    return folder / f"change_{iteration}.json"


def walk(settings: Mapping[str, Any], finished_change: Callable[[int], str | Path]) -> list[float]:
    """Each iteration's change, up to the last. There is none if nothing is fitted."""
    changes: list[float] = []
    while "calibration" in settings and not is_finished(
        changes, settings["tolerance"], settings["max_iterations"]
    ):
        changes.append(json.loads(Path(finished_change(len(changes) + 1)).read_text()))
    return changes
