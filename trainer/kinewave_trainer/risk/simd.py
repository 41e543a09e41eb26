"""A number type for kernels that holds 16 float64 values, with + − × ÷ as SIMD on any processor.

The risk kernel's loops are three or four terms long. Left to vectorise them, the compiler spends more on
checks and on memory than on arithmetic; with this type, sums stay in registers.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol, Self, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kinewave.base.arrays import Floats

WIDTH = 16
_LINE_BYTES = 64
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(Protocol):
    """What the type checker needs to know of it."""

    def __add__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...
    def __truediv__(self, other: Self) -> Self: ...


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def lane_array(*shape: int) -> Floats:
    """Return zeros of shape (*shape, 16), placed so that no load straddles two cache lines."""
    size = WIDTH * math.prod(shape)
    memory = np.zeros(size + _LINE_BYTES // 8)
    skip = -memory.__array_interface__["data"][0] % _LINE_BYTES // 8
    return memory[skip : skip + size].reshape(*shape, WIDTH)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    array = context.make_array(array_type)(context, builder, arguments[0])
    vector = ir.VectorType(context.get_value_type(array_type.dtype), WIDTH)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), vector.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_address(context, builder, signature, arguments), align=array.dtype.bitwidth // 8)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    return _LANES(array, index), emit


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, address = (
            ir.IntType(32),
            builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, 8 * WIDTH, _LINE_BYTES):
            builder.call(hint, [builder.gep(address, [number(line)]), number(0), number(2), number(1)])
        return context.get_dummy_value()

    return types.none(array, index), emit


def _each(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _LANES(types.float64), emit


load = cast("Callable[[Floats, tuple[Any, ...]], Lanes]", intrinsic(_load))
"""Read the 16 values from an index on, in a C-contiguous array. Indices left off are 0. Nothing is checked."""
store = cast("Callable[[Floats, tuple[Any, ...], Lanes], None]", intrinsic(_store))
prefetch = cast("Callable[[Floats, tuple[Any, ...]], None]", intrinsic(_prefetch))
"""Start to fetch what a later `load` will read. An index beyond the array does no harm."""
each = cast("Callable[[float], Lanes]", intrinsic(_each))
"""Put one number in every lane."""


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    def typed(_: Any, left: Any, right: Any) -> Any:
        return _LANES(left, right), lambda *call: getattr(call[1], instruction)(*call[3], flags=("contract",))

    apply = intrinsic(typed)
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _instruction)
