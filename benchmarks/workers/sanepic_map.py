"""pysanepic's maximum-likelihood map. It calibrates if the arrays hold a dipole."""

from typing import Any

import healpy
import numpy as np
import pysanepic

from benchmarks.workers.measure import ring_bounds, run_destriper, scraps


def destripe(
    scan: dict[str, np.ndarray],
    efficiency: list[float],
    sigma: list[float],
    spectrum: dict[str, float],
) -> tuple[np.ndarray, dict[str, Any]]:
    """The rings must be of one length. Each has its own noise, and its own offset if f_min is 0."""
    rate_hz, length = 1 / (scan["time"][1] - scan["time"][0]), int(ring_bounds(scan["ring"])[1])
    # Left to itself it fills a ring to this length with zeros, which would pin the ring's offset.
    room = pysanepic.fast_fft_length(length)

    def filled(values: np.ndarray) -> np.ndarray:
        if room == length:
            return values
        rows = np.zeros((values.size // length, room), values.dtype)
        rows[:, :length] = values.reshape(-1, length)
        return rows.ravel()

    def detector(d: int) -> pysanepic.DetectorData:
        angles = {name: filled(scan[name][d]) for name in ("theta", "phi", "psi")}
        return pysanepic.DetectorData(
            tod=filled(scan["signal"][d]),
            sampling_rate_hz=rate_hz,
            pol_efficiency=efficiency[d],
            pointing=pysanepic.Pointing(**angles, coordinates="G"),
            noise=pysanepic.OneOverFNoise(
                net_ukrts=1e6 * sigma[d] / rate_hz**0.5,
                fknee_hz=spectrum["f_knee"],
                alpha=spectrum["alpha"],
                fmin_hz=spectrum["f_min"],
            ),
            flags=~filled(np.ones(scan["time"].size, bool)) if room > length else None,
            dipole=filled(scan["dipole"]) if "dipole" in scan else None,
        )

    gains = pysanepic.CalibrationParameters(gain_period_s=np.inf, n_iter=3)
    made = pysanepic.make_maps(
        map(detector, range(len(efficiency))),
        int(scan["nside"]),
        coordinates="G",
        params=pysanepic.GLSParameters(chunk_s=room / rate_hz, split_gap_s=np.inf, tol=1e-12),
        calibration=gains if "dipole" in scan else None,
    )
    details: dict[str, Any] = {"steps": int(made.iterations), "converged": bool(made.converged)}
    if "dipole" in scan:
        details["gains"] = np.concatenate(made.gains).tolist()
    iqu = healpy.reorder(np.asarray(made.maps), r2n=True)
    return np.where(np.abs(iqu) < 1e20, iqu, np.nan), details


if __name__ == "__main__":
    run_destriper(destripe, small=scraps)
