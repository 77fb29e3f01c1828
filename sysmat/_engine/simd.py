"""Vector and pointer intrinsics, so that kernels read as ordinary loops.

The vectors are LLVM's own, which it lowers to whatever the CPU has. Their number of lanes is
fixed at compile time by the length of a tuple, `width`.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # whose own annotations do not fit how they are called
_INT32 = ir.IntType(32)

Width = tuple[int, ...]  # as many items as a vector has lanes


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(math.prod(shape) + 16, dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + math.prod(shape)].reshape(shape)


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vectors = builder.bitcast(data, context.get_value_type(vector).as_pointer())
    return builder.gep(vectors, [arguments[1]])


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Vector number `index` of a contiguous array."""
    vector = _Vector(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, vector), align=4)

    return vector(array, types.uint64, width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.uint64, vector), generate


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(arguments[0].type, None)

    return vector(vector), generate


@intrinsic
def add(_: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return first(first, second), generate


@intrinsic
def multiply_add(_: Any, scalar: Any, vector: Any, total: Any) -> Any:
    """scalar · vector + total, fused where the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, lanes, total = arguments
        first = builder.insert_element(ir.Constant(lanes.type, None), value, _INT32(0))
        everywhere = ir.Constant(ir.VectorType(_INT32, vector.lanes), None)
        spread = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(spread, lanes, flags=["contract"])
        return builder.fadd(product, total, flags=["contract"])

    return vector(vector.dtype, vector, total), generate


@intrinsic
def pointer(_: Any, address: Any, dtype: Any) -> Any:
    """An address as an array of a NumPy type. The caller keeps the memory alive."""
    result = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, dtype), generate


@intrinsic
def prefetch(_: Any, values: Any, index: Any) -> Any:
    """Ask for `values[index]` ahead of its use. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, to L2, data

    return types.void(values, types.int64), generate


@intrinsic
def copy(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """`target[to : to + count] = source[start : start + count]`, between arrays of one type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to_address, from_address = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [index])
            for kind, array, index in ((target, *arguments[:2]), (source, *arguments[2:4]))
        )
        cgutils.raw_memcpy(
            builder, to_address, from_address, arguments[4], source.dtype.bitwidth // 8
        )

    return types.void(target, types.int64, source, types.int64, types.int64), generate
