"""The MPI ranks of a job. Until it joins some there is one, which needs no MPI.

All ranks must make the same calls in the same order, and none from a kernel's thread.
"""

import os
import sys
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from polkapix.errors import PolkapixError

Value = TypeVar("Value")

# MPI copies what it reduces, and counts in 32 bits.
_NUMBERS_AT_ONCE = 1 << 22
_world: Any = None


class Part(NamedTuple):
    """This rank's part of an array or of a tuple, for a file that joins them in the ranks' order.

    An array with `in_rows` is joined along its second axis.
    """

    value: Any
    in_rows: bool = False


def join(wanted: int) -> None:
    global _world
    if wanted == 1:
        return
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise PolkapixError(
            f"cluster.ranks: MPI cannot be loaded ({str(error).splitlines()[0]}): install "
            "polkapix[mpi], and load the cluster's MPI module"
        ) from None
    if (found := MPI.COMM_WORLD.size) != wanted:
        raise PolkapixError(
            f"cluster.launcher: it started a world of {found} rank{'s' * (found > 1)}, and not one "
            f"of {wanted}, so it does not suit the MPI library that mpi4py loads. Name that "
            "library's own mpiexec, or srun with its interface, as in srun --mpi=pmi2 "
            "(srun --mpi=list shows them)"
        )
    _world = pkl5.Intracomm(MPI.COMM_WORLD)


def count() -> int:
    return _world.size if _world else 1


def index() -> int:
    return _world.rank if _world else 0


def fail(message: str) -> NoReturn:
    """The other ranks would wait for this one for ever, so it ends them too."""
    if not _world:
        sys.exit(message)
    sys.stdout.flush()
    os.write(2, f"{message}\n".encode())
    _world.Abort(1)
    os._exit(1)


def summed(values: np.ndarray) -> np.ndarray:
    """Element by element. Like `largest` and `least`, it may work in the array that it is given."""
    return _reduced(values, "SUM")


def largest(values: np.ndarray) -> np.ndarray:
    return _reduced(values, "MAX")


def least(values: np.ndarray) -> np.ndarray:
    return _reduced(values, "MIN")


def _reduced(values: np.ndarray, operation: str) -> np.ndarray:
    if not _world:
        return values
    from mpi4py import MPI

    values = np.asarray(values, order="C")
    flat = values.reshape(-1)
    for start in range(0, flat.size, _NUMBERS_AT_ONCE):
        own = flat[start : start + _NUMBERS_AT_ONCE]
        _world.Allreduce(MPI.IN_PLACE, own, getattr(MPI, operation))
    return values


def of_each(value: Value) -> list[Value]:
    return _world.allgather(value) if _world else [value]


def of_first(value: Value) -> Value:
    return _world.bcast(value) if _world else value


def wait_for_all() -> None:
    if _world:
        _world.Barrier()


def passed_on(value: Value, steps: int) -> Value:
    """Send it so many ranks up, and receive what comes from so many down."""
    if not steps:
        return value
    return _world.sendrecv(value, (index() + steps) % count(), source=(index() - steps) % count())
