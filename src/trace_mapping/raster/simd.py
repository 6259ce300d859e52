"""Sixteen float32 lanes as a Numba type, with ordinary operators.

LLVM maps a value to one AVX-512 register, two of AVX2 or four of NEON. Scalars broadcast by
themselves. Comparisons give a mask, for `where`, `bits`, `&`, `|` and `~`. Nothing here checks
bounds: an index is an integer or a tuple into a C-contiguous array, with missing axes at zero.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from trace_core.arrays import Array

LANES = 16

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(_I32, LANES)
_QUAD = ir.VectorType(ir.FloatType(), 4)
_FLAGS = ("contract", "arcp", "nsz", "afn")


class _Lanes(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


class _Mask(types.Type):
    pass


_lanes, _mask = _Lanes("lanes"), _Mask("mask")
_square = types.UniTuple(_lanes, LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_Mask)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
    """A zeroed array that starts on a cache line."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...]) -> Array:
    return _aligned(np.empty, shape, np.float32)


def _aligned(make: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = make(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = [int(lane) for lane in order]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@lower_cast(types.Number, _Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, source, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, _I32(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _operator(functions: list[Any], signature: Any, emit: Callable[..., Any]) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            return signature if signature.args[0] in args else None

    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        lower_builtin(function, *map(type, signature.args))(
            lambda context, builder, _, args: emit(builder, *args)
        )


def _binary(name: str, instruction: str, kind: Any, **options: Any) -> None:
    functions = [getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")]
    _operator(functions, kind(kind, kind), lambda b, *xy: getattr(b, instruction)(*xy, **options))


def _comparison(function: Any, sign: str) -> None:
    _operator([function], _mask(_lanes, _lanes), lambda b, x, y: b.fcmp_ordered(sign, x, y))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(_name, _instruction, _lanes, flags=_FLAGS)
for _name in ("and", "or"):
    _binary(_name, f"{_name}_", _mask)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _comparison(getattr(operator, _name), _sign)
_operator([operator.neg], _lanes(_lanes), lambda b, x: b.fneg(x))
_operator([operator.invert], _mask(_mask), lambda b, x: b.not_(x))
_operator([abs], _lanes(_lanes), lambda b, x: _call(b, "llvm.fabs.v16f32", _FLOATS, x))


def _function(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from kernels, with one to three arguments."""

    def decorate(emit: Callable[..., Any]) -> Any:
        typed = signature, lambda context, builder, _, args: emit(builder, *args)
        typers: list[Any] = [lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed]
        typer = typers[len(signature.args) - 1]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


@_function(_lanes(_lanes))
def full(builder: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return value


@_function(_lanes(_mask, _lanes, _lanes))
def where(builder: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return builder.select(mask, chosen, other)


@_function(_lanes(_lanes, _lanes))
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """The lesser in each lane; `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_function(_lanes(_lanes, _lanes))
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The greater in each lane; `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_function(_lanes(_lanes))
def sqrt(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.sqrt.v16f32", _FLOATS, value)


@_function(_lanes(_lanes))
def floor(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.floor.v16f32", _FLOATS, value)


@_function(_lanes(_lanes))
def power_of_two(builder: Any, exponent: Any) -> Any:
    """2 ** exponent, for whole exponents from -126 to 127."""
    biased = builder.add(builder.fptosi(exponent, _INTEGERS), _INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * LANES)), _FLOATS)


@_function(_lanes(_lanes))
def pattern(builder: Any, value: Any) -> Any:
    """Each lane's bit pattern, as a number: close to 2 ** 23 * (127 + log2(value))."""
    return builder.sitofp(builder.bitcast(value, _INTEGERS), _FLOATS)


@_function(types.uint64(_mask))
def bits(builder: Any, mask: Any) -> Any:
    """The mask as an integer, lane 0 in the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@_function(types.int64(types.uint64))
def lowest_bit(builder: Any, word: Any) -> Any:
    return builder.cttz(word, cgutils.true_bit)


@_function(types.uint64(types.uint64))
def without_lowest_bit(builder: Any, word: Any) -> Any:
    return builder.and_(word, builder.sub(word, word.type(1)))


@_function(types.int64(types.uint64))
def count_bits(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


def _reduce(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (8, 4, 2, 1):
        value = combine(value, _shuffle(builder, value, value, np.arange(LANES) ^ distance))
    return builder.extract_element(value, _I32(0))


@_function(types.float32(_lanes))
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return _reduce(builder, value, builder.fadd)


@_function(types.float32(_lanes))
def greatest(builder: Any, value: Any) -> Any:
    return _reduce(
        builder, value, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@_function(_lanes(_square))
def totals(builder: Any, square: Any) -> Any:
    """For a tuple of sixteen values, lane i holds the sum of value i's lanes."""
    rows = cgutils.unpack_tuple(builder, square)
    # Pairs of lanes first, then quads: these are the shuffles that every processor does cheaply.
    within = np.array([0, 2, 16, 18] * 4) + np.repeat([0, 4, 8, 12], 4)
    across = np.repeat([0, 8, 16, 24], 4) + np.tile([0, 1, 2, 3], 4)
    for order, step in ((within, 1), (within, 1), (across, 4), (across, 4)):
        rows = [
            builder.fadd(_shuffle(builder, a, b, order), _shuffle(builder, a, b, order + step))
            for a, b in zip(rows[::2], rows[1::2], strict=True)
        ]
    return rows[0]


@_function(_square(_square))
def transposed(builder: Any, square: Any) -> Any:
    """A tuple of sixteen values with lanes and places exchanged."""
    rows = cgutils.unpack_tuple(builder, square)
    zipped = np.arange(LANES) // 2 + np.arange(LANES) % 2 * LANES
    for _ in range(4):
        pairs = zip(rows[:8], rows[8:], strict=True)
        rows = [_shuffle(builder, a, b, zipped + half) for a, b in pairs for half in (0, 8)]
    return cgutils.pack_array(builder, rows)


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


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen consecutive float32, uint8 or uint16 elements."""

    def emit(builder: Any, address: Any) -> Any:
        if array.dtype == types.float32:
            return _read(builder, address, _I32(0), _FLOATS)
        stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), LANES)
        return builder.uitofp(_read(builder, address, _I32(0), stored), _FLOATS)

    return _access(_lanes(array, index), emit)


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write sixteen consecutive float32 elements."""
    return _access(
        types.none(array, index, _lanes), lambda b, address, x: _write(b, address, _I32(0), x)
    )


@_intrinsic
def load_quads(_: Any, array: Any, index: Any, stride: Any) -> Any:
    """Four runs of four float32 elements, `stride` elements apart."""

    def emit(builder: Any, address: Any, step: Any) -> Any:
        a, b, c, d = (
            _read(builder, address, builder.mul(step, step.type(i)), _QUAD) for i in range(4)
        )
        halves = _shuffle(builder, a, b, range(8)), _shuffle(builder, c, d, range(8))
        return _shuffle(builder, *halves, range(LANES))

    return _access(_lanes(array, index, types.intp), emit)


@_intrinsic
def store_quads(_: Any, array: Any, index: Any, stride: Any, value: Any) -> Any:
    """The inverse of `load_quads`."""

    def emit(builder: Any, address: Any, step: Any, lanes: Any) -> None:
        for i in range(4):
            quad = _shuffle(builder, lanes, lanes, range(4 * i, 4 * i + 4))
            _write(builder, address, builder.mul(step, step.type(i)), quad)

    return _access(types.none(array, index, types.intp, _lanes), emit)


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element's cache line in."""

    def emit(builder: Any, address: Any) -> None:
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    return _access(types.none(array, index), emit)


@_intrinsic
def claim(_: Any, counter: Any, index: Any) -> Any:
    """Atomically add one to an int64 element and return its old value: a thread's next job."""
    return _access(
        types.int64(counter, index),
        lambda b, address: b.atomic_rmw("add", address, ir.IntType(64)(1), "monotonic"),
    )
