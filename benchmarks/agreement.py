"""How far results and campaigns have moved from those of the checkout in POLKAPIX_RELEASED."""

import os
import sys
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import yaml

from benchmarks.harness import HERE, print_table
from benchmarks.workflow_runs import run_workflow

_SPECTRUM = {"alpha": 1.5, "f_knee": 0.22}
# For each run: the release's preset, and the settings that replace its own.
_RUNS: dict[str, tuple[str, dict[str, dict[str, Any]]]] = {
    "offsets, joint": ("tiny", {"calibration": {"nside": 16, "gain_steps": 2}}),
    "offsets, per_detector": ("tiny", {"calibration": {"nside": 16, "method": "per_detector"}}),
    "harmonics and templates": (
        "flight",
        {"destriping": {"noise": _SPECTRUM}, "rings": {"nside": 32}, "maps": {}},
    ),
    "short baselines and a plate": ("litebird", {"rings": {"nside": 16}}),
}


def agreement(folder: Path) -> None:
    """Every σ and spectrum is given. The largest change of each result is in units of its error."""
    if not (other := os.environ.get("POLKAPIX_RELEASED")):
        sys.exit("name another checkout of polkapix in POLKAPIX_RELEASED")
    rows = []
    for k, (name, (preset, own)) in enumerate(_RUNS.items()):
        config = yaml.safe_load((Path(other) / "config" / f"{preset}.yaml").read_text()) | own
        if preset != "flight":
            detectors = config.get("detectors") or _demos_detectors()
            sigma = config["simulation"]["noise"].setdefault("sigma", 1e-5)
            config["detectors"] = [d | {"sigma": sigma, "gain": 1.02} for d in detectors]
        outputs = [folder / f"{label}_{k}" for label in ("released", "this")]
        # A campaign with templates would take longer than all the rest.
        for method in [None] if config.get("templates") else ["linear", "full"]:
            campaign = {"method": method, "realizations": 2, "keep_maps": True}
            config["monte_carlo"] = campaign if method else {}
            for output, checkout in zip(outputs, (other, None), strict=True):
                run_workflow(folder, config | {"output": str(output)}, checkout)
            if method != "full":
                rows.append((name, *_moves(outputs, "", "map.fits")))
            if method:
                kept = min((outputs[0] / "monte_carlo").glob("maps/*/map_*.fits"))
                moves = _moves(outputs, "monte_carlo", f"maps/{kept.parent.name}/{kept.name}")
                rows.append((f"its {method} campaign", *moves))
    header = ["", "gains", "amplitudes", "pixels, r.m.s.", "pixels, largest", "errors, %"]
    print_table("Changes since the release", header, rows)


def _demos_detectors() -> list[dict[str, Any]]:
    return yaml.safe_load((HERE.parent / "config" / "config.yaml").read_text())["detectors"]


def _moves(outputs: list[Path], folder: str, map_name: str) -> list[float]:
    moves, errors = [], []
    for table, column in (("gains.csv", "gain"), ("templates.csv", "amplitude")):
        if not (outputs[0] / folder / table).exists():
            moves.append(np.nan)
            continue
        old, new = (np.genfromtxt(o / folder / table, delimiter=",", names=True) for o in outputs)
        moves.append(float(np.abs((new[column] - old[column]) / old["error"]).max()))
        errors.append(np.abs(new["error"] / old["error"] - 1).max())
    old, new = (healpy.ma(healpy.read_map(o / folder / map_name, None)) for o in outputs)
    apart = new[:3] - old[:3]
    apart[0] -= apart[0].mean()
    apart = np.abs(apart / np.ma.sqrt(old[[4, 7, 9]]))
    return [*moves, float(np.sqrt((apart**2).mean())), float(apart.max()), 100 * float(max(errors))]
