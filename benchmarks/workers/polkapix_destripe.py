import numpy as np

import polkapix
from benchmarks.workers.measure import run_destriper


def destripe(scan: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, float]]:
    rings = []
    for d in range(len(scan["signal"])):
        own = {name: scan[name][d] for name in ("signal", "theta", "phi", "psi")}
        timeline = polkapix.Timeline(scan["time"], scan["ring"], frame="ecliptic", **own)
        detector = polkapix.Detector(str(d), efficiency=1, sigma=1e-4)
        rings.append(polkapix.make_rings(timeline, detector, int(scan["nside"])))
    solution = polkapix.destripe(rings)
    sky = polkapix.project(rings, solution)
    return np.where(sky.solved, sky.iqu, np.nan), {"steps": solution.offsets.residuals.size - 1}


if __name__ == "__main__":
    run_destriper(destripe, repeats=15)
