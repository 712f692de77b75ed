"""Maps of results, as HEALPix FITS files laid out like Planck's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.fits_files import create_fits, open_fits, version_cards
from polkapix.products.maps import UNSEEN, SkyMap

STOKES = ("I_STOKES", "Q_STOKES", "U_STOKES")
COVARIANCES = ("II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV")
_ODD_IN_U = ("U_STOKES", "IU_COV", "QU_COV")
_COORDSYS = {"galactic": "GALACTIC", "ecliptic": "ECLIPTIC", "equatorial": "C"}
_ROWS_AT_ONCE = 1 << 18

# Keyword: (value, comment)
Cards = Mapping[str, tuple[Any, str]]


def header(cards: Cards) -> list[dict]:
    own = [{"name": name, "value": value, "comment": why} for name, (value, why) in cards.items()]
    return own + version_cards()


def healpix_cards(nside: int, frame: str) -> dict[str, tuple[Any, str]]:
    return {
        "PIXTYPE": ("HEALPIX", ""),
        "ORDERING": ("NESTED", ""),
        "NSIDE": (nside, ""),
        "COORDSYS": (_COORDSYS[frame], ""),
    }


def write_healpix(
    path: str | Path,
    nside: int,
    frame: str,
    columns: Mapping[str, tuple[np.ndarray, str, str]],
    cards: Cards,
) -> None:
    """Each column is (values, the type to store, unit)."""
    npix = 12 * nside**2
    row = np.dtype([(name, kind) for name, (_, kind, _) in columns.items()])
    layout = healpix_cards(nside, frame) | {
        "INDXSCHM": ("IMPLICIT", ""),
        "OBJECT": ("FULLSKY", ""),
        "FIRSTPIX": (0, ""),
        "LASTPIX": (npix - 1, ""),
        "BAD_DATA": (UNSEEN, "marks an unsolved pixel"),
    }
    with create_fits(path) as fits:
        fits.write(None, header=version_cards())
        fits.create_table_hdu(dtype=row, units=[c[2] for c in columns.values()], extname="MAP")
        fits[-1].write_keys(header(layout | dict(cards)))
        for first in range(0, npix, _ROWS_AT_ONCE):
            part = np.empty(min(_ROWS_AT_ONCE, npix - first), row)
            for name, (values, _, _) in columns.items():
                part[name] = values[first : first + part.size]
            fits[-1].append(part)


def write_map(
    path: str | Path, sky: SkyMap, settings: Mapping[str, Any], cards: Cards | None = None
) -> None:
    """`settings` are those of the configuration's `maps`."""
    convention = settings["convention"]
    columns = {name: (v, "f8", "K_CMB") for name, v in zip(STOKES, sky.iqu, strict=True)}
    columns["HITS"] = sky.hits, "i8", ""
    columns |= {n: (v, "f4", "K_CMB^2") for n, v in zip(COVARIANCES, sky.covariance, strict=True)}
    for name in _ODD_IN_U if convention == "iau" else ():
        columns[name] = _negated(columns[name][0]), *columns[name][1:]
    own = {
        "POLCCONV": (convention.upper(), ""),
        "SOLARDIP": (settings["solar_dipole"], "what was done with the solar dipole"),
    }
    write_healpix(path, sky.nside, sky.frame, columns, own | dict(cards or {}))


def read_map(path: Path) -> tuple[SkyMap, dict[str, Any]]:
    """A map that `write_map` wrote, back in the COSMO convention, and its keywords."""
    with open_fits(path) as fits:
        keywords, table = dict(fits[1].read_header()), fits[1].read()
    flipped = _ODD_IN_U if keywords["POLCCONV"].strip() == "IAU" else ()

    def stacked(names: tuple[str, ...]) -> np.ndarray:
        values = np.array([table[name] for name in names], float)
        values[values < UNSEEN / 2] = UNSEEN
        for row in [i for i, name in enumerate(names) if name in flipped]:
            values[row] = _negated(values[row])
        return values

    frame = next(name for name, word in _COORDSYS.items() if word == keywords["COORDSYS"].strip())
    hits = table["HITS"].astype(np.int64)
    return SkyMap(keywords["NSIDE"], frame, stacked(STOKES), hits, stacked(COVARIANCES)), keywords


def _negated(values: np.ndarray) -> np.ndarray:
    return np.where(values == UNSEEN, UNSEEN, -values)
