"""Costs of whole workflow runs, from the last line of each job's log."""

import re
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.harness import HERE, print_table
from benchmarks.planck_days import DETECTORS, write_days

_LAST_LINE = re.compile(r"done in ([\d.]+) s, ([\d.]+) CPU s, (\d+) MB")


def job_costs(output: Path) -> dict[str, np.ndarray]:
    """By stage, in the order of running: each job's seconds, CPU seconds and peak MB."""
    costs = defaultdict(list)
    for log in sorted(output.glob("logs/*/*.log"), key=lambda log: log.stat().st_mtime):
        costs[log.parent.name] += _LAST_LINE.findall(log.read_text())
    return {stage: np.array(jobs, float) for stage, jobs in costs.items() if jobs}


def by_stage(output: Path) -> None:
    rows = []
    for stage, jobs in job_costs(output).items():
        files = (output / "work" / stage).rglob("*")
        disk = sum(file.stat().st_size for file in files if file.is_file()) / 1e9
        rows.append(
            (
                stage,
                len(jobs),
                *(round(s) for s in jobs[:, :2].sum(0)),
                jobs[:, 2].max() / 1e3,
                round(disk, 1),
            )
        )
    print_table(str(output), ["stage", "jobs", "job s", "CPU s", "peak GB", "disk GB"], rows)


def run_workflow(folder: Path, config: dict[str, Any]) -> tuple[float, dict[str, np.ndarray]]:
    file, started = folder / "config.yaml", time.monotonic()
    file.write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "polkapix", "run", "--quiet", "all"]
    subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr)
    return time.monotonic() - started, job_costs(folder / config["output"])


def monte_carlo(folder: Path) -> None:
    demo = yaml.safe_load((HERE.parent / "config" / "config.yaml").read_text())
    seconds, _ = run_workflow(
        folder, demo | {"output": "demo", "monte_carlo": {"realizations": 1000}}
    )
    demo["simulation"]["scan"]["sample_rate_hz"] = 180
    demo["maps"]["splits"] = []
    _, plain = run_workflow(folder, demo | {"output": "fast"})
    _, both = run_workflow(folder, demo | {"output": "fast", "monte_carlo": {"realizations": 50}})
    aside = ("sky", "mask", "report", "publish")
    run = float(sum(jobs[:, 1].sum() for stage, jobs in plain.items() if stage not in aside))
    one = float(both["realizations"][:, 1].sum() / 50)
    rows = [
        ("the demo with 1,000 realizations, minutes of wall time", seconds / 60),
        ("its rings at 180 Hz: timelines to map, CPU s", run),
        ("one more realization of that, CPU s", one),
        ("their ratio", one / run),
    ]
    print_table("Monte Carlo", ["", "value"], rows)


def planck(folder: Path) -> None:
    rows = []
    for days in (1, 10):
        config = {
            "output": f"days{days}",
            "detectors": [{"name": name, "efficiency": 0.85, "gain": 1} for name in DETECTORS],
            "timelines": write_days(folder, days),
            "rings": {"nside": 2048},
            "destriping": {"nside": 64},
            "calibration": {"method": "none", "nside": 64},
            "maps": {"nside": 64},
        }
        jobs = run_workflow(folder, config)[1]["rings"]
        rows.append((days, len(jobs), float(jobs[:, 1].mean()), int(jobs[:, 2].max())))
    header = ["days", "jobs", "CPU s a job", "peak MB of a job"]
    print_table(
        "Planck files of 1.2e7 rows and four detectors, to rings at nside 2048", header, rows
    )
