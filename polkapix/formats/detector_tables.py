"""Detector parameters from a table of the user's own, or from a Planck RIMO."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError, listing, prefixed
from polkapix.formats.tables import CsvTable, Table, fits_tables, is_fits, plain_name
from polkapix.limits import MAX_DETECTORS
from polkapix.timelines.detector import Detector
from polkapix.units import (
    RADIANS,
    gigahertz,
    is_stated,
    kelvin_per_unit,
    same_unit,
    standard_name,
)

_FIRST_MOMENTS = ("s_x", "s_y", "s_z")
_SECOND_MOMENTS = ("s_xx", "s_xy", "s_xz", "s_yy", "s_yz", "s_zz")
_PARAMETERS = (
    *("efficiency", "sigma", "gain", "angle_deg", "frequency_ghz", "fwhm_arcmin"),
    *_FIRST_MOMENTS,
    *_SECOND_MOMENTS,
)
# Such a column must state its unit.
_WITHOUT_UNIT = {"angle": "angle_deg", "frequency": "frequency_ghz", "fwhm": "fwhm_arcmin"}
_RIMO_FREQUENCIES = ("FREQUENCY_GHZ", "FREQUENCY", "FREQ")
_ARCMIN = {"arcsec": 1 / 60, "arcmin": 1.0, "deg": 60.0, "rad": 10800 / math.pi}
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")


def read_detector_table(
    path: str, signal_unit: Callable[[str], str | None] = lambda name: ""
) -> list[dict]:
    """For each detector, `name` and those of its keys that the table has.

    signal_unit: a detector's, to which a sigma or a gain that states its own is converted. It is
        None for a detector that has no signal.
    """
    if not is_fits(path):
        return _from_own_columns(CsvTable(path, "name"), signal_unit)
    from polkapix.formats.fits_files import open_fits

    with open_fits(path) as fits:
        for table in fits_tables(path, fits):
            if table.has("DETECTOR") and table.has("EPSILON"):
                return _detectors(*_from_rimo(table))
    raise PolkapixError(
        f"{path}: no table has the columns DETECTOR and EPSILON: give a Planck RIMO that lists "
        "single detectors, or a CSV file"
    )


def _from_own_columns(table: Table, signal_unit: Callable[[str], str | None]) -> list[dict]:
    known, names = ("name", "horn", *_PARAMETERS), table.texts("name")
    seen, columns = set(), {}
    for title, unit in zip(table.names, table.units, strict=True):
        key = plain_name(title)
        if not key or key in _REMARKS:
            continue
        key = _WITHOUT_UNIT.get(key, key) if unit else key
        if key not in known:
            raise PolkapixError(
                f"{table.where}: unknown column {title}: use only {listing(known, len(known))}"
            )
        if key in seen:
            raise PolkapixError(f"{table.where}: a column is given twice: keep one {key}")
        seen.add(key)
        scales = [_scale(plain_name(title), unit, name, signal_unit) for name in names]
        if None in scales:
            raise PolkapixError(
                f"{table.where}: {title} cannot be read in {unit}: remove the units, and give "
                "sigma and gain in the signal's own, angle_deg in degrees, frequency_ghz in GHz "
                "and fwhm_arcmin in arcmin"
            )
        if key in _PARAMETERS:
            columns[key] = table.numbers(title) * scales
    detectors = _detectors(table.where, names, columns)
    horns = table.texts("horn") if table.has("horn") else [""] * table.rows
    return [d | {"horn": horn} if horn else d for d, horn in zip(detectors, horns, strict=True)]


def _scale(
    column: str, unit: str, detector: str, signal_unit: Callable[[str], str | None]
) -> float | None:
    """What takes a value to the configuration's unit, or None if that cannot be told."""
    if not unit:
        return 1.0
    if column in ("sigma", "gain"):
        top, _, bottom = unit.partition("/") if column == "gain" else (unit, "", "K")
        scale, kelvin = _in_signal(top.strip(), signal_unit(detector)), kelvin_per_unit(bottom)
        return scale / kelvin if scale and kelvin else None
    scale = None
    if column.startswith("angle") and standard_name(unit) in RADIANS:
        scale = RADIANS[standard_name(unit)] / RADIANS["deg"]
    elif column.startswith("fwhm"):
        scale = _ARCMIN.get(standard_name(unit))
    elif column.startswith("frequency"):
        scale = gigahertz(1, unit)
    # A name such as angle_deg states a unit too.
    return scale if column in _WITHOUT_UNIT or scale == 1 else None


def _in_signal(unit: str, signal: str | None) -> float | None:
    """A signal that states no unit could be in volts or in kelvins, but not be known for µK."""
    if signal is None or same_unit(unit, signal):
        return 1.0
    given, wanted = kelvin_per_unit(unit), kelvin_per_unit(signal)
    if given and wanted:
        return given / wanted
    return 1.0 if not is_stated(signal) and given in (None, 1) else None


def _from_rimo(table: Table) -> tuple[str, list[str], dict[str, np.ndarray]]:
    leakage = table.numbers("EPSILON")
    if not ((leakage >= 0) & (leakage <= 1)).all():
        raise PolkapixError(f"{table.where}: EPSILON must be a leakage from 0 to 1: correct it")
    columns = {"efficiency": (1 - leakage) / (1 + leakage)}
    if table.has("PSI_UV") or table.has("PSI_POL"):
        columns["angle_deg"] = _degrees(table, "PSI_UV") + _degrees(table, "PSI_POL")
    if name := next(filter(table.has, _RIMO_FREQUENCIES), None):
        stated = [gigahertz(text, table.unit(name)) for text in table.texts(name)]
        columns["frequency_ghz"] = np.array(stated, float)
    return table.where, table.texts("DETECTOR"), columns


def _degrees(table: Table, name: str) -> np.ndarray:
    unit = standard_name(table.unit(name)) if is_stated(table.unit(name)) else "deg"
    if unit not in RADIANS:
        raise PolkapixError(f"{table.where}: {name} is in {unit!r}: give it in deg or rad")
    return table.numbers(name) * (RADIANS[unit] / RADIANS["deg"])


def _detectors(where: str, names: list[str], columns: dict[str, np.ndarray]) -> list[dict]:
    if not 1 <= len(names) <= MAX_DETECTORS:
        raise PolkapixError(f"{where}: lists {len(names)} detectors: give 1 to {MAX_DETECTORS}")
    if not all(names):
        raise PolkapixError(f"{where}: detector {names.index('') + 1} has no name: give it one")
    counts = Counter(name.casefold() for name in names)
    if repeated := dict.fromkeys(name for name in names if counts[name.casefold()] > 1):
        raise PolkapixError(
            f"{where}: lists {listing(repeated)} more than once: keep one row; letter case does "
            "not count"
        )
    detectors = []
    for row, name in enumerate(names):
        given: dict[str, Any] = {
            key: float(v[row]) for key, v in columns.items() if not math.isnan(v[row])
        }
        with prefixed(where):
            given = _with_moments(name, given)
            Detector(name, **given)
        detectors.append({"name": name, **given})
    return detectors


def _with_moments(name: str, given: dict[str, float]) -> dict[str, Any]:
    """With `beam_moments` in place of the columns that hold them."""
    rest, moments = dict(given), dict[str, Any]()
    for which, keys in (("first", _FIRST_MOMENTS), ("second", _SECOND_MOMENTS)):
        if 0 < len(missing := [key for key in keys if key not in given]) < len(keys):
            raise PolkapixError(
                f"{name} has some of the beam's moments: give {listing(missing)} too"
            )
        if not missing:
            moments[which] = [rest.pop(key) for key in keys]
    if "second" in moments:
        xx, xy, xz, yy, yz, zz = moments["second"]
        moments["second"] = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
    return rest | ({"beam_moments": moments} if moments else {})
