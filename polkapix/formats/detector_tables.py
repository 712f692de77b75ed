"""Detector parameters from a CSV file or a Planck RIMO."""

import math
from collections import Counter
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.formats.tables import CsvTable, Table, fits_tables, is_fits, plain_name
from polkapix.limits import MAX_DETECTORS
from polkapix.timelines.detector import Detector
from polkapix.units import RADIANS, gigahertz, is_stated, standard_name

_PARAMETERS = ("efficiency", "sigma", "gain", "angle_deg", "frequency_ghz")
_RIMO_FREQUENCIES = ("FREQUENCY_GHZ", "FREQUENCY", "FREQ")
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")


def read_detector_table(path: str) -> list[dict]:
    """For each detector, `name` and those that it has of `horn` and `_PARAMETERS`."""
    if not is_fits(path):
        typed = CsvTable(path, "name")
        detectors = _detectors(*_from_own_columns(typed))
        horns = typed.texts("horn") if typed.has("horn") else [""] * typed.rows
        return [d | {"horn": horn} if horn else d for d, horn in zip(detectors, horns, strict=True)]
    from polkapix.formats.fits_files import open_fits

    with open_fits(path) as fits:
        for table in fits_tables(path, fits):
            if table.has("DETECTOR") and table.has("EPSILON"):
                return _detectors(*_from_rimo(table))
    raise PolkapixError(
        f"{path}: no table has the columns DETECTOR and EPSILON: give a Planck RIMO that lists "
        "single detectors, or a CSV file"
    )


def _from_own_columns(table: Table) -> tuple[str, list[str], dict[str, np.ndarray]]:
    known = ("name", "horn", *_PARAMETERS)
    titles = {}
    for title, unit in zip(table.names, table.units, strict=True):
        name = plain_name(title)
        if not name or name in _REMARKS:
            continue
        suffix = f"_{plain_name(standard_name(unit))}" if unit else ""
        if name in known and not name.endswith(suffix):
            raise PolkapixError(
                f"{table.where}: remove the units from the column names: sigma and gain are in "
                "the signal's units, angle_deg in degrees and frequency_ghz in GHz"
            )
        name = name.removesuffix(suffix) + suffix
        if name not in known:
            raise PolkapixError(f"{table.where}: unknown column {title}: use only {listing(known)}")
        if name in titles:
            raise PolkapixError(f"{table.where}: a column is given twice: keep one {name}")
        titles[name] = title
    columns = {name: table.numbers(titles[name]) for name in _PARAMETERS if name in titles}
    return table.where, table.texts("name"), columns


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
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise PolkapixError(f"{where}: lists {listing(repeated)} more than once: keep one row")
    detectors = []
    for row, name in enumerate(names):
        given = {key: float(v[row]) for key, v in columns.items() if not math.isnan(v[row])}
        own: dict[str, Any] = {key: value for key, value in given.items() if key != "angle_deg"}
        try:
            Detector(name, **own)
        except PolkapixError as error:
            raise PolkapixError(f"{where}: {error}") from None
        detectors.append({"name": name, **given})
    return detectors
