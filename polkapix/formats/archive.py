"""Work files: named arrays behind a line of JSON, ready to map into memory."""

import json
import math
import mmap
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from polkapix.atomic import atomic_path
from polkapix.errors import PolkapixError
from polkapix.operators import ranks

Record = TypeVar("Record")

FORMAT_VERSION = 3
_MAGIC = b"polkapix arrays\n"
_ALIGNMENT = 64
# A map holds its file open, so small files, of which there can be thousands, are read instead.
_LEAST_MAPPED_BYTES = 1 << 22
# Linux would otherwise refuse to map a file that is larger than its memory.
_PRIVATE = mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", 0x4000 * (sys.platform == "linux"))


def write_archive(path: str | Path, content: Mapping[str, Any]) -> None:
    """The values are arrays, or anything that JSON holds."""
    arrays = {k: np.ascontiguousarray(v) for k, v in content.items() if isinstance(v, np.ndarray)}
    values = {name: value for name, value in content.items() if name not in arrays}
    header, places, size = _layout(values, {k: (v.dtype, v.shape) for k, v in arrays.items()})
    with atomic_path(path) as partial, partial.open("wb") as file:
        _write(file, [(0, header), *((places[name], arrays[name]) for name in arrays)])
        file.truncate(size)


def _write_together(path: str | Path, content: Mapping[str, Any]) -> None:
    """Each rank writes its own parts, and the first writes all the rest."""
    whole = {k: v for k, v in content.items() if isinstance(v, np.ndarray)}
    parts = {k: v for k, v in content.items() if isinstance(v, ranks.Part)}
    plain = {k: v for k, v in content.items() if k not in parts and k not in whole}
    if ranks.index() == 0:
        parts |= {name: ranks.Part(np.atleast_1d(array)) for name, array in whole.items()}
    kinds = {k: (own.dtype, own.shape, int(in_rows)) for k, (own, in_rows) in parts.items()}
    shapes: dict[str, tuple[np.dtype, list[int]]] = {}
    values: dict[str, Any] = {}
    before = {}
    for rank, (their_values, their_kinds) in enumerate(ranks.of_each((plain, kinds))):
        values = their_values | values
        for name, (dtype, shape, axis) in their_kinds.items():
            _, joined = shapes.setdefault(name, (dtype, [*shape[:axis], 0, *shape[axis + 1 :]]))
            if rank == ranks.index():
                before[name] = joined[axis]
            joined[axis] += shape[axis]
    header, places, size = _layout(values, shapes)
    pieces = [(0, header)] if ranks.index() == 0 else []
    for name, (own, in_rows) in parts.items():
        length = shapes[name][1][in_rows]
        for k, row in enumerate(own if in_rows else [own]):
            step = row.itemsize * math.prod(row.shape[1:])
            pieces.append((places[name] + step * (k * length + before[name]), row))
    with shared_path(path) as partial:
        if ranks.index() == 0:
            with partial.open("wb") as created:
                created.truncate(size)
        ranks.wait_for_all()
        with partial.open("r+b") as file:
            _write(file, pieces)


@contextmanager
def shared_path(path: str | Path) -> Iterator[Path]:
    """As `atomic_path`, but all ranks get one name, which is renamed when all have done."""
    if ranks.index():
        yield ranks.of_first(Path())
        ranks.wait_for_all()
    else:
        with atomic_path(path) as partial:
            yield ranks.of_first(partial)
            ranks.wait_for_all()


def _layout(
    values: Mapping[str, Any], shapes: Mapping[str, tuple[np.dtype, Any]]
) -> tuple[np.ndarray, dict[str, int], int]:
    """The header's bytes, where each array starts, and the file's size."""
    layout, offset = {}, 0
    for name, (dtype, shape) in shapes.items():
        layout[name] = dtype_to_descr(dtype), shape, offset
        offset += -(-math.prod(shape) * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT
    text = json.dumps({"version": FORMAT_VERSION, "values": values, "arrays": layout}).encode()
    header = np.frombuffer(_MAGIC + text + b"\n", "u1")
    start = header.size + -header.size % _ALIGNMENT
    return header, {name: start + own[2] for name, own in layout.items()}, start + offset


def _write(file: BinaryIO, pieces: list[tuple[int, np.ndarray]]) -> None:
    for place, array in pieces:
        file.seek(place)
        file.write(np.ascontiguousarray(array).reshape(-1).view("u1").data)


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
            data = np.frombuffer(mmap.mmap(file.fileno(), 0, _PRIVATE), "u1")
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
    """Write a dataclass of arrays, plain values, further dataclasses and tuples of those.

    All ranks call it, with records that differ only where a field is a `ranks.Part`.
    """
    (write_archive if ranks.count() == 1 else _write_together)(path, _flattened(record, ""))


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
        elif isinstance(value, ranks.Part) and isinstance(value.value, tuple):
            counts = ranks.of_each(len(value.value))
            content[name] = sum(counts) or []
            for k, item in enumerate(value.value, sum(counts[: ranks.index()])):
                for key, own in _flattened(item, f"{name}.{k}.").items():
                    content[key] = ranks.Part(own) if isinstance(own, np.ndarray) else own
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
