"""Write a precessing year with litebird_sim's own plate, dipole and 1/f noise, and its config.yaml.

    python tools/write_litebird_year.py tests/formats/data/litebird/year

It is sampled sparsely, to keep the files small. The gains to find are `peer_truth.GAINS`, and
the spectrum is 1 + `KNEE_MHZ` / f.
"""

import sys
import tempfile
from pathlib import Path

import healpy as hp
import litebird_sim as lbs
import numpy as np
import peer_truth as truth
from astropy import units
from astropy.time import Time
from astropy.utils import iers
from write_litebird_sample import write_velocity

START = Time("2030-01-01T00:00:00", scale="tdb")
STRETCHES, STRETCH_S, YEAR_S = 18, 11540.0, 365.25 * 86400
NET_UKRTS, KNEE_MHZ, EFFICIENCY, NSIDE = 3.0, 15.0, 0.9, 8
CONFIGURATION = f"""\
output: results
detectors: {{name: "*", frequency_ghz: 140}}
timelines:
  format: litebird
  files: "tod*.h5"
  velocity_table: {{file: velocity.csv, frame: ecliptic}}
  subtract_solar_velocity: planck2018
rings: {{nside: {NSIDE}}}
destriping: {{baseline_s: 8}}
"""


def sky() -> lbs.HealpixMap:
    """A Gaussian sky with a falling spectrum, of 70 µK in I and 3 µK in Q and U."""
    lmax = 3 * NSIDE - 1
    draws = np.random.default_rng(1).standard_normal((3, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    ell = np.arange(lmax + 1)
    iqu = np.array([hp.alm2map(hp.almxfl(alm, (ell > 1) / (ell + 1)), NSIDE) for alm in draws])
    iqu *= [[70e-6], [3e-6], [3e-6]] / iqu.std(axis=1, keepdims=True)
    return lbs.HealpixMap(iqu, units=lbs.Units.K_CMB, coordinates=lbs.CoordinateSystem.Galactic)


def precessing(start: Time | float, seed: int, scratch: str) -> lbs.Simulation:
    """One turn of the spin axis about the anti-Sun direction."""
    simulation = lbs.Simulation(
        base_path=scratch,
        start_time=start,
        duration_s=STRETCH_S,
        random_seed=seed,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    simulation.set_instrument(
        lbs.InstrumentInfo(name="sample", spin_boresight_angle_rad=np.radians(50))
    )
    strategy = lbs.SpinningScanningStrategy(np.radians(45), 1 / 11540.88, 1 / 1200)
    simulation.set_scanning_strategy(strategy, delta_time_s=60.0, append_to_report=False)
    return simulation


def stretch(index: int, orbit: lbs.SpacecraftPositionAndVelocity, scratch: str) -> lbs.Observation:
    simulation = precessing(START + index / STRETCHES * YEAR_S * units.s, index, scratch)
    simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=2 * np.pi * 2.9 / 60))
    noise = {"net_ukrts": NET_UKRTS, "fknee_mhz": KNEE_MHZ, "fmin_hz": 1e-5, "alpha": 1.0}
    common = {"sampling_rate_hz": 0.5, "pol_efficiency": EFFICIENCY, "bandcenter_ghz": 140.0}
    simulation.create_observations(
        [
            lbs.DetectorInfo(name=name, pol_angle_rad=np.radians(angle), **common, **noise)
            for name, angle in {"0T": 0, "0B": 90}.items()
        ],
    )
    simulation.prepare_pointings(append_to_report=False)
    (observation,) = simulation.observations
    lbs.scan_map_in_observations([observation], maps=sky())
    lbs.add_dipole_to_observations([observation], orbit)
    simulation.add_noise(noise_type="one_over_f", append_to_report=False)
    # Each detector loses two minutes in twenty, and what is flagged holds nonsense.
    lost = (np.arange(observation.n_samples) + 97 * np.arange(2)[:, None]) % 600 < 60
    observation.local_flags = lost.astype(np.uint32)
    observation.tod[lost] = 1.0
    observation.tod *= truth.GAINS[:2, None]
    return observation


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    folder.mkdir(parents=True, exist_ok=True)
    orbit = lbs.spacecraft_pos_and_vel(
        lbs.SpacecraftOrbit(START), start_time=START, time_span_s=YEAR_S, delta_time_s=86400.0
    )
    for index in range(STRETCHES):
        with tempfile.TemporaryDirectory() as scratch:
            observation = stretch(index, orbit, scratch)
        lbs.write_list_of_observations([observation], folder, file_name_mask=f"tod{index:02d}.h5")
    write_velocity(folder / "velocity.csv", orbit)
    (folder / "config.yaml").write_text(CONFIGURATION)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
