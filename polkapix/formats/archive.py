"""Work files: named arrays behind a line of JSON, ready to map into memory."""

import json
import math
import mmap
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from polkapix.atomic import atomic_path
from polkapix.errors import PolkapixError

Record = TypeVar("Record")

FORMAT_VERSION = 3
_MAGIC = b"polkapix arrays\n"
_ALIGNMENT = 64
# A map holds its file open, so small files, of which there can be thousands, are read instead.
_LEAST_MAPPED_BYTES = 1 << 22


def write_archive(path: str | Path, content: Mapping[str, Any]) -> None:
    """The values are arrays, or anything that JSON holds."""
    arrays = {k: np.ascontiguousarray(v) for k, v in content.items() if isinstance(v, np.ndarray)}
    layout, offset = {}, 0
    for name, array in arrays.items():
        layout[name] = dtype_to_descr(array.dtype), array.shape, offset
        offset += array.nbytes + -array.nbytes % _ALIGNMENT
    values = {name: value for name, value in content.items() if name not in arrays}
    header = json.dumps({"version": FORMAT_VERSION, "values": values, "arrays": layout}).encode()
    with atomic_path(path) as partial, partial.open("wb") as file:
        parts: list[Any] = [
            _MAGIC + header + b"\n",
            *(a.reshape(-1).view("u1") for a in arrays.values()),
        ]
        for part in parts:
            file.write(part)
            file.write(bytes(-file.tell() % _ALIGNMENT))


def read_archive(path: str | Path) -> dict[str, Any]:
    """The arrays can be written to, which never changes the file."""
    damaged = PolkapixError(f"{path}: is damaged or not a polkapix work file: delete it, and rerun")
    with Path(path).open("rb") as file:
        try:
            header = json.loads(file.readline()) if file.read(len(_MAGIC)) == _MAGIC else None
        except ValueError:
            header = None
        if header is None:
            raise damaged
        if header["version"] > FORMAT_VERSION:
            raise PolkapixError(f"{path}: has format version {header['version']}: upgrade polkapix")
        start = file.tell() + -file.tell() % _ALIGNMENT
        if Path(path).stat().st_size < _LEAST_MAPPED_BYTES:
            data = np.fromfile(path, "u1")
        else:
            data = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), "u1")
    content = header["values"]
    for name, (descr, shape, offset) in header["arrays"].items():
        dtype = _dtype(json.dumps(descr))
        end = start + offset + math.prod(shape) * dtype.itemsize
        if end > data.size:
            raise damaged
        content[name] = data[start + offset : end].view(dtype).reshape(shape)
    return content


@cache
def _dtype(text: str) -> np.dtype:
    descr: Any = json.loads(text)
    return descr_to_dtype(descr if isinstance(descr, str) else list(map(tuple, descr)))  # type: ignore[arg-type]


def save(path: str | Path, record: Any) -> None:
    """Write a dataclass of arrays, plain values, further dataclasses and tuples of those."""
    write_archive(path, _flattened(record, ""))


def load(path: str | Path, kind: type[Record]) -> Record:
    """A field that the file lacks takes its default."""
    try:
        return _rebuilt(read_archive(path), kind, "")
    except KeyError as lacking:
        raise PolkapixError(f"{path}: lacks {lacking}: delete it, and rerun") from None


def _stored_name(field: Field) -> str:
    """A field that is renamed keeps its released name in the files."""
    return field.metadata.get("stored", field.name)


def _flattened(record: Any, prefix: str) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for field in fields(record):
        value, name = getattr(record, field.name), prefix + _stored_name(field)
        if is_dataclass(value):
            content |= _flattened(value, f"{name}.")
        elif isinstance(value, tuple) and any(map(is_dataclass, value)):
            content[name] = len(value)
            for k, item in enumerate(value):
                content |= _flattened(item, f"{name}.{k}.")
        else:
            content[name] = value.item() if isinstance(value, np.generic) else value
    return content


def _rebuilt(content: Mapping[str, Any], kind: Any, prefix: str) -> Any:
    values, hints = {}, get_type_hints(kind)
    for field in fields(kind):
        name = prefix + _stored_name(field)
        stored = name in content or any(key.startswith(f"{name}.") for key in content)
        if stored or (field.default is MISSING and field.default_factory is MISSING):
            values[field.name] = _value(content, hints[field.name], name)
    return kind(**values)


def _value(content: Mapping[str, Any], hint: Any, name: str) -> Any:
    if name in content and content[name] is None:
        return None
    if len(options := set(get_args(hint)) - {type(None)}) == 1 and type(None) in get_args(hint):
        hint = options.pop()
    if is_dataclass(hint):
        return _rebuilt(content, hint, f"{name}.")
    if get_origin(hint) is not tuple:
        return content[name]
    if is_dataclass(item := get_args(hint)[0]):
        return tuple(_rebuilt(content, item, f"{name}.{k}.") for k in range(content[name] or 0))
    return tuple(content[name])
