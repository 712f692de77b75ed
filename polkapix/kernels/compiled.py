"""How kernels are compiled, and a cache of them that concurrent jobs can share.

numba's own cache keeps one index per function, so two jobs that compile at once can pair one
signature or processor with the other's code. It also misses edits to the functions and constants
that a kernel takes from other modules. Here each (fingerprint, signature, processor) has a file of
its own, renamed into place.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from polkapix.atomic import atomic_path
from polkapix.installation import cache_folder
from polkapix.kernels.fingerprint import NoFingerprint, fingerprint, remember_home

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: NaN tests and the order of sums stay exact.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile a loop on first use, and keep the result on disk."""
    dispatcher = numba.njit(function, **_OPTIONS)  # type: ignore[call-overload]
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher._cache = _KernelCache(dispatcher)
    return cast(Function, dispatcher)


def inlined(function: Function, **more: bool) -> Function:
    """Compile a helper into its callers, so that their loops vectorize."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **more}
    return cast(Function, numba.njit(function, **options, **_OPTIONS))  # type: ignore[call-overload]


def borrowing(function: Function) -> Function:
    """`inlined`, without counting its references to arrays, which can cost more than its work.

    It must neither make an array nor return one.
    """
    return inlined(function, _nrt=False)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """numba's, less its annotations, which describe the definition and not the calls to it."""
    made = numba.extending.intrinsic(definition)
    remember_home(made, definition.__module__, sys._getframe(1).f_code)
    return made


class _KernelCache(NullCache):
    """A cache that cannot be read or written costs time, and nothing else."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            stored = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError, NoFingerprint):
            return None
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *stored)

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(OSError, NoFingerprint), atomic_path(self._path(sig, cres.codegen)) as file:
            file.write_bytes(dumps(cres._reduce()))

    def _path(self, sig: Any, codegen: Any) -> Path:
        identity = (
            fingerprint(self._dispatcher, sig),
            codegen.magic_tuple(),
            numba.config.BOUNDSCHECK,  # type: ignore[attr-defined]
        )
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
        function = self._dispatcher.py_func
        return cache_folder() / f"{function.__module__}.{function.__name__}-{digest}.kernel"
