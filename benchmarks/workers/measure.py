"""What the workers share: `python -m benchmarks.workers.NAME SCAN.npz MAP.npy [JSON]`."""

import ctypes
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Scan = dict[str, np.ndarray]
# Takes the scan's arrays, and the JSON as keywords. Returns the NESTED (3, npix) map, NaN where
# unsolved, and any details.
Destripe = Callable[..., tuple[np.ndarray, dict[str, Any]]]


def cpu_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The median of several calls, after one that warms up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return float(np.median(times))


def resident_bytes(field: str) -> int:
    """`VmRSS` now, or the peak `VmHWM`."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def start_counting_memory() -> int:
    """Returns the bytes in use. What was freed goes back, or it would be used again uncounted."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    return resident_bytes("VmRSS")


def _four_rings(scan: Scan) -> Scan:
    samples = 4 * np.flatnonzero(np.diff(scan["ring"]))[0] + 4
    return {k: v[..., :samples].copy() if v.ndim else v // 32 for k, v in scan.items()}


def scraps(scan: Scan) -> Scan:
    """Four short rings, for programs that are slow where a long ring stays in one pixel."""
    size = 1001
    short = {k: v[..., : 4 * size].copy() if v.ndim else v // 8 for k, v in scan.items()}
    interval, index = scan["time"][1] - scan["time"][0], np.arange(4 * size)
    return short | {"ring": index // size, "time": interval * index}


def run_destriper(
    destripe: Destripe,
    repeats: int = 1,
    small: Callable[[Scan], Scan] = _four_rings,
    copied: Callable[[Scan, int], Scan] | None = None,
) -> None:
    """A `small` part goes first, so that compilation stays out of the timing.

    copied: makes a longer scan, if the options hold a number of `copies`.
    """
    with np.load(sys.argv[1]) as file:
        scan = dict(file)
    options = json.loads(sys.argv[3]) if sys.argv[3:] else {}
    copies, repeats = options.pop("copies", 1), options.pop("repeats", repeats)
    with warnings.catch_warnings(action="ignore"):
        destripe(small(scan), **options)
    scan = copied(scan, copies) if copied and copies > 1 else scan
    before, times, extra, system = start_counting_memory(), [], 0, os.times().system
    for _ in range(repeats):
        start = time.process_time()
        iqu, details = destripe(scan, **options)
        times.append(time.process_time() - start)
        extra = extra or resident_bytes("VmHWM") - before
    details["system_seconds"] = (os.times().system - system) / repeats
    np.save(sys.argv[2], iqu)
    print(json.dumps({"seconds": times, "extra_bytes": extra, **details}))


def ring_bounds(ring: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(ring, prepend=-1, append=-1))
