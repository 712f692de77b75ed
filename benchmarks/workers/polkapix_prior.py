"""With a prior on the noise. It calibrates if the arrays hold a velocity."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import polkapix
from benchmarks.workers.measure import run_destriper

_GAP_S, _RINGS_TO_CALIBRATE = 86400.0, 64


def destripe(
    scan: dict[str, np.ndarray],
    efficiency: list[float],
    sigma: list[float],
    spectrum: dict[str, float],
    noise: Any,
    baseline_s: float | None = None,
) -> tuple[np.ndarray, dict[str, Any]]:
    velocity, ring = scan.get("velocity"), None if baseline_s else scan["ring"]
    times, signals = scan.get("times", [scan["time"]]), scan.get("signals", [scan["signal"]])

    def chunks(d: int) -> Iterator[polkapix.Timeline]:
        angles = [scan[name][d] for name in ("theta", "phi", "psi")]
        for time, signal in zip(times, signals, strict=True):
            yield polkapix.Timeline(time, ring, signal[d], *angles, "galactic", velocity=velocity)

    options, rings = {"baseline_s": baseline_s} if baseline_s else {}, []
    for d, own in enumerate(efficiency):
        white = None if noise == "measured" else sigma[d]
        detector = polkapix.Detector(str(d), own, white, 1 if velocity is None else None)
        rings.append(polkapix.make_rings(chunks(d), detector, int(scan["nside"]), **options))
    solution = (polkapix.destripe if velocity is None else polkapix.calibrate)(rings, noise=noise)
    sky = polkapix.project(rings, solution)
    steps, gains = solution.offsets.residuals.size - 1, solution.gains.value[:, 0].tolist()
    return np.where(sky.solved, sky.iqu, np.nan), {"steps": steps, "gains": gains}


def thinned(scan: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Enough of the year to pass through every kernel."""
    fewest = _RINGS_TO_CALIBRATE if "velocity" in scan else 1
    chosen = scan["ring"] % np.clip(scan["ring"][-1] // fewest, 1, 4) == 0
    return {key: v.compress(chosen, axis=-1) if v.ndim else v for key, v in scan.items()}


def copied(scan: dict[str, np.ndarray], copies: int) -> dict[str, np.ndarray]:
    """A longer mission, in which the samples follow each other so many times.

    Each moves the noise on by one more ring, since noise that repeats would pass for a fault.
    """
    time, noise, ring = scan["time"], scan["noise"], np.searchsorted(scan["ring"], 1)
    times = time + np.arange(copies)[:, None] * (time[-1] - time[0] + _GAP_S)
    signals = [scan["signal"] + (np.roll(noise, k * ring, 1) - noise) for k in range(copies)]
    return scan | {"times": times, "signals": np.array(signals)}


if __name__ == "__main__":
    run_destriper(destripe, repeats=3, small=thinned, copied=copied)
