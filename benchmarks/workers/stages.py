"""Wall time of ring-making and of calibration, and peak memory: `python -m ... STEP RATE NSIDE`."""

import json
import sys
import time

import numpy as np

import polkapix
from benchmarks.workers.measure import resident_bytes
from benchmarks.workers.simulated import all_rings, horns

if __name__ == "__main__":
    step, rate, nside = int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
    observers = horns(nside, ring_step=step, sample_rate_hz=rate)
    polkapix.calibrate(all_rings(horns(8, ring_step=100, sample_rate_hz=1.0103), 8))
    all_rings(observers, nside, 2)
    before, ticks = resident_bytes("VmRSS"), [time.perf_counter()]
    rings = all_rings(observers, nside)
    ticks.append(time.perf_counter())
    solution = polkapix.calibrate(rings)
    polkapix.project(rings, solution)
    making, solving = np.diff([*ticks, time.perf_counter()])
    extra, gains = resident_bytes("VmHWM") - before, solution.gains.value.ravel().tolist()
    print(json.dumps({"rings": making, "solve": solving, "extra_bytes": extra, "gains": gains}))
