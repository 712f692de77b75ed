"""One detector's samples from TOAST's detector data, however they are stored."""

import gzip
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from polkapix.errors import PolkapixError
from polkapix.readers import hdf5
from polkapix.readers.adapter import Column


def detector_data(path: str, data: Any, index: int, shape: tuple[int, int]) -> Column:
    """`data` is a member of `detdata`, and `shape` is (detectors, samples)."""
    if isinstance(data, h5py.Dataset):
        hdf5.check_shape(path, data, shape)
        return Column(hdf5.unit(data), lambda rows: data[index, rows])
    if "ranges" in data:
        packed = hdf5.member(path, data, "compressed", "write the file again")
        return Column(hdf5.unit(packed), _format_1(path, data, index, shape[1]))
    read_array = _flacarray(path, data, "hdf5").read_array

    def read(rows: slice) -> np.ndarray:
        first, last, _ = rows.indices(shape[1])
        keep = np.arange(shape[0]) == index
        return read_array(data, keep=keep, stream_slice=slice(first, last, 1)).reshape(-1)

    return Column(hdf5.unit(data), read)


def _format_1(path: str, data: Any, index: int, samples: int) -> Callable[[slice], np.ndarray]:
    """Each detector has a range of bytes, which is unpacked whole."""
    packed = data["compressed"]
    method, dtype = (hdf5.attribute(path, packed, name) for name in ("comp_type", "dtype"))
    if method not in ("none", "gzip", "flac"):
        raise PolkapixError(
            f"{path}: {data.name} is compressed by {method}: save it again with TOAST 3"
        )

    @cache
    def unpacked() -> np.ndarray:
        stored = packed[slice(*data["ranges"][index])]
        if method == "flac":
            return _from_flac(path, data, index, stored, samples)
        try:
            values = np.frombuffer(gzip.decompress(stored) if method == "gzip" else stored, dtype)
        except (EOFError, ValueError, zlib.error) as error:
            raise OSError(error) from None
        if values.size != samples:
            raise PolkapixError(f"{path}: {data.name} must hold one number a sample")
        return values

    return lambda rows: unpacked()[rows]


def _from_flac(path: str, data: Any, index: int, stored: np.ndarray, samples: int) -> np.ndarray:
    # Doubles were packed in 32 bits until flacarray took over, and since then in two channels.
    is_int64 = stored.size > 20 and bool(stored[20] & 0b1110)
    decompress = _flacarray(path, data, "decompress").array_decompress
    whole = np.zeros(1, np.int64), np.array([stored.size], np.int64)
    values = decompress(stored, samples, *whole, is_int64=is_int64).reshape(-1)
    if "gains" in data:
        values = values / data["gains"][index]
    return values + data["offsets"][index] if "offsets" in data else values


def _flacarray(path: str, data: Any, module: str) -> Any:
    try:
        return import_module(f"flacarray.{module}")
    except ImportError:
        raise PolkapixError(
            f"{path}: {data.name} is FLAC-compressed: run `pip install flacarray`"
        ) from None
