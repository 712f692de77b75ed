import healpy
import litebird_sim as lbs
import numpy as np

from benchmarks.workers.measure import ring_bounds, run_destriper


def observation(scan: dict[str, np.ndarray]) -> tuple[lbs.Observation, np.ndarray]:
    """With weights of 1, and its pointings."""
    rate = 1 / (scan["time"][1] - scan["time"][0])
    detector = {"net_ukrts": rate**-0.5, "pol_angle_rad": 0.0, "pol_efficiency": 1.0}
    observed = lbs.Observation(
        detectors=[detector | {"name": f"d{d}"} for d in range(len(scan["signal"]))],
        n_samples_global=scan["time"].size,
        start_time_global=0.0,
        sampling_rate_hz=rate,
        allocate_tod=False,
    )
    observed.tod = scan["signal"]
    return observed, np.stack([scan["theta"], scan["phi"], scan["psi"]], axis=-1)


def destripe(scan: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, float]]:
    observed, pointings = observation(scan)
    parameters = lbs.DestriperParameters(
        output_coordinate_system=lbs.CoordinateSystem.Ecliptic,
        samples_per_baseline=[np.diff(ring_bounds(scan["ring"]))],
        iter_max=60,
        threshold=2e-5,
        # With it, convergence depends on the scale of the weights.
        use_preconditioner=False,
    )
    result = lbs.make_destriped_map(
        nside=int(scan["nside"]),
        observations=[observed],
        pointings=[pointings],
        params=parameters,
    )
    iqu = np.where(result.nobs_matrix_cholesky.valid_pixel, result.destriped_map, np.nan)
    return healpy.reorder(iqu, r2n=True), {"steps": len(result.history_of_stopping_factors) - 1}


if __name__ == "__main__":
    run_destriper(destripe)
