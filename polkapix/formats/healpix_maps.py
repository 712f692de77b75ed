"""Sky maps and masks in HEALPix FITS files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from polkapix.config.inputs import MapFile
from polkapix.errors import PolkapixError
from polkapix.formats.facts import agreed, agreed_convention, agreed_frame
from polkapix.formats.fits_files import open_fits
from polkapix.formats.map_columns import MapColumn, chosen_columns, kelvin_scales, lists_its_pixels
from polkapix.formats.tables import FitsTable, fits_tables
from polkapix.limits import checked_nside

# UNSEEN is -1.6375e30, rounded in various ways.
_UNSEEN_MAGNITUDE = 1e29
_ORDERINGS = {"RING": "ring", "NESTED": "nested", "NEST": "nested"}
_VALUES_PER_READ = 2**20


@dataclass(frozen=True)
class HealpixMap:
    """NESTED values: (3, npix) in COSMO for a sky, (npix,) for a mask.

    polarized: whether the file held Q and U.
    in_kelvin: whether a sky is in K_CMB, and not in its file's own unit.
    """

    values: np.ndarray
    nside: int
    frame: str
    polarized: bool = False
    in_kelvin: bool = False


@dataclass(frozen=True)
class _Extension:
    """The columns of one table, with each one's place among I, Q and U, and its scale."""

    table: FitsTable
    columns: list[str]
    components: list[int]
    scales: list[float]
    nside: int
    nested: bool


@dataclass(frozen=True)
class MapLayout:
    extensions: list[_Extension]
    nside: int
    frame: str
    polarized: bool
    in_kelvin: bool


def read_sky(settings: MapFile, any_unit: bool = False) -> HealpixMap:
    """In K_CMB, and NaN where unseen; Q and U are 0 for a map of intensity alone.

    any_unit: a map that cannot be converted to K_CMB is read as it is, and not refused.
    """
    with _open_map(settings, False, any_unit) as layout:
        values = _read_values(layout, components=3)
    if not layout.polarized:
        values[1:, ~np.isnan(values[0])] = 0
    if np.isnan(values[0]).all():
        raise PolkapixError(f"{settings.file}: every pixel is unseen: check the file and column")
    return HealpixMap(values, layout.nside, layout.frame, layout.polarized, layout.in_kelvin)


def read_mask(settings: MapFile) -> HealpixMap:
    """As stored, with 0 where unseen."""
    with _open_map(settings, True, True) as layout:
        values = np.nan_to_num(_read_values(layout, components=1)[0], copy=False)
    # Apodizing by harmonic transforms overshoots a little.
    if values.min() < -0.1 or values.max() > 1.1:
        raise PolkapixError(
            f"{settings.file}: column {layout.extensions[0].columns[0]} runs from "
            f"{values.min():.3g} to {values.max():.3g}, but a mask runs from 0 (left out) to 1 "
            "(kept): check the column"
        )
    return HealpixMap(values, layout.nside, layout.frame)


def check_map(settings: MapFile, is_mask: bool, any_unit: bool = False) -> MapLayout:
    """From the headers alone."""
    with _open_map(settings, is_mask, any_unit) as layout:
        return layout


@contextmanager
def _open_map(settings: MapFile, is_mask: bool, any_unit: bool) -> Iterator[MapLayout]:
    path = settings.file
    with open_fits(path) as fits:
        tables = fits_tables(path, fits)
        maps = [table for table in tables if {"NSIDE", "ORDERING"} & table.header.keys()] or tables
        if not maps or not maps[0].rows:
            raise PolkapixError(f"{path}: holds no table of pixels: give a HEALPix map")
        # The later extensions of a cut sky may leave the keywords to the first.
        maps += [t for t in tables if t not in maps and t.has("PIXEL") and t.has("SIGNAL")]
        columns = chosen_columns(maps, settings, is_mask)
        yield _layout(
            columns, settings, None if is_mask else kelvin_scales(columns, settings, any_unit)
        )


def _layout(
    columns: list[MapColumn], settings: MapFile, to_kelvin: list[float] | None
) -> MapLayout:
    path, first = settings.file, columns[0].table.header
    scales = list(to_kelvin or [1.0] * len(columns))
    if polarized := len(columns) == 3:
        header = first | columns[2].table.header
        convention = agreed_convention(path, header, "convention", settings.convention)
        scales[2] *= -1 if convention == "iau" else 1
    extensions, grids = [], set()
    for table in dict.fromkeys(column.table for column in columns):
        header = first | table.header
        if str(header.get("PIXTYPE", "HEALPIX")).upper() != "HEALPIX":
            raise PolkapixError(f"{path}: PIXTYPE is {header['PIXTYPE']}: give a HEALPix map")
        own = [index for index, column in enumerate(columns) if column.table is table]
        names = [columns[index].name for index in own]
        nside, nested = _nside(path, table, header, names), _is_nested(header, settings)
        extensions.append(_Extension(table, names, own, [scales[i] for i in own], nside, nested))
        grids.add((nside, agreed_frame(path, header, "frame", settings.frame)))
    if len(grids) > 1:
        raise PolkapixError(f"{path}: I, Q and U differ in NSIDE or COORDSYS: give them one")
    return MapLayout(extensions, *grids.pop(), polarized, to_kelvin is not None)


def _is_nested(header: dict[str, Any], settings: MapFile) -> bool:
    path, stated = settings.file, str(header.get("ORDERING", "")).upper()
    if stated and stated not in _ORDERINGS:
        raise PolkapixError(f"{path}: ORDERING is {stated}: give a RING or NESTED map")
    return (
        agreed(path, "ORDERING", _ORDERINGS.get(stated), "ordering", settings.ordering) == "nested"
    )


def _nside(path: str, table: FitsTable, header: dict[str, Any], columns: list[str]) -> int:
    explicit = lists_its_pixels(table)
    sizes = {first.size * table.rows for first in table.read(columns, slice(0, 1))}
    size = max(sizes)
    if explicit and "NSIDE" not in header:
        raise PolkapixError(f"{path}: a map of part of the sky needs the keyword NSIDE: add it")
    stated = str(header.get("NSIDE", math.isqrt(size // 12))).removesuffix(".0")
    nside = checked_nside(int(stated) if stated.isdigit() else stated, f"{path}: NSIDE")
    if len(sizes) > 1 or (not explicit and size != 12 * nside**2):
        raise PolkapixError(
            f"{path}: holds {min(sizes)} pixels, but nside {nside} has {12 * nside**2}: "
            "give a whole map, or a PIXEL column"
        )
    return nside


def _read_values(layout: MapLayout, components: int) -> np.ndarray:
    values = np.full((components, 12 * layout.nside**2), np.nan)
    for extension in layout.extensions:
        _read_extension(extension, values)
    return values


def _read_extension(layout: _Extension, values: np.ndarray) -> None:
    table, explicit = layout.table, lists_its_pixels(layout.table)
    listed = np.zeros(values.shape[1], bool)
    names = layout.columns + table.names[:explicit]
    per_row = table.read(names[:1], slice(0, 1))[0].size
    step = max(_VALUES_PER_READ // per_row, 1)
    for row in range(0, table.rows, step):
        columns = [column.ravel() for column in table.read(names, slice(row, row + step))]
        pixels = columns.pop() if explicit else row * per_row + np.arange(len(columns[0]))
        if pixels.size != columns[0].size or not ((pixels >= 0) & (pixels < listed.size)).all():
            raise PolkapixError(
                f"{table.where}: its pixel numbers do not fit nside {layout.nside}: correct NSIDE"
            )
        pixels = pixels.astype(np.int64)
        listed[pixels] = True
        if not layout.nested:
            import healpy

            pixels = healpy.ring2nest(layout.nside, pixels)
        for column, component, scale in zip(columns, layout.components, layout.scales, strict=True):
            stored = column.astype(np.float64)
            unseen = ~(np.abs(stored) < _UNSEEN_MAGNITUDE) | (
                stored == table.header.get("BAD_DATA")
            )
            values[component, pixels] = np.where(unseen, np.nan, stored * scale)
    if listed.sum() < per_row * table.rows:
        raise PolkapixError(f"{table.where}: lists a pixel more than once: keep one value for each")
