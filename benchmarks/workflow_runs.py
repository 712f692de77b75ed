"""Costs of whole workflow runs, from the last line of each job's log."""

import os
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
    costs: dict[str, list[Any]] = defaultdict(list)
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


def run_workflow(
    folder: Path, config: dict[str, Any], checkout: str | None = None
) -> tuple[float, dict[str, np.ndarray]]:
    file, started = folder / "config.yaml", time.monotonic()
    file.write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "polkapix", "run", "--quiet", "all"]
    variables = os.environ | ({"PYTHONPATH": str(Path(checkout).resolve())} if checkout else {})
    subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr, env=variables)
    return time.monotonic() - started, job_costs(folder / config["output"])


def monte_carlo(folder: Path) -> None:
    """POLKAPIX_RELEASED may name a checkout of an earlier release, which is then timed too."""
    demo = yaml.safe_load((HERE.parent / "config" / "config.yaml").read_text())
    demo["maps"]["splits"] = []

    def cost(count: int, checkout: str | None = None, **campaign: Any) -> float:
        """CPU s a realization, from a second run, so that the first has compiled the kernels."""
        output, total = "earlier" if checkout else "demo", []
        for realizations in (1, count):
            own = campaign | {"realizations": realizations, "seed": realizations}
            _, jobs = run_workflow(folder, demo | {"output": output, "monte_carlo": own}, checkout)
            total.append(jobs["realizations"][:, 1].sum())
        return float((total[1] - total[0]) / count)

    linear = cost(200, method="linear")
    preparing = float(job_costs(folder / "demo")["linearization"][0, 1])
    rows = [
        ("linear, with spectra", linear),
        ("linear, gains alone", cost(200, method="linear", spectra=False)),
        ("linear, what all realizations share", preparing),
        ("streaming the rings once", _streaming_seconds(folder / "demo")),
        ("full, with spectra", cost(16, method="full")),
    ]
    if checkout := os.environ.get("POLKAPIX_RELEASED"):
        for count, method in ((200, "linear"), (16, "full")):
            rows.append(
                (f"the release's {method}, with spectra", cost(count, checkout, method=method))
            )
    table = [(name, seconds, seconds / linear) for name, seconds in rows]
    print_table("A realization of the demo", ["", "CPU s", "times linear's"], table)


def _streaming_seconds(output: Path) -> float:
    """To read every byte of the rings, from files that are in memory."""
    paths, seconds = list((output / "work" / "simulated_rings").glob("*.arrays")), []
    for _ in range(5):
        started = time.process_time()
        for path in paths:
            np.memmap(path, np.uint64, "r").sum()
        seconds.append(time.process_time() - started)
    return min(seconds)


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
