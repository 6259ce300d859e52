"""Moving lanes to and from arrays.

Nothing here checks bounds. An index is an integer or a tuple into a C-contiguous array, with
missing axes at zero.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from trace_core.arrays import Array
from trace_mapping.raster.simd import FLOATS, I32, INTEGERS, LANES, call, lanes, shuffle

_BYTES, _PLACES = ir.VectorType(ir.IntType(8), 64), ir.VectorType(ir.IntType(16), 8)
#: For each byte, the places of its set bits, and then those of the others.
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable")


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
    """A zeroed array that starts on a cache line."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...]) -> Array:
    return _aligned(np.empty, shape, np.float32)


def _aligned(make: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _intrinsic(typer: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`, whose callers do not pass the first argument."""
    return intrinsic(typer)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of `args[0][args[1]]`."""
    kind, index_kind = signature.args[:2]
    if kind.layout != "C":
        raise TypeError("vector loads and stores need C-contiguous arrays")
    array = context.make_array(kind)(context, builder, args[0])
    if isinstance(index_kind, types.BaseTuple):
        kinds: Any = index_kind
        parts = list(zip(cgutils.unpack_tuple(builder, args[1]), kinds, strict=True))
    else:
        parts = [(args[1], index_kind)]
    index = [context.cast(builder, value, part, types.intp) for value, part in parts]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _read(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    pointer = builder.bitcast(builder.gep(address, [offset]), kind.as_pointer())
    return builder.load(pointer, align=1)


def _write(builder: Any, address: Any, offset: Any, value: Any) -> None:
    pointer = builder.bitcast(builder.gep(address, [offset]), value.type.as_pointer())
    builder.store(value, pointer, align=1)


def _access(signature: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, typed: Any, args: Any) -> Any:
        result = emit(builder, _address(context, builder, typed, args), *args[2:])
        return context.get_dummy_value() if typed.return_type == types.none else result

    return signature, generate


def _as_floats(builder: Any, stored: Any) -> Any:
    return stored if stored.type == FLOATS else builder.uitofp(stored, FLOATS)


def _vector_of(array: Any, count: int) -> Any:
    is_float = array.dtype == types.float32
    return ir.VectorType(ir.FloatType() if is_float else ir.IntType(array.dtype.bitwidth), count)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen consecutive float32, uint8 or uint16 elements."""

    def emit(builder: Any, address: Any) -> Any:
        return _as_floats(builder, _read(builder, address, I32(0), _vector_of(array, LANES)))

    return _access(lanes(array, index), emit)


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write sixteen consecutive float32 elements."""

    def emit(builder: Any, address: Any, whole: Any) -> None:
        # Without the fence, `where(mask, new, old)` becomes a masked store, which is slow on AMD.
        fenced = call(builder, "llvm.arithmetic.fence.v16f32", FLOATS, whole)
        _write(builder, address, I32(0), fenced)

    return _access(types.none(array, index, lanes), emit)


@_intrinsic
def store_bit_ranges(_: Any, array: Any, index: Any, first: Any, beyond: Any) -> Any:
    """Write sixteen uint8 elements with the bits from `first` up to `beyond` set, if there are any.

    Both lie from 0 to 8, and are rounded down.
    """

    def emit(builder: Any, address: Any, *ends: Any) -> None:
        every = INTEGERS([255] * LANES)
        start, stop = (builder.shl(every, builder.fptosi(end, INTEGERS)) for end in ends)
        wide = builder.and_(start, builder.not_(stop))
        _write(builder, address, I32(0), builder.trunc(wide, _vector_of(array, LANES)))

    return _access(types.none(array, index, lanes, lanes), emit)


def _repeated(builder: Any, scalar: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), scalar, I32(0))
    return shuffle(builder, first, first, [0] * kind.count)


@_intrinsic
def load_bits(_: Any, array: Any, index: Any, mask: Any) -> Any:
    """A bit for each of 64 consecutive uint8 elements: whether it has a bit of `mask`."""

    def emit(builder: Any, address: Any, wanted: Any) -> Any:
        kept = builder.and_(
            _read(builder, address, I32(0), _BYTES), _repeated(builder, wanted, _BYTES)
        )
        return builder.bitcast(builder.icmp_unsigned("!=", kept, _BYTES(None)), ir.IntType(64))

    return _access(types.uint64(array, index, types.uint8), emit)


@_intrinsic
def store_set_bits(_: Any, array: Any, index: Any, word: Any, first: Any) -> Any:
    """Write as uint16 `first` plus the place of each bit set in a 64-bit `word`.

    Returns their number. Up to eight more elements are overwritten.
    """

    def emit(builder: Any, address: Any, bits: Any, base: Any) -> Any:
        table = builder.module.globals.get("set_bits")
        if not table:
            rows = ir.ArrayType(_PLACES, 256)([_PLACES(each) for each in _SET_BITS.tolist()])
            table = cgutils.global_constant(builder, "set_bits", rows)
        count, base = bits.type(0), _repeated(builder, base, _PLACES)
        for shift in range(0, 64, 8):
            byte = builder.and_(builder.lshr(bits, bits.type(shift)), bits.type(255))
            places = builder.load(builder.gep(table, [I32(0), byte]))
            _write(builder, address, count, builder.add(places, base))
            count, base = (
                builder.add(count, builder.ctpop(byte)),
                builder.add(base, _PLACES([8] * 8)),
            )
        return count

    return _access(types.int64(array, index, types.uint64, types.uint16), emit)


@_intrinsic
def load_quads(_: Any, array: Any, index: Any, stride: Any) -> Any:
    """Four runs of four elements, `stride` elements apart."""

    def emit(builder: Any, address: Any, step: Any) -> Any:
        a, b, c, d = (
            _read(builder, address, builder.mul(step, step.type(i)), _vector_of(array, 4))
            for i in range(4)
        )
        halves = shuffle(builder, a, b, range(8)), shuffle(builder, c, d, range(8))
        return _as_floats(builder, shuffle(builder, *halves, range(LANES)))

    return _access(lanes(array, index, types.intp), emit)


@_intrinsic
def store_quads(_: Any, array: Any, index: Any, stride: Any, value: Any) -> Any:
    """The inverse of `load_quads`."""

    def emit(builder: Any, address: Any, step: Any, whole: Any) -> None:
        for i in range(4):
            quad = shuffle(builder, whole, whole, range(4 * i, 4 * i + 4))
            _write(builder, address, builder.mul(step, step.type(i)), quad)

    return _access(types.none(array, index, types.intp, lanes), emit)


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Prefetch an element's cache line."""

    def emit(builder: Any, address: Any) -> None:
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    return _access(types.none(array, index), emit)


@_intrinsic
def claim(_: Any, counter: Any, index: Any, amount: Any) -> Any:
    """Atomically add to an int64 element and return its old value."""
    return _access(
        types.int64(counter, index, types.int64),
        lambda b, address, more: b.atomic_rmw("add", address, more, "monotonic"),
    )
