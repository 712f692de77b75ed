"""What the workers share: `python -m benchmarks.workers.NAME SCAN.npz MAP.npy`."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

# Takes the scan's arrays; returns the NESTED (3, npix) map, NaN where unsolved, and any details.
Destripe = Callable[[dict[str, np.ndarray]], tuple[np.ndarray, dict[str, float]]]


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


def run_destriper(destripe: Destripe, repeats: int = 1) -> None:
    """A few rings go first, so that compilation stays out of the timing."""
    with np.load(sys.argv[1]) as file:
        scan = dict(file)
    samples = 4 * np.flatnonzero(np.diff(scan["ring"]))[0] + 4
    destripe({k: v[..., :samples].copy() if v.ndim else v // 32 for k, v in scan.items()})

    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, times, extra = resident_bytes("VmRSS"), [], 0
    for _ in range(repeats):
        start = time.process_time()
        iqu, details = destripe(scan)
        times.append(time.process_time() - start)
        extra = extra or resident_bytes("VmHWM") - before
    np.save(sys.argv[2], iqu)
    print(json.dumps({"seconds": times, "extra_bytes": extra, **details}))


def ring_bounds(ring: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(ring, prepend=-1, append=-1))
