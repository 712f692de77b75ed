"""Opening and creating FITS files under any name."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fitsio

from polkapix.atomic import atomic_path
from polkapix.errors import PolkapixError
from polkapix.version import __version__

FORMAT_VERSION = 1
_FITS_START = b"SIMPLE  ="
_GZIP_START = b"\x1f\x8b"
_TRUNCATED = "is truncated or damaged: copy or write it again"


def version_cards() -> list[dict]:
    return [
        {"name": "PKPXVER", "value": __version__, "comment": "polkapix version"},
        {"name": "PKPXFMT", "value": FORMAT_VERSION, "comment": "polkapix file format version"},
    ]


@contextmanager
def _plain_name() -> Iterator[Path]:
    """A name for a link or a copy: cfitsio takes brackets, ! and +N in a name as commands."""
    with tempfile.TemporaryDirectory(prefix="polkapix-") as folder:
        yield Path(folder, "file.fits")


def first_bytes(path: str | Path, count: int = len(_FITS_START)) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise PolkapixError(f"{path}: cannot be read ({error.strerror}): check the path") from None


@contextmanager
def open_fits(path: str | Path) -> Iterator[fitsio.FITS]:
    """Open a whole, readable FITS file, or say what is wrong with it."""
    with _plain_name() as plain:
        if first_bytes(path).startswith(_GZIP_START):
            _unpack(path, plain)
        else:
            plain.symlink_to(Path(path).resolve())
        if (start := first_bytes(plain)) != _FITS_START:
            what = "is not a FITS file" if start else "is empty"
            raise PolkapixError(f"{path}: {what}: check the path and the format")
        try:
            fits = fitsio.FITS(str(plain))
        except OSError:
            raise PolkapixError(f"{path}: {_TRUNCATED}") from None
        with fits:
            if not _is_whole(fits, plain):
                raise PolkapixError(f"{path}: {_TRUNCATED}")
            _check_version(fits, path)
            try:
                yield fits
            except OSError as error:
                if "FITSIO status" not in str(error):
                    raise
                raise PolkapixError(f"{path}: {_TRUNCATED} ({_first_line(error)})") from None


def _unpack(path: str | Path, target: Path) -> None:
    """Unpack to disk, since cfitsio would hold the whole file in memory."""
    try:
        with gzip.open(path) as packed, target.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked, 2**20)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise PolkapixError(f"{path}: {_TRUNCATED}") from None
    except OSError as error:
        raise PolkapixError(
            f"{path}: cannot be unpacked in {tempfile.gettempdir()} ({error.strerror}): "
            "set TMPDIR to a folder with more room, or gunzip the file"
        ) from None


def _is_whole(fits: fitsio.FITS, path: Path) -> bool:
    try:
        end = fits[len(fits) - 1].get_offsets()["data_end"]
    except (OSError, ValueError):
        return False
    with path.open("rb") as file:
        file.seek(end)
        # cfitsio passes over a last header that is cut short.
        return path.stat().st_size >= end and not file.read(8).strip(b"\0 \r\n")


def _check_version(fits: fitsio.FITS, path: str | Path) -> None:
    for index in range(min(len(fits), 2)):
        version = keywords(fits[index]).get("PKPXFMT", FORMAT_VERSION)
        if not isinstance(version, int | float) or version > FORMAT_VERSION:
            raise PolkapixError(
                f"{path}: has format version {version}, but polkapix {__version__} reads up to "
                f"{FORMAT_VERSION}: upgrade polkapix"
            )


@contextmanager
def create_fits(path: str | Path) -> Iterator[fitsio.FITS]:
    """A new FITS file, which takes the place of `path` only once it is whole."""
    with atomic_path(path) as partial, _plain_name() as plain:
        plain.symlink_to(partial.absolute())
        try:
            with fitsio.FITS(str(plain), "rw") as fits:
                yield fits
                fits.update_hdu_list()
                size = fits[len(fits) - 1].get_offsets()["data_end"]
        except OSError as error:
            if "FITSIO status" not in str(error):
                raise
            raise _unwritten(path, _first_line(error)) from None
        # fitsio does not report a failure to flush its last buffers.
        if partial.stat().st_size < size:
            raise _unwritten(path, "its end is missing")


def _unwritten(path: str | Path, cause: str) -> PolkapixError:
    return PolkapixError(f"{path}: could not be written ({cause}): is the disk full or read-only?")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def keywords(hdu: Any) -> dict[str, Any]:
    """An HDU's keywords that have a value, under upper-case names."""
    cards = {card["name"].upper(): card.get("value") for card in hdu.read_header().records()}
    values = {name: v.strip() if isinstance(v, str) else v for name, v in cards.items()}
    return {name: value for name, value in values.items() if value not in (None, "")}
