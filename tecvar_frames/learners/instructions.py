"""Two instructions that Numba does not emit by itself. Without it they work as plain Python."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Emitted = tuple[Any, Callable[..., None]]
_INT = ir.IntType(32)


def add_at(sums: NDArray[Any], start: Any, values: tuple[float, ...]) -> None:
    """Adds to neighbours in the flat doubles `sums`, all at once. Nothing checks `start`."""
    sums[start : int(start) + len(values)] += values


def prefetch(array: NDArray[Any], place: Any) -> None:
    """Starts to bring `array.flat[place]` into the cache."""


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of the first argument's element at the index in the second."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [place])


def _add_at(_: Any, sums: Any, start: Any, values: Any) -> Emitted:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), len(values))
        added = vector(ir.Undefined)
        for lane in range(len(values)):
            value = builder.extract_value(arguments[2], lane)
            added = builder.insert_element(added, value, _INT(lane))
        first = _address(context, builder, signature, arguments)
        address = builder.bitcast(first, vector.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=8), added), address, align=8)

    return types.void(sums, start, values), emit


def _prefetch(_: Any, array: Any, place: Any) -> Emitted:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        to_read, into_every_level, as_data = _INT(0), _INT(3), _INT(1)
        builder.call(hint, [address, to_read, into_every_level, as_data])

    return types.void(array, place), emit


if not config.DISABLE_JIT:
    add_at, prefetch = intrinsic(_add_at), intrinsic(_prefetch)
