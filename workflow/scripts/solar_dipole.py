import json

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.diagnostics import Diagnostics
from polkapix.formats.archive import load
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import mask_in, solution_in, template_maps
from polkapix.solar.measure import (
    SolarDipole,
    common_gain_error,
    measure_solar_dipole,
    write_solar_dipole,
)
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB


def main(job: Job) -> None:
    try:
        dipole, remark = _measured(job)
    except PolkapixError as error:
        nothing = [np.nan] * 6
        dipole, remark = SolarDipole(*nothing, {}, 0, False, np.nan), f"Not measured: {error}."  # type: ignore[arg-type, call-arg]
    speed, *direction = job.settings["solar_dipole"]
    summary = {
        "remark": remark,
        "values": [dipole.amplitude_uk, dipole.longitude_deg, dipole.latitude_deg],
        "errors": [
            dipole.amplitude_uk_error,
            dipole.longitude_deg_error,
            dipole.latitude_deg_error,
        ],
        "assumed": [1e6 * T_CMB * speed / SPEED_OF_LIGHT_KM_S, *direction],
        "error_parts": {cause: part.tolist() for cause, part in dipole.error_parts.items()},
    }
    with job.output_folder() as folder:
        write_solar_dipole(folder / "public" / "solar_dipole.csv", dipole)
        (folder / "summary.json").write_text(json.dumps(summary))


def _measured(job: Job) -> tuple[SolarDipole, str]:
    sky, keywords = read_map(job.inputs["map"] / "public" / "map.fits")
    solution = solution_in(job.inputs["solution"])
    ratios = load(job.inputs["solution"] / "diagnostics.arrays", Diagnostics).spin_noise_ratio
    ratio = float(np.mean(np.nan_to_num(ratios, nan=1).clip(1)))
    gain_error = common_gain_error(solution.gains) * (1 if solution.noise else np.sqrt(ratio))
    dipole = measure_solar_dipole(
        sky,
        job.settings["solar_dipole"],
        kept_in_map=keywords["SOLARDIP"] == "keep",
        mask=mask_in(job.inputs["mask"]),
        templates=[stokes[0] for stokes in template_maps(job, sky.frame, sky.nside).values()],
        gain_error=float(np.nan_to_num(gain_error)),
        noise_ratio=ratio,
    )
    cut = "a cut of the Galaxy" if dipole.default_cut else "the calibration's mask"
    remark = f"From the {dipole.sky_fraction:.0%} of the map that {cut} leaves."
    if np.isnan(gain_error):
        remark += " The gains were not fitted, so their error is not included."
    return dipole, remark


run_job(main)
