"""Whole destriping, and each kernel, beside TOAST, litebird_sim and healpy."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import peer_python, print_table, result, start
from benchmarks.scan import make_scan

# 2% of a pixel's white noise. The peers weigh each sample by its own ψ, and we each entry by the
# mean. Both are unbiased, but they pass on noise differently where ψ turns within a pixel.
AGREEMENT_K = 1e-7
_ROUNDS = 3


def destriping(folder: Path) -> None:
    """The programs take turns, so that a machine's slow spells fall on all of them."""
    np.savez(scan := folder / "scan.npz", **make_scan())
    pythons = {
        "polkapix": sys.executable,
        "toast": peer_python("toast"),
        "litebird": peer_python("litebird_sim"),
    }
    runs: dict[str, list[dict]] = {name: [] for name in pythons}
    for _ in range(_ROUNDS):
        for name in ("polkapix", "toast", "polkapix", "litebird"):
            worker = start(f"{name}_destripe", scan, folder / name, python=pythons[name])
            runs[name].append(result(worker))
    seconds = {
        name: float(np.median([run["seconds"] for run in each])) for name, each in runs.items()
    }
    ours, rows = np.load(folder / "polkapix.npy"), []
    for name, each in runs.items():
        difference = np.load(folder / f"{name}.npy") - ours
        difference[0] -= np.nanmean(difference[0])
        apart = float(np.sqrt(np.nanmean(difference**2)))
        if not apart < AGREEMENT_K or np.isnan(difference).mean() > 1e-3:
            sys.exit(f"the maps of {name} and polkapix differ by {apart:.3g} K")
        extra = max(run["extra_bytes"] for run in each) // 10**6
        rows.append(
            (
                name,
                seconds[name],
                seconds[name] / seconds["polkapix"],
                extra,
                each[0]["steps"],
                apart,
            )
        )
    header = ["", "CPU s", "times polkapix's", "extra MB", "CG steps", "r.m.s. from our map (K)"]
    print_table("Arrays to a destriped map: 2e7 samples, nside 64, one thread", header, rows)


def kernels(folder: Path) -> None:
    np.savez(scan := folder / "short.npz", **make_scan(rings=250, nside=32))
    ours = result(start("polkapix_kernels", scan))
    peer = result(start("litebird_kernels", scan, python=peer_python("litebird_sim")))
    per_entry = ours["samples per entry"]
    compared = {
        "direction to pixel and weights": ("sample", 60, "healpy vec2pix", ours["vec2pix"]),
        "angles to pixel and weights": ("sample", 36, "healpy ang2pix", ours["ang2pix"]),
        "dipoles": ("sample", 60, "litebird_sim", peer["dipole"]),
        "1/f noise": ("sample", 8, "litebird_sim, ducc", peer["noise"]),
        "angles to rings": ("sample", 48, "litebird_sim, binned map", peer["binning"]),
        "offset operator": (
            "entry",
            16,
            "litebird_sim, same samples",
            peer["operator"] * per_entry,
        ),
        "offset operator, 8 at once": (
            "entry",
            16,
            "litebird_sim, 8 times",
            8 * peer["operator"] * per_entry,
        ),
        "operator with harmonics": ("entry", 16, "ours, offsets alone", ours["offset operator"]),
        "operator with harmonics, 8 at once": (
            "entry",
            16,
            "ours, offsets alone",
            ours["offset operator, 8 at once"],
        ),
        "projection": ("entry", 28, "litebird_sim, same samples", peer["binning"] * per_entry),
    }
    rows = []
    for name, (unit, size, whose, theirs) in compared.items():
        floor = size * ours["byte"]
        rows.append(
            (
                name,
                unit,
                1e9 * ours[name],
                whose,
                1e9 * theirs,
                theirs / ours[name],
                1e9 * floor,
                ours[name] / floor,
            )
        )
    header = [
        "kernel",
        "per",
        "ns",
        "peer",
        "its ns",
        "peer / ours",
        "ns to read its bytes",
        "ours / reading",
    ]
    print_table("Kernels, one thread", header, rows)
