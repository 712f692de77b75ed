"""What a new CMB adds to a realization, and what `rings.subpixel` adds to a run."""

import shutil
from pathlib import Path
from typing import Any

import yaml

from benchmarks.harness import HERE, print_table
from benchmarks.workflow_runs import by_stage, run_workflow
from polkapix.loading.configuration import merged

# Only the first 8 of every 64 realizations trace the leak from T and from E.
_SOME = {"first_index": 8, "realizations": 8}
_MANY = {"realizations": 256}
_CHANGES: dict[str, dict[str, Any]] = {
    "noise alone": {"monte_carlo": {}},
    "a new CMB": {"monte_carlo": {"cmb": "vary"}},
}


def further_costs(folder: Path, preset: str = "config") -> None:
    base = yaml.safe_load((HERE.parent / "config" / f"{preset}.yaml").read_text())
    base = merged(base, {"output": "out", "maps": {"splits": []}})
    subpixel = merged(base, {"rings": {"subpixel": True}})
    campaign = _SOME if preset.startswith("paper") else _MANY
    if campaign is _MANY:
        # These compile the kernels.
        for config in (subpixel, merged(base, {"monte_carlo": _SOME | {"cmb": "vary"}})):
            run_workflow(folder, config)
        shutil.rmtree(folder / "out")

    runs, rows = [_whole(folder, base)], []
    for name, change in _CHANGES.items():
        shutil.rmtree(folder / "out" / "logs")
        jobs = run_workflow(folder, merged(merged(base, change), {"monte_carlo": campaign}))[1]
        each = float(jobs["realizations"][:, 1].sum() / campaign["realizations"])
        peak = float(max(own[:, 2].max() for own in jobs.values()) / 1e3)
        rows.append((name, float(jobs["linearization"][0, 1]), each, peak))
        shutil.rmtree(folder / "out" / "work" / "linearization")
    header = ["", "shared CPU s", "CPU s a realization", "peak GB"]
    print_table(f"Linear campaigns of {preset}, with spectra", header, rows)

    shutil.rmtree(folder / "out")
    runs.append(_whole(folder, subpixel))
    table = [(name, *run) for name, run in zip(("without", "with"), runs, strict=True)]
    print_table(f"{preset} and rings.subpixel", ["", "CPU s", "peak GB"], table)


def _whole(folder: Path, config: dict[str, Any]) -> tuple[float, float]:
    jobs = run_workflow(folder, config)[1].values()
    by_stage(folder / "out")
    return float(sum(own[:, 1].sum() for own in jobs)), max(own[:, 2].max() for own in jobs) / 1e3
