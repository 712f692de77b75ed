"""Tables with named columns, from a FITS HDU or a CSV file."""

import csv
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from polkapix.errors import PolkapixError, listing
from polkapix.formats.text import read_text
from polkapix.units import standard_name

_FITS_OR_GZIP = (b"SIMPLE  =", b"\x1f\x8b")
# What Excel saves on Windows. Names and numbers are ASCII, so another code page reads alike.
_CODE_PAGE = "cp1252"
_DELIMITERS = "\t;,|"
# A spreadsheet's error in a row's first cell starts with # too.
_COMMENT = re.compile(r"\s*#(?!N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")
_LONGEST_CELL_LINES = 50
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN_DECIMAL_COMMA = re.compile(r"[+-]?(0,\d+|\d+,(\d\d?|\d{4,})|\d{4,},\d+|\d+,\d+[eE].*)")
_THOUSANDS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_NO_UNIT = re.compile(
    r"[-–—/1]*|units?|none|n/a|str(ing)?|text|dimensionless|unitless", re.IGNORECASE
)
_ECSV_START = "# %ECSV"


def position_of(name: str, present: list[str], where: str, kind: str) -> int | None:
    """Where `name` is in `present`. Letter case counts only to tell two names apart."""
    exact = [i for i, each in enumerate(present) if each == name]
    found = exact or [i for i, each in enumerate(present) if each.casefold() == name.casefold()]
    if len(found) > 1:
        raise PolkapixError(f"{where}: more than one {kind} is named {name}: keep one")
    return found[0] if found else None


def required_position(name: str, present: list[str], where: str, kind: str, cure: str) -> int:
    if (index := position_of(name, present, where, kind)) is None:
        raise PolkapixError(
            f"{where}: no {kind} {name} (present: {listing(present, 40) or 'none'}): {cure}"
        )
    return index


def plain_name(title: str) -> str:
    """A typed column name in lower case, with underscores between its words."""
    return re.sub(r"[\s_-]+", "_", title.strip()).casefold()


class Table(ABC):
    """`where` names the table in messages; `header` holds its FITS keywords, if any.

    `comments` are the lines above a CSV file's column names.
    """

    where: str
    names: list[str]
    units: list[str]
    header: dict[str, Any]
    rows: int
    comments: str = ""

    def has(self, name: str) -> bool:
        return position_of(self._spelling(name), self.names, self.where, "column") is not None

    def index(self, name: str, cure: str = "add it, or correct its name") -> int:
        return required_position(self._spelling(name), self.names, self.where, "column", cure)

    def _spelling(self, name: str) -> str:
        return name

    def unit(self, name: str) -> str:
        return self.units[self.index(name)]

    @abstractmethod
    def numbers(self, name: str) -> np.ndarray:
        """A whole column as float64, NaN where a cell is empty."""

    @abstractmethod
    def texts(self, name: str) -> list[str]: ...


class FitsTable(Table):
    """Its header is read on first use, since a file may hold a table for each of many detectors."""

    def __init__(self, path: str, hdu: Any, primary: dict[str, Any]) -> None:
        self.hdu, self._primary = hdu, primary
        self.name = hdu.get_extname().strip() or str(hdu.get_extnum())
        self.where = f"{path}, HDU {self.name}"
        self.names = [name.strip() for name in hdu.get_colnames()]
        self.rows = hdu.get_nrows()

    @cached_property
    def header(self) -> dict[str, Any]:  # type: ignore[override]
        from polkapix.formats.fits_files import keywords

        return self._primary | keywords(self.hdu)

    @cached_property
    def units(self) -> list[str]:  # type: ignore[override]
        return [str(self.header.get(f"TUNIT{i + 1}", "")) for i in range(len(self.names))]

    def read(self, names: list[str], rows: slice = slice(None)) -> list[np.ndarray]:
        """Numeric columns in their stored types, read in one pass. Vectors stay 2-dimensional."""
        stored = [self.hdu.get_colnames()[self.index(name)] for name in names]
        first, last, _ = rows.indices(self.rows)
        if first >= last:
            return [np.zeros(0) for _ in names]
        # Whole rows are several times faster to read, unless most of each is not wanted.
        if len(self.names) <= 2 * len(names) + 2:
            data = self.hdu[first:last]
        else:
            data = self.hdu.read(columns=list(set(stored)), rows=np.arange(first, last))
        for name in stored:
            if data[name].dtype.kind not in "biuf":
                raise PolkapixError(f"{self.where}: column {name} must hold numbers")
        return [self._without_nulls(name, data[name]) for name in stored]

    def _without_nulls(self, name: str, values: np.ndarray) -> np.ndarray:
        number = self.index(name.strip()) + 1
        if (null := self.header.get(f"TNULL{number}")) is None or isinstance(null, str):
            return values
        null = null * self.header.get(f"TSCAL{number}", 1) + self.header.get(f"TZERO{number}", 0)
        return np.where(values == null, np.nan, values) if (values == null).any() else values

    def scalars(self, names: list[str], rows: slice = slice(None)) -> list[np.ndarray]:
        columns = self.read(names, rows)
        for name, values in zip(names, columns, strict=True):
            if values.size != len(values):
                raise PolkapixError(f"{self.where}: column {name} must hold one number a row")
        return [values.reshape(-1) for values in columns]

    def numbers(self, name: str) -> np.ndarray:
        return self.scalars([name])[0].astype(np.float64)

    def texts(self, name: str) -> list[str]:
        column = self.hdu.read_column(self.hdu.get_colnames()[self.index(name)])
        # TDIM makes a text an array, of one string or of its letters.
        return ["".join(map(str, np.ravel(cell))).strip() for cell in column]


def fits_tables(path: str, fits: Any) -> list[FitsTable]:
    from polkapix.formats.fits_files import keywords

    primary = keywords(fits[0])
    hdus = [fits[index] for index in range(len(fits))]
    return [FitsTable(path, hdu, primary) for hdu in hdus if hdu.get_exttype() != "IMAGE_HDU"]


class CsvTable(Table):
    """The header is the first line with a column named `key`.

    A unit is stated as `name (unit)`, in a row of units under the header, or as ECSV does.
    """

    def __init__(self, path: str, key: str) -> None:
        self.where, self.header = path, {}
        lines = list(enumerate(read_text(path, _CODE_PAGE).split("\n"), 1))
        is_ecsv = lines[0][1].startswith(_ECSV_START)
        start, self._delimiter, titles = (
            self._ecsv_header(lines) if is_ecsv else self._find_header(lines, key)
        )
        self.comments = " ".join(line for _, line in lines[: start - 1])
        self.names = [_name_and_unit(title)[0] for title in titles]
        self.units = [_name_and_unit(title)[1] for title in titles]
        self._cells: dict[int, list[str]] = {}
        for number, line in self._rows(lines[start:]):
            cells = self._split(line, self._delimiter, number)
            if not any(cells):
                continue
            unnamed = [c for i, c in enumerate(cells) if i >= len(titles) or not titles[i]]
            if len(cells) < len(titles) or any(unnamed[titles[0] == "" :]):
                raise PolkapixError(
                    f"{path}, line {number}: has {len(cells)} values, but the header has "
                    f"{len(titles)} columns: give one for each, with a point as the decimal mark"
                )
            self._cells[number] = cells
        self._take_row_of_units(key)
        self.rows = len(self._cells)
        # 1,234 is a decimal only if another cell shows that the comma is the decimal mark.
        with_comma = (cell for row in self._cells.values() for cell in row if "," in cell)
        self._decimal_comma = self._delimiter != "," and any(
            _PLAIN_DECIMAL_COMMA.fullmatch(cell) for cell in with_comma
        )

    def _spelling(self, name: str) -> str:
        """The table's own spelling of a name, such as `Angle Deg` for angle_deg."""
        alike = [each for each in self.names if plain_name(each) == plain_name(name)]
        return alike[0] if len(alike) == 1 else name

    def _find_header(self, lines: list[tuple[int, str]], key: str) -> tuple[int, str, list[str]]:
        found = []
        for number, line in lines[:100]:
            bare = line.lstrip("# ")
            delimiter = max(_DELIMITERS, key=bare.count)
            if delimiter not in bare:
                delimiter = " " if len(bare.split()) > 1 else ","
            titles = self._split(bare, delimiter, number)
            while titles and not titles[-1]:
                titles.pop()
            if plain_name(key) in (plain_name(_name_and_unit(title)[0]) for title in titles):
                is_comment = line.lstrip().startswith("#")
                found.append(((delimiter == " ", is_comment), (number, delimiter, titles)))
        if found:
            # A title or a comment may hold the word too, but numpy.savetxt comments its header.
            return min(found)[1]
        raise PolkapixError(f"{self.where}: no column {key}: start with a line of column names")

    def _ecsv_header(self, lines: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
        """Astropy describes the columns in YAML, in the comments above their names."""
        start = next((n for n, line in lines if line.strip() and not line.startswith("#")), 1)
        text = "\n".join(line[2:] for _, line in lines[1 : start - 1] if line.startswith("# "))
        try:
            described = yaml.load(text, yaml.BaseLoader)
            titles = [
                f"{each['name']} [{''.join(each.get('unit', ''))}]"
                for each in described["datatype"]
            ]
            delimiter = {" ": " ", ",": ","}[described.get("delimiter", " ")]
        except (yaml.YAMLError, LookupError, TypeError, RecursionError):
            titles, delimiter = [], ","
        names = self._split(lines[start - 1][1], delimiter, start)
        if [_name_and_unit(title)[0] for title in titles] != names:
            raise PolkapixError(
                f"{self.where}: its ECSV header does not describe the columns on line {start}: "
                "write it again with astropy, or remove the lines above that one"
            )
        return start, delimiter, titles

    def _take_row_of_units(self, key: str) -> None:
        """A first row with no number, which has no `key` or has words only above numbers."""
        if len(self._cells) < 2:
            return
        (line, first), *rest = self._cells.items()
        cells = (cell.strip("()[] ") for cell in first)
        units = {i: unit for i, unit in enumerate(cells) if not _NO_UNIT.fullmatch(unit)}
        is_keyless = not first[self.index(key)].strip("-–—") and not any(map(_is_number, first))
        if not is_keyless and (
            not units.keys() - {self.index(key)}
            or any(map(_is_number, units.values()))
            or not all(_is_number(row[i] or "0") for _, row in rest for i in units)
        ):
            return
        for i, unit in units.items():
            if self.units[i] and standard_name(self.units[i]) != standard_name(unit):
                raise PolkapixError(
                    f"{self.where}, line {line}: {self.names[i]} is in {unit}, but the header "
                    f"says {self.units[i]}: correct one"
                )
            self.units[i] = unit
        del self._cells[line]

    def _rows(self, lines: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """Without comments, and with a quoted cell that runs over several lines in one."""
        taken = 0
        for index, (number, line) in enumerate(lines):
            if index < taken or _COMMENT.match(line):
                continue
            if line.count('"') % 2:
                following = (text for _, text in lines[index : index + _LONGEST_CELL_LINES])
                reader = csv.reader(following, delimiter=self._delimiter, strict=True)
                with suppress(csv.Error):
                    next(reader)
                    taken = index + reader.line_num
                    yield number, " ".join(text for _, text in lines[index:taken])
                    continue
            yield number, line

    def _split(self, line: str, delimiter: str, number: int) -> list[str]:
        line = line.strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise PolkapixError(f"{self.where}, line {number}: {error}") from None
        return [cell.strip() for cell in cells]

    def texts(self, name: str) -> list[str]:
        index = self.index(name)
        return [cells[index] for cells in self._cells.values()]

    def numbers(self, name: str) -> np.ndarray:
        cells = dict(zip(self._cells, self.texts(name), strict=True))
        values = np.full(self.rows, np.nan)
        for row, (line, cell) in enumerate(cells.items()):
            text = cell.replace("−", "-")
            ambiguous = self._decimal_comma and _THOUSANDS_POINT.fullmatch(text)
            text = text.replace(",", ".") if self._decimal_comma else text
            if _NUMBER.fullmatch(text) and not ambiguous and math.isfinite(float(text)):
                values[row] = float(text)
            elif cell:
                raise PolkapixError(
                    f"{self.where}, line {line}: {name} is {cell!r}: write a plain number, "
                    "such as 1234.5 or 1.2e-5"
                )
        return values


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("−", "-").replace(",", ".")))


def _name_and_unit(title: str) -> tuple[str, str]:
    match = _NAME_AND_UNIT.fullmatch(title)
    if not match:
        return title, ""
    return match[1], "" if _NO_UNIT.fullmatch(match[2]) else match[2]


def is_fits(path: str) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(9).startswith(_FITS_OR_GZIP)
    except OSError:
        return False


@contextmanager
def open_table(path: str, key: str, hdu: str | None = None) -> Iterator[Table]:
    """The table in a CSV or FITS file that has a column named `key`."""
    if not is_fits(path):
        if hdu is not None:
            read_text(path, _CODE_PAGE)
            raise PolkapixError(f"{path}: is not a FITS file, so it has no HDU {hdu}: remove hdu")
        yield CsvTable(path, key)
        return
    from polkapix.formats.fits_files import open_fits

    with open_fits(path) as fits:
        tables = fits_tables(path, fits)
        if hdu is not None:
            names = [table.name for table in tables]
            yield tables[required_position(hdu, names, path, "HDU", "correct hdu")]
            return
        found = [table for table in tables if table.has(key)]
        if len(found) > 1:
            names = [table.name for table in found]
            raise PolkapixError(f"{path}: HDUs {listing(names)} all have a column {key}: give hdu")
        if not found:
            present = listing(name for table in tables for name in table.names)
            raise PolkapixError(f"{path}: no column {key} (present: {present}): correct its name")
        yield found[0]
