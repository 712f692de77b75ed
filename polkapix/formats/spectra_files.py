"""The CMB's power spectra, from a text file as CAMB or CLASS writes it."""

import re
from pathlib import Path

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.formats.text import read_text

_WANTED = ("TT", "EE", "BB", "TE")
_CMB_K = 2.7255
# ℓ(ℓ+1)C_ℓ/2π is about 1e3 in µK², and 1e-10 if it is dimensionless.
_LARGEST_DIMENSIONLESS = 1e-6
_CURE = "give a file as CAMB or CLASS writes it, with columns ℓ, TT, EE, BB and TE"


def read_cmb_spectra(path: str | Path) -> np.ndarray:
    """C_ℓ of TT, EE, BB and TE in K², from ℓ = 0 to the file's last. One that it lacks is 0."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    comments = [line for line in lines if line.startswith("#")]
    try:
        table = np.array([line.split() for line in lines if not line.startswith("#")], float)
    except ValueError:
        raise PolkapixError(f"{path}: is not a table of numbers: {_CURE}") from None
    if table.ndim != 2 or min(table.shape) < 2 or not np.isfinite(table).all():
        raise PolkapixError(f"{path}: is not a table of finite numbers: {_CURE}")
    ell, names = table[:, 0], _column_names(path, comments, table.shape[1])
    if ell[0] not in (0, 1, 2) or (np.diff(ell) != 1).any():
        raise PolkapixError(f"{path}: its first column must list every ℓ from 2 on: {_CURE}")
    ell, table = ell[ell >= 2].astype(int), table[ell >= 2]
    spectra = np.zeros((len(_WANTED), ell.max(initial=1) + 1))
    for row, name in zip(spectra, _WANTED, strict=True):
        if name in names:
            row[ell] = table[:, names.index(name)]
    tt, ee, _, te = spectra
    if (wrong := (spectra[:3] < 0).any(axis=0) | (te**2 > 1.01 * tt * ee)).any():
        raise PolkapixError(
            f"{path}: read as {listing(names)}, it has a negative power or a TE above √(TT EE) at "
            f"ℓ = {wrong.argmax()}: name its columns in a line such as `# L TT TE EE BB`"
        )
    unit = _unit(path, comments, spectra[:3].max())
    spectra[:, ell] *= 2 * np.pi * unit / (ell * (ell + 1))
    return spectra


def _column_names(path: str | Path, comments: list[str], count: int) -> list[str]:
    """CAMB heads them `L TT EE`, and CLASS `1:l 2:TT 3:EE`. Early CAMB did not, and had no BB
    in a file of four columns."""
    for line in reversed(comments):
        names = [re.sub(r"^\d+:", "", word).upper() for word in line.lstrip("#").split()]
        if len(names) == count and set(names) & set(_WANTED):
            return names
    if count < 4:
        raise PolkapixError(f"{path}: has {count} columns, and no line that names them: {_CURE}")
    return ["L", "TT", "EE", "TE"] if count == 4 else ["L", *_WANTED]


def _unit(path: str | Path, comments: list[str], largest: float) -> float:
    if largest > _LARGEST_DIMENSIONLESS:
        return 1e-12
    if largest > 0 and any("dimensionless" in line or "1:l" in line for line in comments):
        return _CMB_K**2
    raise PolkapixError(
        f"{path}: its largest value is {largest:.2g}, which is too small for ℓ(ℓ+1)C_ℓ/2π in µK², "
        "and it does not say `dimensionless` as CLASS does: write it in µK²"
    )
