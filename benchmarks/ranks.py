"""The time and memory of the jobs that MPI ranks share, beside what `polkapix check` predicts."""

import shutil
from pathlib import Path
from typing import Any

from benchmarks.harness import print_table
from benchmarks.workflow_runs import run_workflow
from polkapix.loading.configuration import merged, parse_config
from polkapix.planning.run import Run

_SHARED = "sorted_entries", "first_guess", "offsets", "calibrate", "solution", "map"
_TINY = {"simulation": {"scan": {"days": 380, "ring_step": 200}}, "rings": {"nside": 8}}
PROBLEMS: dict[str, dict[str, Any]] = {
    "rings": {
        "detectors": [f"143-{horn}{arm}" for horn in (1, 3) for arm in "ab"],
        "simulation": {"scan": {"ring_step": 1}, "sky": {"nside": 256}},
        "rings": {"nside": 256},
    },
    "short baselines": {
        "simulation": {
            "scan": {"ring_step": 1, "sample_rate_hz": 1.0, "spin_period_s": 1200}
            | {"opening_deg": 50, "precession_period_s": 11540.88, "hwp_rpm": 5.9},
            "noise": {"alpha": 1, "f_knee": 0.03},
        },
        "rings": {"nside": 64},
        "destriping": {"baseline_s": 4, "noise": {"alpha": 1, "f_knee": 0.03}},
        "calibration": {"method": "none"},
        "detectors": [{"name": f"143-{name}", "gain": 1} for name in ("1a", "1b", "3a", "3b")],
    },
}


def predicted(config: dict[str, Any]) -> tuple[float, float]:
    """The seconds of all those jobs, with one iteration; and the GB of a rank of the largest."""
    tasks = Run(parse_config(config)).tasks.values()
    costs = [task.cost for task in tasks if task.stage in (*_SHARED, "iterations")]
    return sum(cost.seconds for cost in costs), max(cost.memory_mb for cost in costs) / 1e3


def ranks(folder: Path) -> None:
    rows = []
    for name, problem in PROBLEMS.items():
        # This compiles the kernels.
        run_workflow(folder, merged(problem, _TINY) | {"output": "tiny", "cluster": {"ranks": 2}})
        for count in (1, 2, 4):
            config = problem | {"output": "out", "cluster": {"ranks": count, "max_threads": 1}}
            jobs = run_workflow(folder, config)[1]
            own = [jobs[stage] for stage in _SHARED if stage in jobs]
            seconds = float(sum(each[:, 0].sum() for each in own))
            largest = float(max(each[:, 2].max() for each in own) / 1e3)
            rows.append((name, count, len(jobs.get("calibrate", ())), seconds, largest))
            rows[-1] += predicted(config)
            for stage in ("sorted_entries", "first_guess", "iterations", "solution", "map"):
                shutil.rmtree(folder / "out" / "work" / stage, ignore_errors=True)
            shutil.rmtree(folder / "out" / "logs")
        shutil.rmtree(folder / "out")
    header = ["", "ranks", "iterations", "s", "GB", "predicted s", "predicted GB"]
    print_table("Ranks of one thread. Time counts only with a core for each", header, rows)
