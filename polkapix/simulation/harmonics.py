"""Gaussian fields on the sphere, and the CMB."""

from pathlib import Path

import numpy as np

from polkapix.simulation.random import normal, stream_key

CMB_TABLE = Path(__file__).with_name("cmb_spectra.txt")


def unit_alm(seed: int, field: str, lmax: int) -> np.ndarray:
    """White, in healpy's order. A higher lmax adds multipoles and keeps the lower ones."""
    key, alm = stream_key("sky", seed, field), np.empty((lmax + 1) * (lmax + 2) // 2, complex)
    first = 0
    for m in range(lmax + 1):
        values = normal(key, m, 2 * (lmax + 1 - m)).view(complex)
        alm[first : first + values.size] = values * np.sqrt(0.5) if m else values.real
        first += values.size
    return alm


def cmb_spectra(lmax: int) -> np.ndarray:
    """C_ℓ of TT, EE, BB and TE in K², for the paper's cosmology."""
    table, ell = np.loadtxt(CMB_TABLE), np.arange(lmax + 1)
    flattened = [np.interp(ell, table[:, 0], column, left=0, right=0) for column in table.T[1:]]
    return 2e-12 * np.pi * np.array(flattened) / np.maximum(ell * (ell + 1), 1)


def cmb_alm(seed: int, lmax: int) -> np.ndarray:
    """T, E and B, in K."""
    import healpy

    tt, ee, bb, te = cmb_spectra(lmax)
    t, e, b = (unit_alm(seed, f"cmb {field}", lmax) for field in "TEB")
    shared = te / np.sqrt(np.where(tt > 0, tt, 1))
    e = healpy.almxfl(t, shared) + healpy.almxfl(e, np.sqrt(np.maximum(ee - shared**2, 0)))
    return np.array([healpy.almxfl(t, np.sqrt(tt)), e, healpy.almxfl(b, np.sqrt(bb))])
