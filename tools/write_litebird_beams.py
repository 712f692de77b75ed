"""Write a sky with no polarization as litebird_sim convolves it with elliptical beams.

    python tools/write_litebird_beams.py tests/formats/data/litebird/beams

The files state each beam, as `ellipticity` and `psi_rad`. There is no plate and no dipole.
"""

import sys
import tempfile
from pathlib import Path

import healpy as hp
import litebird_sim as lbs
import numpy as np
from write_litebird_year import YEAR_S, precessing

STRETCHES = 16
FWHM_ARCMIN, LMAX, MMAX, SIGMA_K = 900.0, 48, 8, 2e-7
# By detector: the polarizer's angle, the axis ratio, and the long axis's angle.
BEAMS = {"0T": (0, 1.05, 20), "0B": (90, 1.03, 95), "1T": (45, 1.04, 150), "1B": (135, 1.06, 60)}


def sky() -> lbs.SphericalHarmonics:
    ell, m = hp.Alm.getlm(LMAX)
    real, imaginary = np.random.default_rng(1).standard_normal((2, ell.size))
    alm = (real + 1j * imaginary * (m > 0)) * (ell > 1) * 1e-4 / (ell + 1)
    frame = lbs.CoordinateSystem.Ecliptic
    values = np.array([alm, 0 * alm, 0 * alm])
    return lbs.SphericalHarmonics(values, LMAX, units=lbs.Units.K_CMB, coordinates=frame)


def stretch(index: int, scratch: str) -> lbs.Observation:
    simulation = precessing(index / STRETCHES * YEAR_S, index, scratch)
    simulation.create_observations(
        [
            lbs.DetectorInfo(
                name=name,
                sampling_rate_hz=0.2,
                fwhm_arcmin=FWHM_ARCMIN,
                pol_angle_rad=np.radians(angle),
                ellipticity=ratio,
                psi_rad=np.radians(axis),
            )
            for name, (angle, ratio, axis) in BEAMS.items()
        ],
    )
    simulation.prepare_pointings(append_to_report=False)
    simulation.convolve_sky(
        sky(),
        simulation.get_gauss_beam_alms(LMAX, MMAX),
        input_sky_alms_in_galactic=False,
        convolution_params=lbs.BeamConvolutionParameters(LMAX, MMAX, False, 1e-7),
        append_to_report=False,
    )
    (observation,) = simulation.observations
    observation.tod += np.random.default_rng(index).normal(0, SIGMA_K, observation.tod.shape)
    return observation


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(STRETCHES):
        with tempfile.TemporaryDirectory() as scratch:
            observation = stretch(index, scratch)
        lbs.write_list_of_observations([observation], folder, file_name_mask=f"tod{index:02d}.h5")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
