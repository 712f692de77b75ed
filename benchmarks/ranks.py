"""The time and memory of the jobs that MPI ranks share, beside what `polkapix check` predicts."""

import re
import shutil
from pathlib import Path
from typing import Any

import yaml

from benchmarks.harness import HERE, print_table
from benchmarks.workflow_runs import run_workflow
from polkapix.loading.configuration import merged, parse_config
from polkapix.planning.run import Run

_SHARED = "sorted_entries", "first_guess", "offsets", "calibrate", "solution", "map"
_MANUAL = HERE.parent / "docs" / "clusters.md"
# Each doubling of the threads is taken to gain what the first does.
_ITERATIONS, _ON_SIXTEEN_THREADS = 6, 1.7**4
_TINY = {"simulation": {"scan": {"days": 380, "ring_step": 200}}, "rings": {"nside": 8}}
PROBLEMS: dict[str, dict[str, Any]] = {
    "rings": {
        "detectors": [f"143-{horn}{arm}" for horn in (1, 3) for arm in "ab"],
        "simulation": {"scan": {"ring_step": 1}, "sky": {"nside": 256}},
        "rings": {"nside": 256},
    },
    "short baselines": {
        "simulation": {
            "scan": {"ring_step": 4, "sample_rate_hz": 1.0, "spin_period_s": 1200}
            | {"opening_deg": 50, "precession_period_s": 11540.88, "hwp_rpm": 5.9},
            "noise": {"alpha": 1, "f_knee": 0.03},
        },
        "rings": {"nside": 64},
        "destriping": {"baseline_s": 4, "noise": {"alpha": 1, "f_knee": 0.03}},
        "calibration": {"method": "none"},
        "detectors": [{"name": f"143-{name}", "gain": 1} for name in ("1a", "1b", "3a", "3b")],
    },
}


def predicted(config: dict[str, Any], iterations: int) -> tuple[float, float, float, int]:
    """Of those jobs: seconds on one thread a rank, all ranks' seconds, a rank's GB, and ranks."""
    tasks = Run(parse_config(config)).tasks.values()
    own = [task for task in tasks if task.stage in (*_SHARED, "iterations", "noise")]
    seconds = [t.cost.seconds * (iterations if t.stage == "iterations" else 1) for t in own]
    work = sum(each * task.cost.ranks for each, task in zip(seconds, own, strict=True))
    largest = max(task.cost.memory_mb for task in own) / 1e3
    return sum(seconds), work, largest, max(task.cost.ranks for task in own)


def ranks(folder: Path) -> None:
    rows, paces = [], []
    for name, problem in PROBLEMS.items():
        # This compiles the kernels.
        run_workflow(folder, merged(problem, _TINY) | {"output": "tiny", "cluster": {"ranks": 2}})
        for count in (1, 2, 4):
            config = problem | {"output": "out", "cluster": {"ranks": count, "max_threads": 1}}
            jobs = run_workflow(folder, config)[1]
            own = [jobs[stage] for stage in _SHARED if stage in jobs]
            seconds = float(sum(each[:, 0].sum() for each in own))
            largest = float(max(each[:, 2].max() for each in own) / 1e3)
            planned, _, gigabytes, _ = predicted(config, max(len(jobs.get("calibrate", ())), 1))
            rows.append((name, count, seconds, planned, largest, gigabytes))
            paces += [seconds / planned] * (count == 2)
            for stage in ("sorted_entries", "first_guess", "iterations", "solution", "map"):
                shutil.rmtree(folder / "out" / "work" / stage, ignore_errors=True)
            shutil.rmtree(folder / "out" / "logs")
        shutil.rmtree(folder / "out")
    header = ["", "ranks", "s", "planned s", "GB", "planned GB"]
    print_table("Ranks of one thread. Time counts only with a core for each", header, rows)
    channels(paces)


def channels(paces: list[float]) -> None:
    """The manual's two, by the planner's model of the time, scaled to what was measured."""
    texts = re.findall(r"```yaml\n(output:.*?)```", _MANUAL.read_text(), re.DOTALL)
    rows = []
    for config, pace in zip(map(yaml.safe_load, texts), paces, strict=True):
        seconds, work, _, count = predicted(config, _ITERATIONS)
        plan = Run(parse_config(config)).plan
        pixels = 12 * plan.size.ring_nside**2
        summed = 8 * (4 * pixels if plan.size.baseline_s else plan.size.amplitudes)
        hours = pace * seconds / _ON_SIXTEEN_THREADS / 3600
        rows.append((config["output"], count, pace * work / 3600, hours, 2 * summed / 1e6))
    print_table("Predictions", ["", "ranks", "core-hours", "hours", "MB a rank and step"], rows)
