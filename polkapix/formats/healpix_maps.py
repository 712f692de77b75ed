"""Sky maps and masks in HEALPix FITS files."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from polkapix.config.inputs import MapFile
from polkapix.errors import PolkapixError, listing
from polkapix.formats.facts import agreed, agreed_convention, agreed_frame
from polkapix.formats.fits_files import open_fits
from polkapix.formats.tables import FitsTable, fits_tables
from polkapix.limits import checked_nside
from polkapix.units import is_stated, kelvin_per_unit

# UNSEEN is -1.6375e30, rounded in various ways.
_UNSEEN_MAGNITUDE = 1e29
_ORDERINGS = {"RING": "ring", "NESTED": "nested", "NEST": "nested"}
_STOKES_NAME = re.compile(r"(?:STOKES_?)?([QU])(?:[_ -]?(?:STOKES|POLARI[SZ]ATION|POL|MAP))?")
_INTENSITY_NAME = re.compile(r"(?:STOKES_?)?[IT](?:[_ -]?(?:STOKES|MAP))?|TEMPERATURE|INTENSITY")
_VALUES_PER_READ = 2**20


@dataclass(frozen=True)
class HealpixMap:
    """NESTED values: (3, npix) in K_CMB and COSMO for a sky, (npix,) for a mask."""

    values: np.ndarray
    nside: int
    frame: str


@dataclass(frozen=True)
class _Layout:
    table: FitsTable
    columns: list[str]
    scales: list[float]
    index_column: str | None
    nside: int
    nested: bool
    frame: str


def read_sky(settings: MapFile) -> HealpixMap:
    """NaN where unseen; Q and U are 0 for a map of intensity alone."""
    with _open_map(settings, is_mask=False) as layout:
        values = _read_values(layout, components=3)
    values[len(layout.columns) :, ~np.isnan(values[0])] = 0
    if np.isnan(values[0]).all():
        raise PolkapixError(f"{settings.file}: every pixel is unseen: check the file and column")
    return HealpixMap(values, layout.nside, layout.frame)


def read_mask(settings: MapFile) -> HealpixMap:
    """As stored, with 0 where unseen."""
    with _open_map(settings, is_mask=True) as layout:
        values = np.nan_to_num(_read_values(layout, components=1)[0], copy=False)
    # Apodizing by harmonic transforms overshoots a little.
    if values.min() < -0.1 or values.max() > 1.1:
        raise PolkapixError(
            f"{settings.file}: column {layout.columns[0]} runs from {values.min():.3g} to "
            f"{values.max():.3g}, but a mask runs from 0 (left out) to 1 (kept): check the column"
        )
    return HealpixMap(values, layout.nside, layout.frame)


def check_map(settings: MapFile, is_mask: bool) -> None:
    with _open_map(settings, is_mask):
        pass


@contextmanager
def _open_map(settings: MapFile, is_mask: bool) -> Iterator[_Layout]:
    path = settings.file
    with open_fits(path) as fits:
        tables = fits_tables(path, fits)
        maps = [table for table in tables if {"NSIDE", "ORDERING"} & table.header.keys()] or tables
        if not maps or not maps[0].rows:
            raise PolkapixError(f"{path}: holds no table of pixels: give a HEALPix map")
        named = [table for table in maps if settings.column and table.has(settings.column[0])]
        yield _layout((named or maps)[0], settings, is_mask)


def _layout(table: FitsTable, settings: MapFile, is_mask: bool) -> _Layout:
    path, header = settings.file, table.header
    if str(header.get("PIXTYPE", "HEALPIX")).upper() != "HEALPIX":
        raise PolkapixError(f"{path}: PIXTYPE is {header['PIXTYPE']}: give a HEALPix map")
    ordering = str(header.get("ORDERING", "")).upper()
    if ordering and ordering not in _ORDERINGS:
        raise PolkapixError(f"{path}: ORDERING is {ordering}: give a RING or NESTED map")
    explicit = (
        str(header.get("INDXSCHM", "")).upper() == "EXPLICIT" or table.names[0].upper() == "PIXEL"
    )
    names = table.names[1:] if explicit else table.names
    if not names:
        raise PolkapixError(f"{path}: holds pixel numbers but no values: give a HEALPix map")
    columns = settings.column or _default_columns(path, names, is_mask)
    if is_mask and len(columns) > 1:
        raise PolkapixError(f"{path}: a mask has one column: name only one in column")
    for name in columns:
        table.index(name, "correct column")
    nside = _nside(path, table, columns, explicit)
    scales = [1.0] if is_mask else _kelvin_scales(table, columns, settings)
    if len(columns) == 3:
        convention = agreed_convention(path, header, "convention", settings.convention)
        scales[2] *= -1 if convention == "iau" else 1
    ordering = agreed(path, "ORDERING", _ORDERINGS.get(ordering), "ordering", settings.ordering)
    frame = agreed_frame(path, header, "frame", settings.frame)
    index_column = table.names[0] if explicit else None
    return _Layout(table, columns, scales, index_column, nside, ordering == "nested", frame)


def _default_columns(path: str, names: list[str], is_mask: bool) -> list[str]:
    intensity = [name for name in names if _INTENSITY_NAME.fullmatch(name.upper())]
    if len(names) == 1:
        return names
    if is_mask:
        # healpy and WMAP store a mask as the temperature of a map.
        if intensity == names[:1]:
            return intensity
        raise PolkapixError(f"{path}: has columns {listing(names)}: choose the mask with column")
    stokes = {m[1]: name for name in names if (m := _STOKES_NAME.fullmatch(name.upper()))}
    if len(intensity) == 1 and len(stokes) == 2:
        return [*intensity, stokes["Q"], stokes["U"]]
    if len(intensity) == 1 and not any(re.match("[QU]", name.upper()) for name in names):
        return intensity
    raise PolkapixError(
        f"{path}: cannot tell I, Q and U among {listing(names)}: name them with column, "
        "as [I, Q, U] or as the intensity alone"
    )


def _nside(path: str, table: FitsTable, columns: list[str], explicit: bool) -> int:
    sizes = {first.size * table.rows for first in table.read(columns, slice(0, 1))}
    size = max(sizes)
    if explicit and "NSIDE" not in table.header:
        raise PolkapixError(f"{path}: a map of part of the sky needs the keyword NSIDE: add it")
    stated = str(table.header.get("NSIDE", math.isqrt(size // 12))).removesuffix(".0")
    nside = checked_nside(int(stated) if stated.isdigit() else stated, f"{path}: NSIDE")
    if len(sizes) > 1 or (not explicit and size != 12 * nside**2):
        raise PolkapixError(
            f"{path}: holds {min(sizes)} pixels, but nside {nside} has {12 * nside**2}: "
            "give a whole map, or a PIXEL column"
        )
    return nside


def _kelvin_scales(table: FitsTable, columns: list[str], settings: MapFile) -> list[float]:
    path = settings.file
    given = kelvin_per_unit(settings.unit) if settings.unit else None
    shared = table.unit(columns[0]) or str(table.header.get("BUNIT", ""))
    scales = []
    for name in columns:
        text = table.unit(name) if is_stated(table.unit(name)) else shared
        stated = kelvin_per_unit(text)
        if is_stated(text) and stated is None:
            raise PolkapixError(
                f"{path}: {name} is in {text!r}, not a CMB temperature: convert the map to K_CMB"
            )
        if stated and given and stated != given:
            raise PolkapixError(
                f"{path}: {name} is in {text}, but unit says {settings.unit}: "
                "remove unit, or correct the file"
            )
        if (scale := stated or given) is None:
            raise PolkapixError(f"{path}: does not state its unit: give unit, such as mK_CMB")
        scales.append(scale)
    return scales


def _read_values(layout: _Layout, components: int) -> np.ndarray:
    table, count = layout.table, len(layout.columns)
    values = np.full((components, 12 * layout.nside**2), np.nan)
    listed = np.zeros(values.shape[1], bool)
    names = layout.columns + ([layout.index_column] if layout.index_column else [])
    per_row = table.read(names[:1], slice(0, 1))[0].size
    step = max(_VALUES_PER_READ // per_row, 1)
    for row in range(0, table.rows, step):
        columns = [column.ravel() for column in table.read(names, slice(row, row + step))]
        pixels = (
            columns[count] if layout.index_column else row * per_row + np.arange(len(columns[0]))
        )
        if pixels.size != columns[0].size or not ((pixels >= 0) & (pixels < listed.size)).all():
            raise PolkapixError(
                f"{table.where}: its pixel numbers do not fit nside {layout.nside}: correct NSIDE"
            )
        pixels = pixels.astype(np.int64)
        listed[pixels] = True
        if not layout.nested:
            import healpy

            pixels = healpy.ring2nest(layout.nside, pixels)
        for component, scale in enumerate(layout.scales):
            stored = columns[component].astype(np.float64)
            unseen = ~(np.abs(stored) < _UNSEEN_MAGNITUDE) | (
                stored == table.header.get("BAD_DATA")
            )
            values[component, pixels] = np.where(unseen, np.nan, stored * scale)
    if listed.sum() < per_row * table.rows:
        raise PolkapixError(f"{table.where}: lists a pixel more than once: keep one value for each")
    return values
