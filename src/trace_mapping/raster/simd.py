"""Sixteen float32 lanes as a Numba type, with ordinary operators.

LLVM maps a value to one AVX-512 register, two of AVX2 or four of NEON. Scalars broadcast by
themselves. Comparisons give a mask, for `where`, `bits`, `&`, `|` and `~`.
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

LANES = 16

I32 = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(I32, LANES)
_FLAGS = ("contract", "arcp", "nsz", "afn")
# Shuffles of two values that take the first halves, quads, pairs or single lanes of each in turn.
_HALVES, _QUADS = np.r_[0:8, 16:24], np.r_[0:4, 16:20, 8:12, 24:28]
_PAIRS, _SINGLES = np.repeat([0, 4, 8, 12], 4) + np.tile([[0, 1, 16, 17], [0, 16, 1, 17]], 4)


class _Lanes(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


class _Mask(types.Type):
    pass


lanes, _mask = _Lanes("lanes"), _Mask("mask")
_square = types.UniTuple(lanes, LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))
register_model(_Mask)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)


def shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = [int(lane) for lane in order]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(order)), order))


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@lower_cast(types.Number, _Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, source, types.float32)
    first = builder.insert_element(FLOATS(ir.Undefined), scalar, I32(0))
    return shuffle(builder, first, first, [0] * LANES)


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
    _operator([function], _mask(lanes, lanes), lambda b, x, y: b.fcmp_ordered(sign, x, y))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(_name, _instruction, lanes, flags=_FLAGS)
for _name in ("and", "or"):
    _binary(_name, f"{_name}_", _mask)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _comparison(getattr(operator, _name), _sign)
_operator([operator.neg], lanes(lanes), lambda b, x: b.fneg(x))
_operator([operator.invert], _mask(_mask), lambda b, x: b.not_(x))
_operator([abs], lanes(lanes), lambda b, x: call(b, "llvm.fabs.v16f32", FLOATS, x))


def _function(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from kernels, with one to three arguments."""

    def decorate(emit: Callable[..., Any]) -> Any:
        typed = signature, lambda context, builder, _, args: emit(builder, *args)
        typers: list[Any] = [lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed]
        typer = typers[len(signature.args) - 1]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


@_function(lanes(lanes))
def full(builder: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return value


@_function(lanes(_mask, lanes, lanes))
def where(builder: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return builder.select(mask, chosen, other)


@_function(lanes(lanes, lanes))
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """The lesser in each lane; `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_function(lanes(lanes, lanes))
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The greater in each lane; `b` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_function(lanes(lanes))
def sqrt(builder: Any, value: Any) -> Any:
    return call(builder, "llvm.sqrt.v16f32", FLOATS, value)


@_function(lanes(lanes))
def floor(builder: Any, value: Any) -> Any:
    return call(builder, "llvm.floor.v16f32", FLOATS, value)


@_function(lanes(lanes))
def power_of_two(builder: Any, exponent: Any) -> Any:
    """2 ** exponent, for whole exponents from -126 to 127."""
    biased = builder.add(builder.fptosi(exponent, INTEGERS), INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, INTEGERS([23] * LANES)), FLOATS)


@_function(lanes(lanes))
def pattern(builder: Any, value: Any) -> Any:
    """Each lane's bit pattern, as a number: close to 2 ** 23 * (127 + log2(value))."""
    return builder.sitofp(builder.bitcast(value, INTEGERS), FLOATS)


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


@_function(types.boolean(types.boolean))
def assume(builder: Any, fact: Any) -> Any:
    """Let the compiler rely on something that is always true."""
    builder.assume(fact)
    return fact


def _alike_halves(_: Any, value: Any) -> Any:
    """A value whose two halves are equal. Where they are two registers, one then serves both."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            return args[0]
        return shuffle(builder, args[0], args[0], np.arange(LANES) % 8)

    return lanes(lanes), generate


alike_halves: Any = intrinsic(_alike_halves)


def _neighbours(across: int, down: int) -> Any:
    """Of two blocks of 4 x 4 lanes, the first's neighbours one way; the second lies beyond it."""
    row, column = np.arange(LANES) // 4 + down, np.arange(LANES) % 4 + across
    beyond = (row % 4 != row) | (column % 4 != column)
    order = row % 4 * 4 + column % 4 + LANES * beyond
    return _function(lanes(lanes, lanes))(lambda builder, a, b: shuffle(builder, a, b, order))


from_left, from_right = _neighbours(-1, 0), _neighbours(1, 0)
from_above, from_below = _neighbours(0, -1), _neighbours(0, 1)


def _reduce(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (8, 4, 2, 1):
        value = combine(value, shuffle(builder, value, value, np.arange(LANES) ^ distance))
    return builder.extract_element(value, I32(0))


@_function(types.float32(lanes))
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return _reduce(builder, value, builder.fadd)


@_function(types.float32(lanes))
def greatest(builder: Any, value: Any) -> Any:
    return _reduce(
        builder, value, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@_function(lanes(_square))
def totals(builder: Any, square: Any) -> Any:
    """For a tuple of sixteen values, lane i holds the sum of value i's lanes."""
    given = cgutils.unpack_tuple(builder, square)
    # Halves first, which is free where they are two registers. Then single lanes, pairs and quads,
    # by the shuffles that every processor does cheaply. They leave the sums in this order.
    rows = [given[i] for i in (0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14, 7, 15)]
    for order, step in ((_HALVES, 8), (_SINGLES, 2), (_PAIRS, 2), (_QUADS, 4)):
        rows = [
            builder.fadd(
                shuffle(builder, a, b, order), shuffle(builder, a, b, order + step), flags=_FLAGS
            )
            for a, b in zip(rows[::2], rows[1::2], strict=True)
        ]
    return rows[0]


@_function(_square(_square))
def transposed(builder: Any, square: Any) -> Any:
    """A tuple of sixteen values with lanes and places exchanged."""
    rows = cgutils.unpack_tuple(builder, square)
    # Single lanes, pairs, quads and halves, by the shuffles that every processor does cheaply.
    for order, step in ((_SINGLES, 2), (_PAIRS, 2), (_QUADS, 4), (_HALVES, 8)):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [shuffle(builder, a, b, order + far) for far in (0, step) for a, b in pairs]
    rows = [rows[i & 12 | (i & 1) << 1 | (i & 2) >> 1] for i in range(LANES)]
    return cgutils.pack_array(builder, rows)
