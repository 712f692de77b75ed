"""Which columns of a HEALPix file hold I, Q and U, and in what unit."""

import math
import re
from typing import NamedTuple

from polkapix.config.inputs import MapFile
from polkapix.errors import PolkapixError, listing
from polkapix.formats.facts import stated_frequency
from polkapix.formats.tables import FitsTable
from polkapix.sphere.solar import T_CMB
from polkapix.units import antenna_kelvin_per_unit, is_stated, kelvin_per_unit, same_band

_AFFIX = r"(?:STOKES|POLARI[SZ]ATION|POL|MAP)"
_STOKES_NAME = re.compile(rf"(?:{_AFFIX}[_ -]?)?([QU])(?:[_ -]?{_AFFIX})?")
_INTENSITY_NAME = re.compile(
    r"(?:(?:STOKES|MAP)[_ -]?)?[IT](?:[_ -]?(?:STOKES|MAP))?|TEMP(?:ERATURE)?|INTENSITY"
)
_MAYBE_POLARIZATION = re.compile(r"^[QU]|[_ -][QU](?![A-Z])|POL(?!.*MASK)")
_KELVIN_PER_GHZ = 0.04799243073366221


class MapColumn(NamedTuple):
    table: FitsTable
    name: str


def lists_its_pixels(table: FitsTable) -> bool:
    explicit = str(table.header.get("INDXSCHM", "")).upper() == "EXPLICIT"
    return explicit or table.names[0].upper() == "PIXEL"


def chosen_columns(tables: list[FitsTable], settings: MapFile, is_mask: bool) -> list[MapColumn]:
    """One column, or those of I, Q and U."""
    path = settings.file
    if is_mask and len(settings.column or ()) > 1:
        raise PolkapixError(f"{path}: a mask has one column: name only one in column")
    if not is_mask and (cut_sky := _cut_sky_columns(tables, settings)):
        return cut_sky
    if settings.column:
        first = next((table for table in tables if table.has(settings.column[0])), tables[0])
        holders = [
            next((table for table in (first, *tables) if table.has(name)), first)
            for name in settings.column
        ]
        for table, name in zip(holders, settings.column, strict=True):
            table.index(name, "correct column")
        return list(map(MapColumn, holders, settings.column))
    columns = _value_columns(tables[0])
    if not columns:
        raise PolkapixError(f"{path}: holds pixel numbers but no values: give a HEALPix map")
    if is_mask:
        return _mask_column(path, columns)
    later = [column for table in tables[1:] for column in _value_columns(table)]
    return _stokes_columns(path, columns, later)


def _value_columns(table: FitsTable) -> list[MapColumn]:
    return [MapColumn(table, name) for name in table.names[lists_its_pixels(table) :]]


def _cut_sky_columns(tables: list[FitsTable], settings: MapFile) -> list[MapColumn]:
    """HEALPix's cut-sky layout has an extension for each of I, Q and U, all with a SIGNAL."""
    cut = [table for table in tables if table.has("PIXEL") and table.has("SIGNAL")]
    named = {name.upper() for name in settings.column or ()}
    if not cut or named - {"SIGNAL"}:
        return []
    if len(cut) == 3:
        found = [_STOKES_NAME.fullmatch(table.name.upper()) for table in cut]
        stokes = [match[1] if match else "I" for match in found]
        if sorted(stokes) == list("IQU"):
            cut = [cut[stokes.index(letter)] for letter in "IQU"]
        return [MapColumn(table, "SIGNAL") for table in cut]
    if len(cut) > 1 and not named:
        raise PolkapixError(
            f"{settings.file}: has {len(cut)} cut-sky extensions, not one or those of I, Q and U: "
            "give column: SIGNAL to read the first as the intensity"
        )
    return [MapColumn(cut[0], "SIGNAL")]


def _mask_column(path: str, columns: list[MapColumn]) -> list[MapColumn]:
    names = [column.name for column in columns]
    # healpy and WMAP store a mask as the temperature of a map.
    if len(names) == 1 or [n for n in names if _INTENSITY_NAME.fullmatch(n.upper())] == names[:1]:
        return columns[:1]
    raise PolkapixError(f"{path}: has columns {listing(names)}: choose the mask with column")


def _stokes_columns(path: str, columns: list[MapColumn], later: list[MapColumn]) -> list[MapColumn]:
    """The intensity is read alone only if no other column could hold Q or U."""
    intensity = [column for column in columns if _INTENSITY_NAME.fullmatch(column.name.upper())]
    intensity = columns if len(columns) == 1 else intensity
    others = [column for column in columns if column not in intensity]
    for candidates in (others, others + later):
        stokes = {
            match[1]: column
            for column in reversed(candidates)
            if (match := _STOKES_NAME.fullmatch(column.name.upper()))
        }
        if len(intensity) == 1 and len(stokes) == 2:
            return [*intensity, stokes["Q"], stokes["U"]]
    said_to_be_polarized = len(others) > 1 and columns[0].table.header.get("POLAR") in (True, "T")
    doubtful = any(_MAYBE_POLARIZATION.search(column.name.upper()) for column in others)
    if len(intensity) == 1 and not (doubtful or said_to_be_polarized):
        return intensity
    raise PolkapixError(
        f"{path}: cannot tell I, Q and U among {listing(column.name for column in columns)}: "
        "name them with column, as [I, Q, U] or as the intensity alone"
    )


def kelvin_scales(
    columns: list[MapColumn], settings: MapFile, any_unit: bool
) -> list[float] | None:
    """K_CMB in each column's unit. With `any_unit`, None for a map that cannot be converted."""
    first = columns[0]
    shared = first.table.unit(first.name) or str(first.table.header.get("BUNIT", ""))
    units = [
        _agreed_unit(name, table.unit(name) if is_stated(table.unit(name)) else shared, settings)
        for table, name in columns
    ]
    frequency = (
        _frequency(first.table, settings) if any(map(antenna_kelvin_per_unit, units)) else None
    )
    scales = [_kelvin_per(unit, frequency) for unit in units]
    if all(scales):
        return scales
    if any_unit and len(set(units)) == 1:
        return None
    path, name, unit = settings.file, columns[scales.index(0)].name, units[scales.index(0)]
    if not is_stated(unit):
        raise PolkapixError(f"{path}: does not state its unit: give unit, such as mK_CMB")
    cure = "give its frequency_ghz" if antenna_kelvin_per_unit(unit) else "convert the map to K_CMB"
    raise PolkapixError(f"{path}: {name} is in {unit!r}, not a CMB temperature: {cure}")


def _agreed_unit(name: str, stated: str, settings: MapFile) -> str:
    if not (given := settings.unit):
        return stated
    if not is_stated(stated):
        return given
    # A bare K does not say which temperature it is.
    is_bare = not re.search("cmb|thermo", stated.lower())
    if is_bare and (scale := kelvin_per_unit(stated)) and scale == antenna_kelvin_per_unit(given):
        return given
    meaning = kelvin_per_unit(stated), antenna_kelvin_per_unit(stated)
    if any(meaning) and meaning != (kelvin_per_unit(given), antenna_kelvin_per_unit(given)):
        raise PolkapixError(
            f"{settings.file}: {name} is in {stated}, but unit says {given}: "
            "remove unit, or correct the file"
        )
    return stated


def _frequency(table: FitsTable, settings: MapFile) -> float | None:
    """The setting may refine the header's, which is often only the band's name."""
    stated, given = stated_frequency(table.header), settings.frequency_ghz
    if stated and given and not same_band(stated, given):
        raise PolkapixError(
            f"{settings.file}: its frequency is {stated:g} GHz, but frequency_ghz says {given:g}: "
            "remove frequency_ghz, or correct the file"
        )
    if (frequency := given or stated) and frequency > 3000:
        raise PolkapixError(
            f"{settings.file}: at {frequency:g} GHz there is no CMB to compare it with: state its "
            "frequency in GHz, or convert the map"
        )
    return frequency


def _kelvin_per(unit: str, frequency_ghz: float | None) -> float:
    """0 where it is not known."""
    if (antenna := antenna_kelvin_per_unit(unit)) and frequency_ghz:
        half = _KELVIN_PER_GHZ * frequency_ghz / T_CMB / 2
        return antenna * (math.sinh(half) / half) ** 2
    return kelvin_per_unit(unit) or 0.0
