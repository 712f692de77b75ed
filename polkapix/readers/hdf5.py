"""What the HDF5 formats share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import h5py

from polkapix.errors import PolkapixError, listing
from polkapix.formats.fits_files import first_bytes

# Every file repeats the description of its detectors, which can run to megabytes.
_parsed = lru_cache(maxsize=4)(json.loads)


@contextmanager
def open_hdf5(path: str) -> Iterator[h5py.File]:
    first_bytes(path)
    if not h5py.is_hdf5(path):
        raise PolkapixError(f"{path}: is not an HDF5 file: check the path and timelines.format")
    try:
        # Many jobs read one file, on file systems that may not lock.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise PolkapixError(
            f"{path}: is truncated or damaged: copy or write it again ({error})"
        ) from None


def member(path: str, file: h5py.File, name: str, cure: str) -> Any:
    if name not in file:
        parent = name.rpartition("/")[0] or "/"
        present = listing(file.get(parent, file)) or "nothing"
        raise PolkapixError(f"{path}: no {name} (present: {present}): {cure}")
    return file[name]


def attribute(path: str, holder: Any, name: str) -> Any:
    if name not in holder.attrs:
        raise PolkapixError(
            f"{path}: {holder.name} has no attribute {name}: check timelines.format"
        )
    value = holder.attrs[name]
    return value.decode() if isinstance(value, bytes) else value


def json_attribute(path: str, holder: Any, name: str) -> Any:
    try:
        return _parsed(attribute(path, holder, name))
    except (json.JSONDecodeError, TypeError):
        raise PolkapixError(
            f"{path}: the attribute {name} is not JSON: save the file with a current version"
        ) from None


def unit(holder: Any) -> str:
    text = holder.attrs.get("units", "")
    return text.decode() if isinstance(text, bytes) else str(text)


def check_shape(path: str, dataset: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(dataset, h5py.Dataset):
        raise PolkapixError(f"{path}: {dataset.name} is a group: name a dataset")
    if dataset.shape != shape:
        raise PolkapixError(
            f"{path}: {dataset.name} has shape {dataset.shape}, not {shape}: write the file again"
        )
    return dataset
