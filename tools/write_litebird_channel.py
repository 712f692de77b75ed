"""Write 128 of LiteBIRD's detectors with litebird_sim's defaults, with no noise. With mpi4py:

    mpiexec -n 2 python tools/write_litebird_channel.py FOLDER

Each rank writes a block of the detectors, in four files. The instrument, the scan and the plate are
those of the package's own model, and the files hold its quaternions and single-precision samples.
Only the sampling and the quaternions' step are coarser than the mission's, to keep the files small.
tools/check_litebird_channel.py compares a run of the configuration in FOLDER with the truth.
"""

import sys
from pathlib import Path

import healpy as hp
import litebird_sim as lbs
import numpy as np
from astropy.time import Time
from astropy.utils import iers

START, DAYS, FILES = Time("2030-01-01T00:00:00"), 240, 4
STEP_S, QUATERNION_STEP_S, VELOCITY_STEP_S = 259.2, 60.0, 1500.0
DETECTORS, NSIDE, STRIDE = 128, 16, 211
SATELLITE = "/releases/vPTEP/satellite"
CONFIGURATION = """\
# Paths start at this folder.
output: results
detectors: {{name: "*", frequency_ghz: 140, sigma: 1.0e-6}}
timelines:
  format: litebird
  files: "tod/litebird_tod*.h5"
  signal_field: [sky, dipole]
  ring_duration_s: 86400
  ring_origin_mjd: {start}
  velocity_table: {{file: velocity.csv, frame: ecliptic, unit: km/s}}
  subtract_solar_velocity: planck2018
rings: {{nside: {nside}}}
"""


def scan(folder: Path) -> lbs.Simulation:
    imo = lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION)
    simulation = lbs.Simulation(
        base_path=folder, start_time=START, duration_s=DAYS * 86400.0, random_seed=1, imo=imo
    )
    instrument = lbs.InstrumentInfo.from_imo(imo, f"{SATELLITE}/MFT/instrument_info")
    simulation.set_instrument(instrument)
    simulation.set_scanning_strategy(
        imo_url=f"{SATELLITE}/scanning_parameters", delta_time_s=QUATERNION_STEP_S
    )
    simulation.set_hwp(lbs.IdealHWP(instrument.hwp_rpm * 2 * np.pi / 60))
    channel = lbs.FreqChannelInfo.from_imo(imo, f"{SATELLITE}/MFT/M1-140/channel_info")
    detectors = [
        lbs.DetectorInfo.from_imo(imo, f"{SATELLITE}/MFT/M1-140/{name}/detector_info")
        for name in channel.detector_names[:DETECTORS]
    ]
    for detector in detectors:
        detector.sampling_rate_hz = 1 / STEP_S
    simulation.create_observations(
        detectors,
        num_of_obs_per_detector=FILES,
        split_list_over_processes=False,
        n_blocks_det=simulation.mpi_comm.size,
        tods=[lbs.TodDescription(n, lbs.Units.K_CMB, np.float32, "") for n in ("sky", "dipole")],
    )
    simulation.prepare_pointings()
    return simulation


def write_velocity(path: Path, orbit: lbs.SpacecraftPositionAndVelocity) -> None:
    """The package draws straight lines between its daily values, and the table must follow them."""
    rows = int(orbit.time_span_s / VELOCITY_STEP_S) + 1
    km_s = orbit.compute_velocities(orbit.start_time, VELOCITY_STEP_S, rows)
    mjd = orbit.start_time.mjd + np.arange(rows) * VELOCITY_STEP_S / 86400
    table = np.column_stack([mjd, km_s])
    np.savetxt(path, table, fmt="%.9f", delimiter=",", header="TIME,VX,VY,VZ", comments="")


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    simulation, random = scan(folder), np.random.default_rng(1)
    sky = random.normal(size=(3, hp.nside2npix(NSIDE))) * [[1e-4], [1e-5], [1e-5]]
    names = simulation.observations[0].detectors_global
    gains = {each["name"]: random.uniform(0.95, 1.05) for each in names}
    frame = lbs.CoordinateSystem.Galactic
    maps = lbs.HealpixMap(sky, units=lbs.Units.K_CMB, coordinates=frame, nest=True)
    simulation.fill_tods(maps, component="sky")
    # Left to itself, version 0.18 freezes the velocity at the end of the first observation.
    simulation.pos_and_vel = lbs.spacecraft_pos_and_vel(
        lbs.SpacecraftOrbit(START), start_time=START, time_span_s=simulation.duration_s
    )
    simulation.add_dipole(component="dipole")
    for observation in simulation.observations:
        for component in (observation.sky, observation.dipole):
            component *= np.array([gains[name] for name in observation.name])[:, None]
    for path, observation in zip(
        simulation.write_observations(), simulation.observations, strict=True
    ):
        pointings, plate = observation.get_pointings("all", pointings_dtype=np.float64)
        np.savez(
            path.with_suffix(".npz"),
            names=observation.name,
            angles=observation.pol_angle_rad,
            pointings=pointings[:, ::STRIDE],
            plate=plate[::STRIDE],
            stride=STRIDE,
        )
    if simulation.mpi_comm.rank == 0:
        write_velocity(folder / "velocity.csv", simulation.pos_and_vel)
        np.savez(folder / "truth.npz", sky=sky, names=list(gains), gains=list(gains.values()))
        (folder / "config.yaml").write_text(CONFIGURATION.format(start=START.mjd, nside=NSIDE))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
