"""Asking for memory before a kernel needs it, where it jumps about too much to be foreseen."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function

from polkapix.kernels.compiled import inlined, intrinsic

# Iterations of a short loop that pass while a line comes from main memory.
_AHEAD = 32


@inlined
def upcoming(values: np.ndarray, i: int) -> int:
    """The value that a loop over them will reach by the time a prefetch is answered."""
    return values[np.uintp(min(int(np.intp(i)) + _AHEAD, values.size - 1))]


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading a contiguous array's element of that flat index. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, byte), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, index), generate
