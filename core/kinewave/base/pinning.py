"""Give a kernel a large tuple of arrays by its address.

Passed as an argument, each array would be unpacked and have its references counted, in every call. For the decoder's
hundred arrays, that costs more than a bin's arithmetic.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, cast

import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from kinewave.base.arrays import Array
from kinewave.base.compiled import bare_kernel


def _store(_: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))
        return context.get_dummy_value()

    return numba.types.none(address, value), emit


def _load(_: Any, like: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[1], context.get_value_type(like.instance_type).as_pointer()))

    return like.instance_type(like, address), emit


def _view(_: Any, content: Any, dtype: Any) -> Any:
    kind, item_bytes = numba.types.Array(dtype.dtype, 1, "C"), dtype.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given, out = (
            context.make_array(content)(context, builder, arguments[0]),
            context.make_array(kind)(context, builder),
        )
        step = context.get_constant(numba.intp, item_bytes)
        data, length = builder.bitcast(given.data, out.data.type), builder.udiv(given.nitems, step)
        return populate_array(out, data, [length], [step], step, None)._getvalue()

    return kind(content, dtype), emit


viewed = cast("Callable[[bytes, type], Array]", intrinsic(_view))
"""As `np.frombuffer`, which a `bare_kernel` cannot call. The result must not be written to."""
_stored = intrinsic(_store)
unpinned = cast("Callable[[Any, int], Any]", intrinsic(_load))
"""In a `bare_kernel` that is `bound`, return the tuple from its first two arguments."""


@bare_kernel
def _pin(address: int, value: Any) -> None:
    """Being bare, it stores arrays with no reference count, so that a callee which counts has none to corrupt."""
    _stored(address, value)


@cache
def _compiled(function: Any, kind: Any, *others: Any) -> tuple[Callable[..., Any], int]:
    """Return the machine code itself, since dispatching on types is slow too, and the tuple's size in bytes."""
    entry, context = function.compile((numba.types.TypeRef(kind), numba.int64, *others)), cpu_target.target_context
    return entry, context.get_abi_sizeof(context.get_value_type(kind))


def bound(function: Callable[..., Any], arrays: tuple[Any, ...], *examples: object) -> Callable[..., Any]:
    """Return a `bare_kernel` with its first two arguments given. The rest must be of the examples' types."""
    entry, size = _compiled(function, numba.typeof(arrays), *map(numba.typeof, examples))
    room = np.zeros(size // 8 + 1, np.int64)
    _pin(room.ctypes.data, arrays)
    # The kernel needs only the type of its first argument, so its value serves to keep the memory alive.
    # A memoryview cannot be copied or pickled, and so neither can the address.
    return partial(entry, (arrays, room.data), room.ctypes.data)
