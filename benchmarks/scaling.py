"""How time and memory follow threads, samples and rings."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table, result, start

_ROUNDS = 7


def threads(_: Path) -> None:
    problem, runs = (12, 45.0103, 256), {"one": [], "two": [], "pair": []}
    for _round in range(_ROUNDS):
        runs["one"].append(result(start("stages", *problem)))
        runs["two"].append(result(start("stages", *problem, threads=2)))
        runs["pair"] += map(result, [start("stages", *problem) for _process in range(2)])
    # The linear-algebra library sums in another order on two threads.
    apart = np.abs(np.divide(runs["one"][0]["gains"], runs["two"][0]["gains"]) - 1).max()
    if apart > 1e-12:
        sys.exit(f"the gains differ by {apart:.1e} between one thread and two")
    rows = []
    for stage, name in {
        "rings": "simulation and ring-making",
        "solve": "calibration and map",
    }.items():
        one, two, pair = (float(np.median([run[stage] for run in each])) for each in runs.values())
        rows.append((name, one, one / two, 2 * one / pair))
    header = ["", "s on one thread", "speed-up on two", "that of two processes"]
    print_table(f"Threads: 4.9e8 samples, nside 256. Gains agree to {apart:.0e}", header, rows)


def size(_: Path) -> None:
    cases = {
        "the base": (20, 9.0103),
        "10 × the samples": (20, 90.103),
        "10 × the rings": (2, 9.0103),
    }
    rows = []
    for name, scan in cases.items():
        run = result(start("stages", *scan, 64))
        rows.append((name, run["rings"], run["solve"], run["extra_bytes"] // 10**6))
    header = ["", "ring-making (s)", "calibration and map (s)", "extra MB"]
    print_table("Size: 4 × 570 rings at 9 Hz and nside 64 in the base, one thread", header, rows)
