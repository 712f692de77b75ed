"""A digest of all that numba freezes into a kernel: its code, and the globals that it reaches.

It is taken from the objects in memory and not from files, so it holds no comment or line number,
and a file that is edited while a job runs cannot give old code a new name.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import llvmlite
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

# What comes from these is known by its name, since their versions are in every digest.
_VERSIONS = {library.__name__: library.__version__ for library in (llvmlite, numba, np)}
_PLAIN = (type(None), type(...), int, float, complex, str, bytes, slice, range, np.dtype, np.ufunc)
# Each function and class as the first digest in this process found it.
_first_seen: dict[Any, str | None] = {}
_homes: dict[Any, "_Module"] = {}


class NoFingerprint(Exception):
    """A digest would not tell what the compiled code does."""


def fingerprint(kernel: Dispatcher, signature: Any) -> str:
    walk = _Walk()
    parts = [sys.version, _VERSIONS, walk.describe(kernel), walk.describe(signature)]
    # The list grows while it is read.
    for definition in walk.reached:
        described = repr(walk.define(definition))
        if _first_seen.setdefault(definition, described) != described:
            # A helper that is already compiled keeps the old value, and a new one would not.
            _first_seen[definition] = None
            raise NoFingerprint(f"a global of {definition} has changed since it was first used")
        parts.append(described)
    return hashlib.sha256(repr([parts, walk.references]).encode()).hexdigest()


class _Module(NamedTuple):
    """The body of a module that extends numba."""

    name: str
    code: CodeType


class _Walk:
    """Describes values as plain data. Functions and classes are named, and queued in `reached`."""

    def __init__(self) -> None:
        self.reached: list[Any] = []
        self.references: list[int] = []

    def describe(self, value: Any, attributes: tuple[str, ...] = ()) -> Any:
        """Of a module, only the `attributes` count."""
        match value:
            case Dispatcher():
                options = self.describe([value.targetoptions, value.locals])
                return self._reach(value.py_func), options
            case _Intrinsic() if value in _homes:
                return self._reach(value._defn), self._reach(_homes[value])
            case Enum():
                return self.describe(type(value)), value.name
            case np.ndarray() | np.generic() if not value.dtype.hasobject:
                return repr(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
            case _ if isinstance(value, _PLAIN):
                return repr(value)
            case ir.Type():
                return str(value)
            case numba.types.Type():
                # The name of a named tuple's type leaves out its fields.
                members = getattr(value, "types", ())
                classes = type(value), getattr(value, "instance_class", None)
                return str(value), self.describe([*classes, *members])
            case tuple() | list():
                return self.describe(type(value)), [self.describe(item) for item in value]
            case set() | frozenset():
                return sorted(repr(self.describe(item)) for item in value)
            case dict():
                return [self.describe(item) for item in value.items()]
            case _ if value is numba.extending.register_model:
                return "register_model"
            case ModuleType() if _is_versioned(value.__name__):
                return value.__name__
            case ModuleType():
                return [
                    (name, self.describe(vars(value)[name], attributes[:k] + attributes[k + 1 :]))
                    for k, name in enumerate(attributes)
                    if name in vars(value)
                ]
            case _ if callable(value) and _is_versioned(getattr(value, "__module__", None) or ""):
                if name := getattr(value, "__qualname__", None):
                    return value.__module__, name
            case FunctionType() if value.__module__ == "polkapix.kernels.compiled":
                # A decorator, whose options are read from what it makes.
                return value.__name__
            case FunctionType() | type():
                return self._reach(value)
        raise NoFingerprint(f"a kernel reaches a {type(value)}")

    def define(self, definition: Any) -> Any:
        if isinstance(definition, _Module):
            return self._code(definition.code, vars(sys.modules[definition.name]))
        if isinstance(definition, type):
            return self._class(definition)
        code, enclosed = definition.__code__, definition.__closure__ or ()
        attributes = _read(code).attributes
        return (
            self._code(code, definition.__globals__),
            self.describe([definition.__defaults__, definition.__kwdefaults__]),
            [self.describe(cell.cell_contents, attributes) for cell in enclosed],
        )

    def _class(self, kind: type) -> Any:
        if issubclass(kind, Enum):
            return self.describe({member.name: member.value for member in kind})
        if issubclass(kind, tuple):
            # numba knows a named tuple's fields, and none of its methods.
            return self.describe([getattr(kind, n, None) for n in ("_fields", "_field_defaults")])
        own = {n: v for n, v in vars(kind).items() if n[0] != "_" or isinstance(v, FunctionType)}
        return self.describe([kind.__bases__, own])

    def _code(self, code: CodeType, scope: dict[str, Any]) -> Any:
        digest, names, attributes = _read(code)
        return digest, [(n, self.describe(scope[n], attributes)) for n in names if n in scope]

    def _reach(self, definition: Any) -> str:
        if definition not in self.reached:
            self.reached.append(definition)
        self.references.append(self.reached.index(definition))
        if isinstance(definition, _Module):
            return definition.name
        return f"{definition.__module__}.{definition.__qualname__}"


def remember_home(intrinsic: Any, module: str, body: CodeType) -> None:
    """Make the whole of an intrinsic's module count as part of it.

    The types, data models and operators that go with it are registered, and no kernel names them.
    """
    _homes[intrinsic] = _Module(module, body)


def _is_versioned(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _VERSIONS or package in sys.stdlib_module_names


class _Code(NamedTuple):
    digest: str
    global_names: tuple[str, ...]
    attributes: tuple[str, ...]


@cache
def _read(code: CodeType) -> _Code:
    """With the functions and comprehensions inside it."""
    steps, names, attributes = [], set(), set()
    for each in _with_inner(code):
        arguments = each.co_argcount, each.co_kwonlyargcount, each.co_flags, each.co_varnames
        steps.append(repr([arguments, each.co_exceptiontable]))
        # Instructions give each constant by its value, and none of them loads the docstring.
        for step in dis.get_instructions(each):
            operand = step.argval
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.add(operand)
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.add(operand)
            elif isinstance(operand, CodeType):
                operand = operand.co_name
            elif isinstance(operand, frozenset):
                operand = sorted(map(repr, operand))
            elif step.opname == "KW_NAMES":
                operand = each.co_consts[step.arg or 0]
            elif step.opname == "STORE_NAME" and operand == "__firstlineno__":
                # From Python 3.13, the instruction before loads a class's line number.
                steps.pop()
            steps.append(f"{step.opname} {step.opcode in dis.hasconst or step.arg} {operand!r}")
    digest = hashlib.sha256("\n".join(steps).encode()).hexdigest()
    return _Code(digest, tuple(sorted(names)), tuple(sorted(attributes)))


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)
