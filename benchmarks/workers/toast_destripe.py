import tempfile
from datetime import UTC, datetime

import healpy
import numpy as np
import toast
import toast.ops
import toast.templates
from astropy import units
from astropy.table import QTable

from benchmarks.workers.measure import ring_bounds, run_destriper


def observation(data: toast.Data, scan: dict[str, np.ndarray], d: int) -> toast.Observation:
    """One detector, whose own pointing stands as the boresight."""
    name, time = f"d{d}", scan["time"]
    row = {
        "name": [name],
        "quat": [[0.0, 0.0, 0.0, 1.0]],
        "gamma": [0.0] * units.rad,
        "pol_leakage": [0.0],
        "psd_net": [50e-6] * units.K * units.s**0.5,
        "psd_alpha": [1.0],
        "psd_fknee": [0.0] * units.Hz,
        "psd_fmin": [1e-5] * units.Hz,
    }
    rate = units.Hz / (time[1] - time[0])
    plane = toast.Focalplane(
        detector_data=QTable(row), sample_rate=rate, field_of_view=units.deg * 1
    )
    telescope = toast.Telescope("satellite", focalplane=plane, site=toast.SpaceSite("L2"))
    start, end = (datetime.fromtimestamp(t, UTC) for t in time[[0, -1]])
    session = toast.instrument.Session(name, start=start, end=end)
    observed = toast.Observation(
        data.comm, telescope, n_samples=time.size, name=name, session=session
    )
    boresight = toast.qarray.from_iso_angles(scan["theta"][d], scan["phi"][d], scan["psi"][d])
    shared = {"times": time, "boresight_radec": boresight, "flags": np.zeros(time.size, np.uint8)}
    for key, values in shared.items():
        observed.shared.create_column(key, values.shape, dtype=values.dtype)
        observed.shared[key].set(values, offset=(0,) * values.ndim, fromrank=0)
    observed.detdata.create("signal", dtype=np.float64, units=units.K)
    observed.detdata.create("flags", dtype=np.uint8)
    observed.detdata["signal"][name] = scan["signal"][d]
    return observed


class CountingOffset(toast.templates.Offset):
    steps = 0

    def apply_precond(self, *args: object, **kwargs: object) -> object:
        self.steps += 1
        return super().apply_precond(*args, **kwargs)


def destripe(scan: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, float]]:
    data, nside = toast.Data(toast.Comm()), int(scan["nside"])
    data.obs.extend([observation(data, scan, d) for d in range(len(scan["signal"]))])
    toast.ops.DefaultNoiseModel().apply(data)
    pointing = {"detector_pointing": toast.ops.PointingDetectorSimple(hwp_angle=None)}
    binning = toast.ops.BinMap(
        pixel_pointing=toast.ops.PixelsHealpix(
            nside=nside, nside_submap=min(nside, 16), nest=True, **pointing
        ),
        stokes_weights=toast.ops.StokesWeights(mode="IQU", IAU=False, **pointing),
        full_pointing=True,
    )
    ring_time = scan["time"][ring_bounds(scan["ring"])[1]] * units.s
    offset = CountingOffset(
        name="ring", step_time=ring_time, noise_model="noise_model", use_noise_prior=False
    )
    unwritten = {f"write_{product}": False for product in ("binmap", "map", "hits", "cov", "rcond")}
    with tempfile.TemporaryDirectory() as folder:
        toast.ops.MapMaker(
            name="made",
            binning=binning,
            template_matrix=toast.ops.TemplateMatrix(templates=[offset]),
            convergence=1e-12,
            iter_max=200,
            iter_min=200,  # Or else it stops at the first step that gains little.
            keep_final_products=True,
            output_dir=folder,
            **unwritten,
        ).apply(data)
    iqu = np.full(
        (data["made_map"].distribution.n_submap, *data["made_map"].data.shape[1:]), np.nan
    )
    solved = np.where(data["made_rcond"].data > 0, data["made_map"].data, np.nan)
    iqu[data["made_map"].distribution.local_submaps] = solved
    return iqu.reshape(healpy.nside2npix(nside), 3).T, {"steps": offset.steps}


if __name__ == "__main__":
    run_destriper(destripe)
