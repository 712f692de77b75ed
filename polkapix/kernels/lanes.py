"""Short vectors in registers, for the loops that the compiler cannot vectorize by itself.

In a kernel, `load(x, i)` is a number if x is (n,), and a vector of LANES numbers if x is
(n, LANES): so one kernel serves one right-hand side or eight. An array may have single precision,
and its numbers have double precision in registers. A quad is a vector of four.
Vectors can be added, subtracted, multiplied, and scaled by a number on their left.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from polkapix.kernels.compiled import intrinsic

LANES = 8
QUAD = 4
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.stored = ir.VectorType(ir.DoubleType(), width)
        super().__init__(f"Vector{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Vector) -> None:
        super().__init__(manager, numba_type, numba_type.stored)


_lanes, _quad = _Vector(LANES), _Vector(QUAD)


def _row_type(array: Any) -> Any:
    """Arrays of quads are (n, 1, QUAD), since numba's types do not hold a shape."""
    assert array.dtype in (types.float32, types.float64) and array.layout == "C"
    return (types.float64, _lanes, _quad)[array.ndim - 1]


def _address(context: Any, builder: Any, signature: Any, args: Any, row: Any) -> Any:
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    index = context.cast(builder, args[1], index_type, types.uintp)
    return builder.gep(builder.bitcast(data, row.as_pointer()), [index])


def _in_memory(context: Any, array: Any, row: Any) -> Any:
    number = context.get_value_type(array.dtype)
    return ir.VectorType(number, row.stored.count) if isinstance(row, _Vector) else number


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(picks))(picks))


@intrinsic
def zero_like(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _row_type(array)(array), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _row_type(array)
        place = _address(context, builder, signature, args, _in_memory(context, array, row))
        return builder.fpext(builder.load(place, align=4), context.get_value_type(row))

    return _row_type(array)(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = _in_memory(context, array, _row_type(array))
        place = _address(context, builder, signature, args, stored)
        builder.store(builder.fptrunc(args[2], stored), place, align=4)
        return context.get_dummy_value()

    return types.none(array, index, _row_type(array)), generate


@intrinsic
def response(_: Any, geometry: Any, index: Any) -> Any:
    """The first three of an entry's four single-precision words, and 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.FloatType(), QUAD)
        entry = builder.load(_address(context, builder, signature, args, words), align=4)
        return builder.fpext(_shuffled(builder, entry, words(None), [0, 1, 2, 4]), _quad.stored)

    return _quad(geometry, index), generate


@intrinsic
def quad(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _quad.stored(None)
        for k, value in enumerate(args):
            vector = builder.insert_element(vector, value, _INDEX(k))
        return vector

    return _quad(*[types.float64] * QUAD), generate


@intrinsic
def four(_: Any, array: Any, index: Any) -> Any:
    """Four successive numbers of a contiguous array, in single or double precision, as a quad."""
    assert array.dtype in (types.float32, types.float64) and array.layout == "C"

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = context.get_value_type(array.dtype)
        first = _address(context, builder, signature, args, number)
        stored = ir.VectorType(number, QUAD).as_pointer()
        values = builder.load(builder.bitcast(first, stored), align=4)
        return builder.fpext(values, _quad.stored)

    return _quad(array, index), generate


@intrinsic
def store_four(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The converse of `four`, in double precision."""
    assert array.dtype == types.float64 and array.layout == "C"

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args, ir.DoubleType())
        builder.store(args[2], builder.bitcast(first, _quad.stored.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _quad), generate


@intrinsic
def transposed(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The columns of the matrix that has these quads for its rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = [
            [_shuffled(builder, args[k], args[k + 1], picks) for k in (0, 2)]
            for picks in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        halves = [0, 1, 4, 5], [2, 3, 6, 7]
        columns = [_shuffled(builder, a, b, picks) for picks in halves for a, b in pairs]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_quad, QUAD)(*[_quad] * QUAD), generate


@intrinsic
def added(_: Any, vector: Any) -> Any:
    """The sum of a quad's numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = builder.fadd(args[0], _shuffled(builder, args[0], args[0], [2, 3, 0, 1]))
        return builder.fadd(*(builder.extract_element(pairs, _INDEX(k)) for k in range(2)))

    return types.float64(_quad), generate


@intrinsic
def parts(_: Any, vector: Any) -> Any:
    """The first three numbers of a quad."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_element(args[0], _INDEX(k)) for k in range(3)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, 3)(_quad), generate


def _define(operation: Any, instruction: str, left_type: Any) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda a, b: b if isinstance(b, _Vector) and a in (b, left_type) else None

    @lower_builtin(operation, left_type or _Vector, _Vector)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = args
        if left_type:
            first = builder.insert_element(right.type(None), left, _INDEX(0))
            left = _shuffled(builder, first, first, [0] * right.type.count)
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd", None)
_define(operator.sub, "fsub", None)
_define(operator.mul, "fmul", None)
_define(operator.mul, "fmul", types.float64)
