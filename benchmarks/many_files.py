"""What the count of timeline files costs, in CPU seconds of Snakemake and all its jobs."""

import resource
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import fitsio
import numpy as np
import yaml

from benchmarks.harness import print_table
from polkapix.config.simulation import PAPER_EFFICIENCIES

_SIMULATION = {"scan": {"ring_step": 15, "sample_rate_hz": 0.2503}, "noise": {"alpha": 0}}
_KEYWORDS = ("MJDREF", "TIMESYS", "COORDSYS", "POLCCONV")


def _run(folder: Path, config: dict[str, Any], *words: str) -> tuple[float, float]:
    """CPU seconds, and wall seconds."""
    (folder / "config.yaml").write_text(yaml.safe_dump(config | {"rings": {"nside": 32}}))
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    command = [sys.executable, "-m", "polkapix", "run", *words]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cpu, time.monotonic() - started


def cut_into_files(whole: Path, folder: Path, count: int, copies: int = 1) -> dict[str, Any]:
    """The settings that read the pieces. Each detector is there `copies` times, under new names."""
    with fitsio.FITS(str(whole)) as fits:
        headers = {hdu.get_extname(): hdu.read_header() for hdu in fits[1:]}
        tables = {name: fits[name].read() for name in headers}
    hdus = {"TIME": "TIME"} | {f"{d}_{i}": d for i in range(copies) for d in PAPER_EFFICIENCIES}
    folder.mkdir(parents=True)
    cuts = np.linspace(0, len(tables["TIME"]), count + 1).astype(int)
    for number, (first, last) in enumerate(pairwise(cuts)):
        with fitsio.FITS(str(folder / f"tod_{number}.fits"), "rw") as fits:
            for name, source in (hdus | {"VELOCITY": "VELOCITY"}).items():
                rows, header = tables[source], headers[source]
                times = tables["TIME"]["TIME"][[first, last - 1]]
                fits.write(
                    _covering(rows, *times) if name == "VELOCITY" else rows[first:last],
                    units=[header.get(f"TUNIT{i + 1}") or "" for i in range(len(rows.dtype))],
                    header={key: header[key] for key in _KEYWORDS if key in header},
                    extname=name,
                )
    del hdus["TIME"]
    return {
        "output": f"from_{folder.name}",
        "detectors": [{"name": n, "efficiency": PAPER_EFFICIENCIES[d]} for n, d in hdus.items()],
        "timelines": {"files": str(folder / "tod_*.fits")},
    }


def _covering(velocity: np.ndarray, start: float, stop: float) -> np.ndarray:
    first, last = np.searchsorted(velocity["TIME"], [start, stop])
    return velocity[max(first - 3, 0) : last + 3]


def many_files(folder: Path) -> None:
    # The first run makes the samples, and compiles the kernels.
    _run(folder, {"output": "simulated", "simulation": _SIMULATION | {"write_timelines": True}})
    (whole,) = folder.glob("simulated/timelines/*.fits")
    few, many = (_run(folder, cut_into_files(whole, folder / str(n), n)) for n in (4, 380))
    planck = cut_into_files(whole, folder / "900", 900, copies=3)
    rows = [
        ("4 files, 4 detectors", *few),
        ("the same samples in 380 files", *many),
        ("their ratio", many[0] / few[0], many[1] / few[1]),
        ("a first dry run of 900 files and 12 detectors", *_run(folder, planck, "--dry-run")),
    ]
    print_table("Many files, of 2.2e6 samples in all", ["run", "CPU s", "wall s"], rows)
