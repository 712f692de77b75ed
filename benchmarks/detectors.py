"""How the cost of a fit grows with its detectors and gain steps, on focal_plane.py."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import print_table, result, start

_GAINS_AGREE = 1e-2
# For each comparison: what its two fits share, and what each has of its own.
_COSTS = {
    "templates": ({"templates": True}, {"count": 16}, {"count": 128}),
    "short baselines": ({"count": 32, "precessing": True}, {"method": "none"}, {"method": "joint"}),
    "gain steps": ({"count": 16}, {"gain_steps": 1}, {"gain_steps": 128}),
}
_ERRORS = (
    {"count": 16, "templates": True},
    {"count": 48, "templates": True},
    {"count": 16, "gain_steps": 16},
    {"count": 16, "precessing": True},
)


def detectors(folder: Path, data: Path | None = None) -> None:
    """`data` keeps the rings."""
    folder, rows = (data or folder).resolve(), []
    for name, (shared, *pair) in _COSTS.items():
        costs = [_cost(folder, shared | own) for own in pair]
        for own, cost in zip(pair, costs, strict=True):
            rows.append((name, _label(own), *cost, *(cost / costs[0])))
    header = ["CPU s", "without errors", "extra MB"]
    header += [f"{each}, times the first" for each in header]
    print_table("polkapix.calibrate on one thread, for each detector", ["", "", *header], rows)
    rows = []
    for case in _ERRORS:
        ours, exact = (_fit(folder, case | {"exact": exact}) for exact in (False, True))
        off = np.nanmax(np.abs(np.divide(ours["errors"], exact["errors"]) - 1))
        rows.append((_label(case), float(100 * off), ours["of_errors"], exact["of_errors"]))
    header = ["", "largest difference, %", "CPU s", "CPU s if exact"]
    print_table("The stated errors against the exact ones", header, rows)


def _fit(folder: Path, case: dict[str, Any]) -> dict[str, Any]:
    found = result(start("polkapix_detectors", folder, json.dumps(case)))
    if not found["miss"] < _GAINS_AGREE:
        sys.exit(f"{_label(case)}: a gain is {found['miss']:.2g} from the truth")
    return found


def _cost(folder: Path, case: dict[str, Any]) -> np.ndarray:
    found = _fit(folder, case)
    costs = found["seconds"], found["seconds"] - found["of_errors"], found["extra_bytes"] / 1e6
    return np.array(costs) / case["count"]


def _label(case: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in case.items())
