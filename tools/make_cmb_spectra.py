"""Write the simulation's CMB spectra with CAMB (pip install camb).

python tools/make_cmb_spectra.py polkapix/simulation/cmb_spectra.txt
"""

import sys

import camb
import numpy as np

LMAX = 3500
# The paper gives no amplitude: this is WMAP's five-year value, at its pivot of 0.002 / Mpc.
SCALAR_AMPLITUDE, PIVOT = 2.41e-9, 0.002
OMEGA_MATTER, OMEGA_BARYON, H = 0.257, 0.044, 0.719


def main(path: str) -> None:
    parameters = camb.set_params(
        H0=100 * H,
        ombh2=OMEGA_BARYON * H**2,
        omch2=(OMEGA_MATTER - OMEGA_BARYON) * H**2,
        mnu=0,
        tau=0.1,
        ns=0.963,
        r=0.02,
        As=SCALAR_AMPLITUDE,
        pivot_scalar=PIVOT,
        pivot_tensor=PIVOT,
        WantTensors=True,
        lmax=LMAX,
    )
    spectra = camb.get_results(parameters).get_unlensed_total_cls(LMAX, CMB_unit="muK")
    ell = np.r_[2:50, 50 : LMAX + 1 : 10]
    header = (
        f"Unlensed, from CAMB {camb.__version__}.\nl, then l(l+1)C_l/2pi of TT EE BB TE in uK^2"
    )
    np.savetxt(path, np.column_stack([ell, spectra[ell]]), "%.5g", header=header)


if __name__ == "__main__":
    main(sys.argv[1])
