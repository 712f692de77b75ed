"""Short baselines on litebird_sim's precessing scan, beside pysanepic and TOAST."""

import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import healpy
import numpy as np

from benchmarks.harness import peer_python, print_table
from benchmarks.reference import POWER_HEADER, SEEDS, Problem, scripts_folder
from benchmarks.workflow_runs import run_workflow

BASELINE_S = 4
_ROUNDS = 3
_PLATES = {False: "no plate", True: "plate"}


def baselines(
    folder: Path, data: Path | None = None, without: Collection[str] = (), measured: bool = False
) -> None:
    """`data` keeps the timelines and pysanepic's maps, in s1, s1_hwp, s2 and so on."""
    powers, costs = [], []
    for plate, label in _PLATES.items():
        found = []
        for seed in SEEDS:
            source = _timelines((data or folder).resolve(), seed, plate)
            problem = _problem(source, folder / "arrays.npz")
            best = _sanepic_map(source, problem)
            found.append([*problem.power(best)])
            if "polkapix" not in without:
                iqu, variance = _through_workflow(source, problem, folder, measured)
                problem.require_same("the workflow", iqu, best)
                ratio = (variance / problem.variance)[1:, problem.kept].mean(axis=1)
                found[-1] += [*problem.power(iqu), *ratio]
            if seed == SEEDS[0]:
                costs += _costs(label, problem, best, without)
        theirs, ours, variances = np.split(np.mean(found, axis=0), [2, 4])
        powers.append((label, "pysanepic", *theirs, *[""] * 4))
        if ours.size:
            powers.append((label, "polkapix", *ours, *(ours / theirs), *variances))
    ratios = ["low ℓ over pysanepic's", "high ℓ", "Q variance over binned", "U"]
    title = "litebird_like.py, from its files through the workflow, mean of three seeds"
    print_table(title, ["", "", *POWER_HEADER, *ratios], powers)
    header = ["CPU s", "times the first", "of them the system's", "extra MB", "times the first"]
    header += ["steps", *POWER_HEADER]
    title = f"Arrays to a map: 1e7 samples, baselines of {BASELINE_S} s, one thread, first seed"
    print_table(title, ["", "", *header], costs)


def _timelines(data: Path, seed: int, plate: bool) -> Path:
    source = data / f"s{seed}{'_hwp' * plate}"
    if not (source / "truth.npz").exists():
        script = scripts_folder() / "litebird_like.py"
        command = [peer_python("litebird_sim"), script, source, "--seed", str(seed)]
        subprocess.run([*command, *["--hwp"] * plate], check=True, stdout=sys.stderr)
    return source


def _day(path: Path) -> dict[str, np.ndarray]:
    """Read without polkapix. ψ is the angle that the sky sees."""
    with h5py.File(path) as file:
        tod, (theta, phi, psi) = file["tod"], np.moveaxis(file["pointings"][:], 2, 0)
        angle = np.array([[d["pol_angle_rad"]] for d in json.loads(tod.attrs["detectors"])])
        psi = psi + (2 * file["hwp_angle"][:] - angle if "hwp_angle" in file else angle)
        time = tod.attrs["start_time"] + np.arange(tod.shape[1]) / tod.attrs["sampling_rate_hz"]
        return {"time": time, "signal": tod[:], "theta": theta, "phi": phi, "psi": psi}


def _problem(source: Path, file: Path) -> Problem:
    truth, days = np.load(source / "truth.npz"), list(map(_day, sorted(source.glob("tod/*.h5"))))
    arrays = {key: np.concatenate([day[key] for day in days], axis=-1) for key in days[0]}
    arrays["ring"] = np.repeat(np.arange(len(days)), [day["time"].size for day in days])
    pixel = healpy.ang2pix(healpy.get_nside(truth["sky"]), arrays["theta"], arrays["phi"])
    (i, q, u), twice = truth["sky"], 2 * arrays["psi"]
    seen = i[pixel] + q[pixel] * np.cos(twice) + u[pixel] * np.sin(twice)
    arrays["noise"] = (arrays["signal"] - seen).astype(np.float32)
    spectrum = {"alpha": truth["slope"], "f_knee": truth["knee"], "f_min": truth["f_min"]}
    facts = {
        "efficiency": [1.0] * truth["names"].size,
        "sigma": [float(truth["sigma"])] * truth["names"].size,
        "spectrum": {key: float(value) for key, value in spectrum.items()},
    }
    return Problem.of(file, arrays, facts, truth["sky"])


def _sanepic_map(source: Path, problem: Problem) -> np.ndarray:
    kept = source / "pysanepic.npy"
    if not (kept.exists() and kept.stat().st_mtime > (source / "truth.npz").stat().st_mtime):
        np.save(partial := source / "partial.npy", problem.solve("pysanepic")[0])
        partial.replace(kept)
    return np.load(kept)


def _through_workflow(
    source: Path, problem: Problem, folder: Path, measured: bool
) -> tuple[np.ndarray, np.ndarray]:
    names, facts = np.load(source / "truth.npz")["names"].tolist(), problem.facts
    known = {"efficiency": 1, "gain": 1} | ({} if measured else {"sigma": facts["sigma"][0]})
    files = {"format": "litebird", "files": str(source / "tod" / "*.h5"), "time_origin_mjd": 60000}
    config = {
        "output": f"results_{source.name}",
        "detectors": [{"name": name} | known for name in names],
        "timelines": files | {"dipole": "none"},
        "rings": {"nside": int(healpy.get_nside(problem.sky)), "frame": "ecliptic"},
        "destriping": {
            "baseline_s": BASELINE_S,
            "noise": "measured" if measured else facts["spectrum"],
        },
        "calibration": {"method": "none"},
    }
    run_workflow(folder, config)
    fields = [f"{s}_STOKES" for s in "IQU"] + [f"{s}{s}_COV" for s in "IQU"]
    path = folder / str(config["output"]) / "map.fits"
    maps = healpy.read_map(path, field=fields, nest=True, dtype=float)
    maps = np.where(np.abs(maps) < 1e20, maps, np.nan)
    return maps[:3], maps[3:]


def _costs(
    label: str, problem: Problem, best: np.ndarray, without: Collection[str]
) -> list[tuple[Any, ...]]:
    """Each run is a process of its own. The programs take turns, and each time is a median."""
    ours = {"baseline_s": BASELINE_S, "noise": problem.facts["spectrum"], "repeats": 1}
    runs: dict[str, tuple[str, dict[str, Any]]] = {
        "polkapix": ("polkapix", ours),
        "pysanepic": ("pysanepic", {}),
        "TOAST": ("toast", {"baseline_samples": BASELINE_S}),
        "polkapix, ten times as long": ("polkapix", ours | {"copies": 10}),
    }
    chosen = [name for name, (program, _) in runs.items() if program not in without]
    turns = [name for other in chosen[1:] for name in (chosen[0], other)] or chosen
    costs, last = defaultdict(list), {}
    for name in _ROUNDS * turns:
        iqu, report = problem.solve(runs[name][0], **runs[name][1])
        problem.require_same(name, iqu, best)
        costs[name].append([report[key] for key in ("seconds", "system_seconds", "extra_bytes")])
        last[name] = report["steps"], *problem.power(iqu)
    rows, first = [], np.median(costs[chosen[0]], axis=0)
    for name in chosen:
        seconds, system, extra = np.median(costs[name], axis=0)
        cost = seconds, seconds / first[0], system, int(extra // 10**6), extra / first[2]
        rows.append((label, name, *cost, *last[name]))
    return rows
