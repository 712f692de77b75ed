"""Eight right-hand sides in one register, so that one kernel serves one of them or eight.

In a kernel, `load(x, i)` is a number if x is (n,), and a vector if x is (n, LANES). Vectors can be
added, subtracted, and multiplied by a number on their left.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _element_type(array: Any) -> Any:
    assert array.dtype == types.float64 and array.layout == "C"
    return types.float64 if array.ndim == 1 else _lanes


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    element = context.get_value_type(_element_type(array_type))
    index = context.cast(builder, args[1], index_type, types.uintp)
    return builder.gep(builder.bitcast(data, element.as_pointer()), [index])


@intrinsic
def zero_like(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _element_type(array)(array), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _element_type(array)(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _element_type(array)), generate


def _define(operation: Any, instruction: str, left_type: Any) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda a, b: _lanes if (a, b) == (left_type, _lanes) else None

    @lower_builtin(operation, left_type, _lanes)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = args
        if left_type != _lanes:
            first = builder.insert_element(_VECTOR(None), left, ir.IntType(32)(0))
            left = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd", _lanes)
_define(operator.sub, "fsub", _lanes)
_define(operator.mul, "fmul", types.float64)
