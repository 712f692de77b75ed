"""A parametric Galaxy with the paper's four components. It is like the real one only in kind.

Each component is a slab seen from inside, brighter towards the inner Galaxy, times log-normal
clouds. Polarization comes from an ordered field along the plane and a turbulent one.
"""

from collections.abc import Callable
from typing import NamedTuple

import healpy
import numpy as np

from polkapix.simulation.harmonics import unit_alm
from polkapix.sphere.solar import T_CMB

_H_OVER_K = 0.0479924  # K per GHz
_DUST_K, _DUST_INDEX = 19.6, 1.55


class Component(NamedTuple):
    """polar_k: its brightness temperature at the poles, where `spectrum` is 1."""

    clouds: str
    polar_k: float
    spectrum: Callable[[float], float]
    height_deg: float
    inner_boost: float
    contrast: float
    polarized: float


def _dust_spectrum(ghz: float) -> float:
    planck = np.expm1(_H_OVER_K * 353 / _DUST_K) / np.expm1(_H_OVER_K * ghz / _DUST_K)
    return (ghz / 353) ** (_DUST_INDEX + 1) * planck


def _spinning_spectrum(ghz: float) -> float:
    return (ghz / 22) ** -2 * np.exp(-0.5 * (np.log(ghz / 22) / 0.55) ** 2)


COMPONENTS = {
    "dust": Component("dust", 14e-6, _dust_spectrum, 1.5, 4, 0.6, 0.135),
    "spinning_dust": Component("dust", 12e-6, _spinning_spectrum, 1.5, 4, 0.6, 0),
    "synchrotron": Component("electrons", 14, lambda ghz: (ghz / 0.408) ** -3, 8, 2, 0.3, 0.2),
    "free_free": Component("gas", 5e-6, lambda ghz: (ghz / 30) ** -2.14, 1.0, 12, 1.0, 0),
}


def galaxy_map(seed: int, frequency_ghz: float, nside: int, only: str | None = None) -> np.ndarray:
    """I, Q and U in K_CMB, of all components or of one; Galactic, RING."""
    components = [COMPONENTS[only]] if only else list(COMPONENTS.values())
    longitude, latitude = np.radians(healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))
    centred = (longitude + np.pi) % (2 * np.pi) - np.pi
    x = _H_OVER_K * frequency_ghz / T_CMB
    to_cmb = np.expm1(x) ** 2 / (x * x * np.exp(x))
    ordered = np.cos(latitude) ** 2 * (0.3 + 0.7 * np.sin(longitude - np.radians(80)) ** 2)
    field = _turbulence(seed, nside) + np.outer([0.7, 0], ordered)
    clouds = {name: _clouds(seed, name, nside) for name in {c.clouds for c in components}}
    iqu = np.zeros((3, longitude.size))
    for component in components:
        height = np.radians(component.height_deg)
        column = 1 / np.hypot(np.sin(latitude), np.sin(height))
        inner = np.exp(-0.5 * ((centred / np.radians(40)) ** 2 + (latitude / height) ** 2))
        lumps = np.exp(component.contrast * clouds[component.clouds] - component.contrast**2 / 2)
        level = component.polar_k * component.spectrum(frequency_ghz) * to_cmb
        depth = column * (1 + component.inner_boost * inner)
        iqu[0] += level * depth * lumps
        # Long lines of sight cross many field directions, and so are less polarized.
        iqu[1:] += component.polarized * level * depth**0.75 * lumps * field
    return iqu


def _power_law(seed: int, name: str, slope: float, lmax: int) -> np.ndarray:
    """Harmonics of a field of unit variance, counting those beyond lmax."""
    ell = np.arange(8192)
    power = np.where(ell >= 2, np.hypot(ell, 5) ** slope, 0)
    power /= np.sum((2 * ell + 1) * power) / (4 * np.pi)
    return healpy.almxfl(unit_alm(seed, name, lmax), np.sqrt(power[: lmax + 1]))


def _clouds(seed: int, name: str, nside: int) -> np.ndarray:
    return healpy.alm2map(_power_law(seed, name, -2.7, 2 * nside), nside)


def _turbulence(seed: int, nside: int) -> np.ndarray:
    """Q and U with twice as much power in E as in B, as dust has."""
    e, b = (_power_law(seed, f"field {mode}", -2.42, 2 * nside) for mode in "EB")
    return healpy.alm2map([0 * e, np.sqrt(2 / 3) * e, np.sqrt(1 / 3) * b], nside)[1:]
