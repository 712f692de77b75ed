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


def observation(
    data: toast.Data,
    scan: dict[str, np.ndarray],
    d: int,
    rows: slice = slice(None),
    properties: dict[str, object] | None = None,
) -> toast.Observation:
    """One detector, whose own pointing stands as the boresight."""
    name, time = f"d{d}", scan["time"][rows]
    row = {
        "name": [name],
        "quat": [[0.0, 0.0, 0.0, 1.0]],
        "gamma": [0.0] * units.rad,
        "pol_leakage": [0.0],
        "psd_net": [50e-6] * units.K * units.s**0.5,
        "psd_alpha": [1.0],
        "psd_fknee": [0.0] * units.Hz,
        "psd_fmin": [1e-5] * units.Hz,
    } | (properties or {})
    rate = units.Hz / (time[1] - time[0])
    plane = toast.Focalplane(
        detector_data=QTable(row), sample_rate=rate, field_of_view=units.deg * 1
    )
    telescope = toast.Telescope("satellite", focalplane=plane, site=toast.SpaceSite("L2"))
    start, end = (datetime.fromtimestamp(t, UTC) for t in time[[0, -1]])
    session = toast.instrument.Session(name, start=start, end=end)
    observed = toast.Observation(
        data.comm, telescope, n_samples=time.size, name=f"{name}-{rows.start}", session=session
    )
    boresight = toast.qarray.from_iso_angles(*(scan[k][d, rows] for k in ("theta", "phi", "psi")))
    shared = {"times": time, "boresight_radec": boresight, "flags": np.zeros(time.size, np.uint8)}
    for key, values in shared.items():
        observed.shared.create_column(key, values.shape, dtype=values.dtype)
        observed.shared[key].set(values, offset=(0,) * values.ndim, fromrank=0)
    observed.detdata.create("signal", dtype=np.float64, units=units.K)
    observed.detdata.create("flags", dtype=np.uint8)
    observed.detdata["signal"][name] = scan["signal"][d, rows]
    return observed


class CountingOffset(toast.templates.Offset):
    steps = 0

    def apply_precond(self, *args: object, **kwargs: object) -> object:
        self.steps += 1
        return super().apply_precond(*args, **kwargs)


def make_map(
    data: toast.Data,
    nside: int,
    name: str,
    baseline_s: float,
    prior: bool = False,
    most_steps: int = 200,
    **options: bool,
) -> int:
    """Returns the number of steps."""
    pointing = {"detector_pointing": toast.ops.PointingDetectorSimple(hwp_angle=None)}
    binning = toast.ops.BinMap(
        pixel_pointing=toast.ops.PixelsHealpix(
            nside=nside, nside_submap=min(nside, 16), nest=True, **pointing
        ),
        stokes_weights=toast.ops.StokesWeights(mode="IQU", IAU=False, **pointing),
        full_pointing=True,
    )
    offset = CountingOffset(
        name=name, step_time=baseline_s * units.s, noise_model="noise_model", use_noise_prior=prior
    )
    unwritten = {f"write_{product}": False for product in ("binmap", "map", "hits", "cov", "rcond")}
    with tempfile.TemporaryDirectory() as folder:
        toast.ops.MapMaker(
            name=name,
            binning=binning,
            template_matrix=toast.ops.TemplateMatrix(templates=[offset]),
            convergence=1e-12,
            iter_max=most_steps,
            iter_min=most_steps,  # Or else it stops at the first step that gains little.
            keep_final_products=True,
            output_dir=folder,
            **unwritten | options,
        ).apply(data)
    return offset.steps


def made_map(data: toast.Data, nside: int, name: str) -> np.ndarray:
    made = data[f"{name}_map"]
    iqu = np.full((made.distribution.n_submap, *made.data.shape[1:]), np.nan)
    solved = np.where(data[f"{name}_rcond"].data > 0, made.data, np.nan)
    iqu[made.distribution.local_submaps] = solved
    return iqu.reshape(healpy.nside2npix(nside), 3).T


def destripe(scan: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, float]]:
    data, nside = toast.Data(toast.Comm()), int(scan["nside"])
    data.obs.extend([observation(data, scan, d) for d in range(len(scan["signal"]))])
    toast.ops.DefaultNoiseModel().apply(data)
    steps = make_map(data, nside, "made", scan["time"][ring_bounds(scan["ring"])[1]])
    return made_map(data, nside, "made"), {"steps": steps}


if __name__ == "__main__":
    run_destriper(destripe)
