"""A Planck-like scan of four detectors as plain arrays, made without polkapix."""

import healpy
import numpy as np

_YEAR_S, _MISSION_S = 365.25 * 86400, 380 * 86400.0
_TURNS_PER_RING = 20.37


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def make_scan(
    rings: int = 1000, ring_samples: int = 5000, nside: int = 64
) -> dict[str, np.ndarray]:
    """A random sky, ring offsets of 1 mK and white noise of 100 µK. ψ is COSMO."""
    index = np.arange(rings * ring_samples)
    time, pole = index * (_MISSION_S / index.size), np.array([0.0, 0, 1])
    year = 2 * np.pi * time[::ring_samples, None] / _YEAR_S
    anti_sun = np.cos(year) * [1, 0, 0] + np.sin(year) * [0, 1, 0]
    tilt, opening = np.radians([7.5, 85])
    aside = np.cos(2 * year) * pole + np.sin(2 * year) * np.cross(pole, anti_sun)
    axis = (np.cos(tilt) * anti_sun + np.sin(tilt) * aside)[:, None]
    first = _unit(np.cross(pole, axis))
    spin = (2 * np.pi * _TURNS_PER_RING / ring_samples * index).reshape(rings, -1, 1)
    around = np.cos(spin) * first + np.sin(spin) * np.cross(axis, first)
    sight = np.cos(opening) * axis + np.sin(opening) * around
    (x, y, _), along = sight.reshape(-1, 3).T, np.cross(axis, sight).reshape(-1, 3).T
    theta, phi = healpy.vec2ang(sight)
    psi = np.arctan2(x * along[1] - y * along[0], -along[2]) + np.radians([[0], [90], [45], [135]])

    random = np.random.default_rng(1)
    sky = random.standard_normal((3, 12 * nside**2)) * [[100e-6], [10e-6], [10e-6]]
    offsets = np.repeat(1e-3 * random.standard_normal((4, rings)), ring_samples, axis=1)
    i, q, u = sky[:, healpy.ang2pix(nside, theta, phi)]
    signal = i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + offsets
    signal += 100e-6 * random.standard_normal(signal.shape)
    pointing = {"theta": np.tile(theta, (4, 1)), "phi": np.tile(phi, (4, 1)), "psi": psi}
    return {
        "time": time,
        "ring": index // ring_samples,
        "signal": signal,
        "nside": np.array(nside),
        **pointing,
    }
