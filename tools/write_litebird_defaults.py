"""Write small litebird_sim files as it does by default: with quaternions, and in blocks.

With litebird_sim 0.18 and mpi4py, and then with litebird_sim 0.13:

    mpiexec -n 2 python tools/write_litebird_defaults.py tests/formats/data/litebird/defaults
    python tools/write_litebird_defaults.py tests/formats/data/litebird/defaults

Beside each file of 0.18 is an archive of the package's own angles, at every `STRIDE`th sample.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import healpy as hp
import litebird_sim as lbs
import numpy as np
import peer_truth as truth
from astropy.time import Time
from astropy.utils import iers

START = Time("2030-01-01T03:04:05.678")
RATE_HZ, QUATERNION_STEP_S, STRIDE = 1.3, 12.0, 23
SPIN_PERIOD_S, PRECESSION_PERIOD_S = 97.0, 701.0
PLATE = {"ang_speed_radpsec": 0.7312, "start_angle_rad": 0.3}


def simulation_of(start: Any, duration_s: float, scratch: str) -> lbs.Simulation:
    imo = lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION)
    simulation = lbs.Simulation(
        base_path=scratch, start_time=start, duration_s=duration_s, random_seed=1, imo=imo
    )
    simulation.set_instrument(
        lbs.InstrumentInfo(name="sample", spin_boresight_angle_rad=np.radians(50))
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=np.radians(45),
        precession_rate_hz=1 / PRECESSION_PERIOD_S,
        spin_rate_hz=1 / SPIN_PERIOD_S,
    )
    simulation.set_scanning_strategy(
        strategy, delta_time_s=QUATERNION_STEP_S, append_to_report=False
    )
    simulation.set_hwp(lbs.IdealHWP(**PLATE))
    return simulation


def detectors(count: int) -> list[lbs.DetectorInfo]:
    """Each looks some degrees away from the boresight."""
    return [
        lbs.DetectorInfo(
            name=truth.NAMES[d],
            sampling_rate_hz=RATE_HZ,
            quat=np.array([0.03 * d, 0.02, 0.1 * d, 1.0]),
            pol_angle_rad=float(truth.ANGLES_RAD[d]),
            pol_efficiency=float(truth.EFFICIENCY[d]),
        )
        for d in range(count)
    ]


def write(simulation: lbs.Simulation, folder: Path, stem: str) -> None:
    mask = stem + "{global_index}.h5"
    paths = lbs.write_list_of_observations(simulation.observations, folder, file_name_mask=mask)
    for path, observation in zip(paths, simulation.observations, strict=True):
        pointings, plate = observation.get_pointings("all", pointings_dtype=np.float64)
        np.savez(path.with_suffix(".npz"), pointings=pointings[:, ::STRIDE], plate=plate[::STRIDE])


def blocks_of_detectors(folder: Path, scratch: str) -> None:
    """Two observations of two blocks each. The sky is split between two components."""
    simulation = simulation_of(START, 2000.0, scratch)
    units = {"cmb": lbs.Units.K_CMB, "dust": lbs.Units.uK_CMB}
    simulation.create_observations(
        detectors(4),
        num_of_obs_per_detector=2,
        split_list_over_processes=False,
        n_blocks_det=2,
        tods=[lbs.TodDescription(name, unit, np.float32, "") for name, unit in units.items()],
    )
    simulation.prepare_pointings(append_to_report=False)
    for name, share in {"cmb": 0.7, "dust": 0.3e6}.items():
        sky = lbs.HealpixMap(
            share * truth.sky(),
            units=units[name],
            coordinates=lbs.CoordinateSystem.Galactic,
            nest=True,
        )
        lbs.scan_map_in_observations(simulation.observations, maps=sky, component=name)
    write(simulation, folder, "blocks")


def blocks_of_time(folder: Path, scratch: str) -> None:
    """One observation that starts at a plain number, whose detector's pointing wanders."""
    simulation = simulation_of(1000.0, 301.0, scratch)
    (detector,), spin = detectors(1), simulation.spin2ecliptic_quats
    wander = detector.quat.quats + 0.01 * np.sin(np.arange(spin.quats.size)).reshape(-1, 4)
    simulation.create_observations([detector], split_list_over_processes=False, n_blocks_time=2)
    for observation in simulation.observations:
        observation.quat = [lbs.RotQuaternion(wander, spin.start_time, spin.sampling_rate_hz)]
    simulation.prepare_pointings(append_to_report=False)
    write(simulation, folder, "times")


def version_0_13(folder: Path, scratch: str) -> None:
    """The same observation with quaternions alone, and with full pointings."""
    simulation = simulation_of(START, 500.0, scratch)
    turned = np.array([0, 0, np.sin(0.4), np.cos(0.4)])
    detector = lbs.DetectorInfo(name=truth.NAMES[0], sampling_rate_hz=RATE_HZ, quat=turned)
    simulation.create_observations([detector])
    simulation.prepare_pointings()
    sky = {detector.name: hp.reorder(truth.sky(), n2r=True)}
    lbs.scan_map_in_observations(simulation.observations, maps=sky, input_map_in_galactic=True)
    for name, full in (("old0.h5", False), ("old_full.h5", True)):
        lbs.write_list_of_observations(
            simulation.observations, folder, file_name_mask=name, write_full_pointings=full
        )


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    folder.mkdir(parents=True, exist_ok=True)
    is_old = lbs.__version__.startswith("0.13")
    writers: list[Callable[[Path, str], None]] = (
        [version_0_13] if is_old else [blocks_of_detectors, blocks_of_time]
    )
    for writer in writers:
        with tempfile.TemporaryDirectory() as scratch:
            writer(folder, scratch)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
