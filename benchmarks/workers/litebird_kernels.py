"""litebird_sim's kernels, in CPU seconds per sample: `python -m ... SCAN.npz`."""

import json
import sys
import time

import litebird_sim as lbs
import numpy as np

from benchmarks.workers.litebird_destripe import observation
from benchmarks.workers.measure import cpu_seconds, ring_bounds


def main() -> None:
    with np.load(sys.argv[1]) as file:
        scan = dict(file)
    (observed, pointings), nside = observation(scan), int(scan["nside"])
    samples, scratch = scan["signal"].size, np.zeros_like(scan["signal"])
    random, velocity = np.random.default_rng(1), np.tile([300.0, 200, 50], (scan["time"].size, 1))
    noise = 100.0, 1e-5, 1.0, 1.0, 180.0, random, "ducc", "keshner"
    dipole = {"t_cmb_k": 2.72548, "frequency_ghz": np.full(len(scratch), 143.0)}
    frame = {"output_coordinate_system": lbs.CoordinateSystem.Ecliptic}
    seconds = {
        "noise": cpu_seconds(lambda: lbs.add_one_over_f_noise(scratch.ravel(), *noise)),
        "dipole": cpu_seconds(
            lambda: lbs.add_dipole(
                scratch, pointings, velocity, **dipole, dipole_type=lbs.DipoleType.TOTAL_EXACT
            )
        ),
        "binning": cpu_seconds(
            lambda: lbs.make_binned_map(nside, [observed], [pointings], **frame), 3
        ),
    }
    ticks, lengths = [], [np.diff(ring_bounds(scan["ring"]))]
    lbs.make_destriped_map(
        nside=nside,
        observations=[observed],
        pointings=[pointings],
        params=lbs.DestriperParameters(
            samples_per_baseline=lengths, iter_max=6, threshold=0, **frame
        ),
        callback=lambda **_: ticks.append(time.process_time()),
    )
    seconds["operator"] = float(np.median(np.diff(ticks)))
    print(json.dumps({name: value / samples for name, value in seconds.items()}))


if __name__ == "__main__":
    main()
