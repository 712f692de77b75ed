"""TOAST's short baselines with their noise prior."""

from itertools import pairwise
from typing import Any

import numpy as np
import toast
import toast.ops
from astropy import units

from benchmarks.workers.measure import ring_bounds, run_destriper, scraps
from benchmarks.workers.toast_destripe import made_map, make_map, observation

_MOST_STEPS = 300


def destripe(
    scan: dict[str, np.ndarray],
    efficiency: list[float],
    sigma: list[float],
    spectrum: dict[str, float],
    baseline_samples: int,
    free_offsets: bool = False,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each ring is an observation, since the rings' noises are unrelated.

    free_offsets: first remove each ring's offset, which the prior would pull to zero.
    """
    data, nside, bounds = toast.Data(toast.Comm()), int(scan["nside"]), ring_bounds(scan["ring"])
    interval = scan["time"][1] - scan["time"][0]
    ring_s = bounds[1] * interval
    for d, own in enumerate(efficiency):
        properties = {
            "pol_leakage": [(1 - own) / (1 + own)],
            "psd_net": [sigma[d] * interval**0.5] * units.K * units.s**0.5,
            "psd_alpha": [spectrum["alpha"]],
            "psd_fknee": [spectrum["f_knee"]] * units.Hz,
            "psd_fmin": [spectrum["f_min"] or 0.25 / ring_s] * units.Hz,
        }
        data.obs += [
            observation(data, scan, d, slice(*ends), properties) for ends in pairwise(bounds)
        ]
    toast.ops.DefaultNoiseModel().apply(data)
    if free_offsets:
        make_map(data, nside, "long", ring_s, save_cleaned=True, overwrite_cleaned=True)
    steps = make_map(data, nside, "short", baseline_samples * interval, True, _MOST_STEPS)
    return made_map(data, nside, "short"), {"steps": steps, "converged": steps <= _MOST_STEPS}


if __name__ == "__main__":
    run_destriper(destripe, small=scraps)
