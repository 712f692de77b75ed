"""Write a small year of litebird_sim observations. Run it where litebird_sim is installed:

python tools/write_litebird_sample.py tests/formats/data/litebird
"""

import sys
import tempfile
from pathlib import Path

import litebird_sim as lbs
import numpy as np
import peer_truth as truth
from astropy.time import Time
from astropy.utils import iers

START = Time("2010-01-01T00:00:00", scale="tdb")
DURATION_S = truth.FILES * truth.RINGS_PER_FILE * truth.RING_S
VELOCITY_STEP_S = 3 * 3600.0
# Each file holds the whole year's quaternions: a slow spin lets them be few.
SPIN_PERIOD_S = 0.97 * truth.RING_S
QUATERNION_STEP_S = 5 * truth.STEP_S
CONFIGURATION = """\
timelines:
  format: litebird
  files: "litebird_tod*.h5"
  ring_duration_s: 86400
  ring_origin_mjd: 55197
  velocity_table: {file: velocity.csv, frame: ecliptic, unit: km/s}
  subtract_solar_velocity: planck2018
solar_dipole: planck2018
"""


def scan(scratch: str, noiseless: bool = False) -> lbs.Simulation:
    """The noiseless sample is one file of two detectors at half the rate, behind a plate."""
    simulation = lbs.Simulation(
        base_path=scratch,
        start_time=START,
        duration_s=DURATION_S,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    simulation.set_instrument(
        lbs.InstrumentInfo(name="sample", spin_boresight_angle_rad=np.radians(50))
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=np.radians(45),
        precession_rate_hz=1 / truth.PRECESSION_PERIOD_S,
        spin_rate_hz=1 / SPIN_PERIOD_S,
        start_time=START,
    )
    simulation.set_scanning_strategy(
        strategy, delta_time_s=QUATERNION_STEP_S, append_to_report=False
    )
    detectors = [
        lbs.DetectorInfo(
            name=name,
            sampling_rate_hz=(0.5 if noiseless else 1) / truth.STEP_S,
            pol_angle_rad=float(angle),
            pol_efficiency=float(efficiency),
            bandcenter_ghz=353.0 if noiseless else 143.0,
        )
        for name, angle, efficiency in zip(
            truth.NAMES, truth.ANGLES_RAD, truth.EFFICIENCY, strict=True
        )
    ]
    simulation.create_observations(
        detectors=detectors[1:3] if noiseless else detectors,
        num_of_obs_per_detector=1 if noiseless else truth.FILES,
        tod_dtype=np.float64,
    )
    simulation.prepare_pointings(append_to_report=False)
    return simulation


def write_velocity(path: Path, orbit: lbs.SpacecraftPositionAndVelocity) -> None:
    km_s = orbit.velocities_km_s
    mjd = orbit.start_time.mjd + np.linspace(0, orbit.time_span_s / 86400, len(km_s))
    rows = np.column_stack([mjd, km_s])
    np.savetxt(path, rows, fmt="%.8f", delimiter=",", header="TIME,VX,VY,VZ", comments="")


def write_noiseless(
    folder: Path, sky: lbs.HealpixMap, orbit: lbs.SpacecraftPositionAndVelocity
) -> None:
    """`tod` is the sky through a plate, `plain` has no plate, and `dipole` adds the default one."""
    with tempfile.TemporaryDirectory() as scratch:
        simulation = scan(scratch, noiseless=True)
        (observation,) = simulation.observations
        lbs.scan_map_in_observations([observation], maps=sky)
        observation.plain = observation.tod.copy()
        lbs.add_dipole_to_observations([observation], orbit)
        observation.dipole = observation.tod.copy()
        observation.tod[:] = 0
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=2 * np.pi * truth.PLATE_RPM / 60))
        simulation.prepare_pointings(append_to_report=False)
        lbs.scan_map_in_observations([observation], maps=sky)
    fields = ["tod", "plain", "dipole"]
    for field in fields:
        for index, signal in enumerate(getattr(observation, field)):
            signal[:] = truth.with_offsets(signal, index)
    lbs.write_list_of_observations(
        [observation],
        folder,
        file_name_mask="noiseless.h5",
        tod_fields=[lbs.TodDescription(f, lbs.Units.K_CMB, np.float64, "") for f in fields],
        tod_dtype=np.float64,
        gzip_compression=True,
        write_full_pointings=True,
    )


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        observations = scan(scratch).observations
    sky = lbs.HealpixMap(
        truth.sky(), units=lbs.Units.K_CMB, coordinates=lbs.CoordinateSystem.Galactic, nest=True
    )
    lbs.scan_map_in_observations(observations, maps=sky)
    orbit = lbs.spacecraft_pos_and_vel(
        lbs.SpacecraftOrbit(START),
        start_time=START,
        time_span_s=DURATION_S,
        delta_time_s=VELOCITY_STEP_S,
    )
    lbs.add_dipole_to_observations(observations, orbit, dipole_type=lbs.DipoleType.TOTAL_EXACT)
    for file, observation in enumerate(observations):
        observation.local_flags = np.zeros(observation.tod.shape, np.uint32)
        for index, signal in enumerate(observation.tod):
            signal[:] = truth.measured(signal, index, file)
            signal[index::97] = 1.0
            observation.local_flags[index, index::97] = 1
    lbs.write_list_of_observations(
        observations, folder, gzip_compression=True, write_full_pointings=True
    )
    write_noiseless(folder, sky, orbit)
    write_velocity(folder / "velocity.csv", orbit)
    truth.write_truth(folder, CONFIGURATION)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
