"""Rotations between the J2000 frames."""

from functools import cache

import numpy as np

from polkapix.errors import PolkapixError

_SPELLINGS = {
    "galactic": ("g", "gal", "galactic"),
    "ecliptic": ("e", "ecl", "ecliptic"),
    "equatorial": ("c", "q", "equ", "equatorial", "celestial", "icrs", "fk5"),
}

# The matrices of healpy's Rotator, copied here because importing healpy takes a second.
_FROM_ECLIPTIC = {
    "ecliptic": np.eye(3),
    "galactic": np.array(
        [
            [-0.054875634866282955, -0.9938213523891724, -0.09647685853808491],
            [0.49410952885789594, -0.11099097203832753, 0.8622857865103742],
            [-0.8676660868040468, -0.00035165514701401834, 0.49714730025296094],
        ]
    ),
    "equatorial": np.array(
        [
            [0.9999999999999906, -8.651314600163712e-08, -9.838583464995654e-08],
            [4.02386553932528e-08, 0.9174821682916503, -0.3977769109272801],
            [1.2468018087495808e-07, 0.3977769109272727, 0.9174821682916464],
        ]
    ),
}


def frame_named(name: str) -> str:
    """Return `galactic`, `ecliptic` or `equatorial` for any of their usual spellings."""
    for frame, spellings in _SPELLINGS.items():
        if str(name).strip().lower() in spellings:
            return frame
    raise PolkapixError(f"unknown frame {name!r}: use galactic, ecliptic or equatorial")


def rotation(source: str, target: str) -> np.ndarray:
    """The matrix that takes a vector's components from one frame to another."""
    return _rotation(frame_named(source), frame_named(target)).copy()


@cache
def _rotation(source: str, target: str) -> np.ndarray:
    if source == target:
        return np.eye(3)
    return _FROM_ECLIPTIC[target] @ _FROM_ECLIPTIC[source].T


def largest_length(vectors: np.ndarray) -> float:
    """Of (n, 3), or NaN. There may be one for each sample, so it works in the cache."""
    parts = (vectors[first : first + 8192] for first in range(0, len(vectors), 8192))
    return float(np.sqrt(np.max([((part * part) @ np.ones(3)).max() for part in parts])))
