"""The `peers` benchmark's polkapix, here and in the checkout that POLKAPIX_RELEASED names."""

import os
import sys
from pathlib import Path

import numpy as np

from benchmarks.against_peers import AGREEMENT_K
from benchmarks.harness import HERE, print_table, result, start
from benchmarks.scan import make_scan

_ROUNDS = 5


def released(folder: Path) -> None:
    """They take turns, so that a machine's slow spells fall on both."""
    other = Path(os.environ.get("POLKAPIX_RELEASED", "")).resolve()
    if other == HERE.parent.resolve() or not (other / "polkapix" / "__init__.py").exists():
        sys.exit("name another checkout of polkapix in POLKAPIX_RELEASED")
    np.savez(scan := folder / "scan.npz", **make_scan())
    checkouts = {"released": other, "this": HERE.parent}
    runs: dict[str, list[dict]] = {name: [] for name in checkouts}
    for _ in range(_ROUNDS):
        for name, checkout in checkouts.items():
            worker = start("polkapix_destripe", scan, folder / name, checkout=checkout)
            runs[name].append(result(worker))
    theirs, ours = (np.load(folder / f"{name}.npy") for name in checkouts)
    apart = float(np.sqrt(np.nanmean((ours - theirs) ** 2)))
    if not apart < AGREEMENT_K or np.mean(np.isnan(ours) != np.isnan(theirs)) > 1e-3:
        sys.exit(f"the two checkouts' maps differ by {apart:.3g} K")
    seconds = {n: float(np.median([run["seconds"] for run in each])) for n, each in runs.items()}
    extra = {n: max(run["extra_bytes"] for run in each) // 10**6 for n, each in runs.items()}
    rows = [(n, seconds[n], seconds[n] / seconds["released"], extra[n]) for n in checkouts]
    title = f"Arrays to a destriped map: 2e7 samples, one thread; maps {apart:.2g} K apart"
    print_table(title, ["", "median CPU s", "times the released", "extra MB"], rows)
