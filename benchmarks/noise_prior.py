"""Noise within rings: polkapix's spin harmonics beside pysanepic, and TOAST with its prior."""

import sys
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import healpy
import numpy as np

from benchmarks.harness import print_table
from benchmarks.reference import POWER_HEADER, SEEDS, Problem, flight_script
from polkapix.checks.survey import survey
from polkapix.readers.adapter import Samples

_ALPHA, _KNEE_HZ = 1.5, 0.2
_GAINS_AGREE, _SURVEYED = 1e-3, 1 << 18


def _drift(file: Path, seed: int, calibrated: bool, **size: int) -> tuple[Problem, np.ndarray]:
    """The problem and its true gains. A `calibrated` signal has neither gains nor a dipole."""
    flight = flight_script()
    columns, truth = flight.simulate({"drift"}, seed, alpha=_ALPHA, f_knee=_KNEE_HZ, **size)
    gains, velocity = truth["gains"], columns.pop("velocity")
    dipole = flight.dipole(
        healpy.ang2vec(columns["theta"], columns["phi"]), velocity + flight.SUN_KM_S
    )
    if calibrated:
        columns["signal"] = columns["signal"] / gains[:, None] - dipole
    else:
        columns |= {"dipole": dipole, "velocity": velocity.T}
    columns |= {key: np.tile(columns[key], (gains.size, 1)) for key in ("theta", "phi")}
    facts = {
        "efficiency": truth["efficiency"].tolist(),
        "sigma": (truth["sigma"] / gains).tolist(),
        "spectrum": {"alpha": _ALPHA, "f_knee": _KNEE_HZ, "f_min": 0.0},
    }
    faint = truth["dust"][0] < np.quantile(truth["dust"][0], 0.8)
    return Problem.of(file, columns, facts, truth["sky"], faint), gains


def accuracy(folder: Path, without: Collection[str] = ()) -> None:
    runs = {
        "pysanepic, true spectrum": ("pysanepic", {}),
        "polkapix, offsets alone": ("polkapix", {"noise": None}),
        "polkapix, measured noise": ("polkapix", {"noise": "measured"}),
        "TOAST, 2-sample baselines": ("toast", {"baseline_samples": 2, "free_offsets": True}),
    }
    found = defaultdict(list)
    for seed in SEEDS:
        problem, first = _drift(folder / "drift.npz", seed, True)[0], None
        for name, (program, options) in runs.items():
            if program not in without:
                iqu, report = problem.solve(program, **options)
                first = iqu if first is None else first
                shared = problem.require_same(name, iqu, first)
                found[name].append([*problem.power(iqu), report["seconds"], shared])
    means = {name: np.mean(each, axis=0) for name, each in found.items()}
    best = next(iter(means.values()))[:2]
    rows = [(name, *row[:2], *(row[:2] / best), *row[2:]) for name, row in means.items()]
    ratios = ["low ℓ over the first row's", "high ℓ"]
    header = ["", *POWER_HEADER, *ratios, "CPU s", "share of its noise"]
    print_table("flight.py drift, true gains, one thread, mean of three seeds", header, rows)


def long_rings(folder: Path, rings: int = 320) -> tuple[Problem, np.ndarray]:
    return _drift(folder / "long.npz", 1, False, rings=rings, turns=40)


def advised(scan: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The settings that `polkapix check` advises, from the first samples of a pair of detectors."""
    first, second = scan["signal"][:2, :_SURVEYED]
    angles = (scan[name][0, :_SURVEYED] for name in ("theta", "phi", "psi"))
    pair = Samples(first - second * first.std() / second.std(), *angles, np.zeros(first.size, bool))
    found = survey(scan["time"][:_SURVEYED], scan["ring"][:_SURVEYED], pair, True)
    assert found is not None
    best = found.best(int(scan["nside"]))
    baselines = {"baseline_s": found.baseline_s} if best == "baselines" else {}
    return {"noise": None if best == "rings" else "measured"} | baselines


def speed(folder: Path, rings: int = 320, without: Collection[str] = ()) -> None:
    problem, gains = long_rings(folder, rings)
    settings = advised(np.load(problem.file))
    runs = {
        "polkapix": ("polkapix", {"noise": "measured"}),
        f"polkapix, as check advises: {settings}": ("polkapix", settings | {"repeats": 1}),
        "pysanepic": ("pysanepic", {}),
    }
    solved = {
        name: problem.solve(program, **options)
        for name, (program, options) in runs.items()
        if program not in without
    }
    (ours, cost), rows = next(iter(solved.values())), []
    for name, (iqu, report) in solved.items():
        miss = float(np.abs(report["gains"] / gains - 1).max())
        if not miss < _GAINS_AGREE:
            sys.exit(f"the gains of {name} are {miss:.2g} from the truth")
        problem.require_same(name, iqu, ours)
        seconds, extra = report["seconds"], report["extra_bytes"]
        times = seconds / cost["seconds"], extra / cost["extra_bytes"]
        rows.append((name, seconds, times[0], extra // 10**6, times[1], miss, *problem.power(iqu)))
    costs = ["CPU s", "times polkapix's", "extra MB", "times polkapix's"]
    samples = gains.size * np.load(problem.file)["ring"].size
    title = f"Arrays to a calibrated map: {samples:.3g} samples, rings of 40 turns, one thread"
    print_table(title, ["", *costs, "largest gain error", *POWER_HEADER], rows)
