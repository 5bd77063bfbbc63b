"""SIMD values for Numba, as LLVM's portable vector types.

A *line* is 64 bytes of any number type and a *stripe* is four lines. LLVM splits them over the
registers that the processor has: a line is one on AVX-512, two on AVX2 and four on NEON. Complex
numbers stay interleaved, and the operations here do complex arithmetic on them, so that one kernel
serves real and complex data.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from unfold.kernels._compile import FEATURES
from unfold.kernels._pointers import BAND, LINE, STRIPE

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """`lanes` numbers held in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.is_complex = isinstance(dtype, types.Complex)
        self.part = dtype.underlying_float if self.is_complex else dtype
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        part = manager.lookup(kind.part).get_value_type()
        super().__init__(manager, kind, ir.VectorType(part, kind.lanes * (1 + kind.is_complex)))


def spanning(size: int, dtype: Any) -> Vector:
    """The vector type of `size` bytes."""
    return Vector(dtype, 8 * size // dtype.bitwidth)


# Pieces of LLVM code that the operations share.


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def elementwise(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    return call(builder, f"llvm.{name}.{suffix}", kind, *arguments)


def shuffle(builder: Any, value: Any, order: Iterable[int], second: Any = None) -> Any:
    places = list(order)
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), places)
    return builder.shuffle_vector(value, value if second is None else second, mask)


def repeat(builder: Any, number: Any, count: int) -> Any:
    single = ir.Constant(ir.VectorType(number.type, 1), None)
    return shuffle(builder, builder.insert_element(single, number, _INDEX(0)), [0] * count)


def read(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer()), align=1)


def write(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    target = builder.bitcast(builder.gep(pointer, [index]), value.type.as_pointer())
    builder.store(value, target, align=1)


def _conjugate(builder: Any, value: Any) -> Any:
    count = value.type.count
    return shuffle(builder, value, (i + i % 2 * count for i in range(count)), builder.fneg(value))


def _factors(context: Any, builder: Any, vector: Vector, kind: Any, value: Any) -> list[Any]:
    """The real part, and any imaginary part, of a number or vector, spread over `vector`."""
    count = context.get_value_type(vector).count
    if isinstance(kind, Vector):
        if kind.is_complex:
            return [shuffle(builder, value, (i & ~1 | p for i in range(count))) for p in (0, 1)]
        return [shuffle(builder, value, (i >> vector.is_complex for i in range(count)))]
    if isinstance(kind, types.Complex):
        parts = cgutils.unpack_tuple(builder, context.cast(builder, value, kind, vector.dtype), 2)
        return [repeat(builder, part, count) for part in parts]
    return [repeat(builder, context.cast(builder, value, kind, vector.part), count)]


def _product(context: Any, builder: Any, kinds: Any, a: Any, b: Any, addend: Any = None) -> Any:
    real, *imaginary = _factors(context, builder, kinds[0], kinds[1], b)
    if addend is None:
        result = builder.fmul(a, real)
    else:
        result = elementwise(builder, "fmuladd", a, real, addend)
    if not imaginary:
        return result
    times_i = shuffle(builder, _conjugate(builder, a), (i ^ 1 for i in range(a.type.count)))
    return elementwise(builder, "fmuladd", times_i, imaginary[0], result)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any], until: int) -> list[Any]:
    """Combine halves in a fixed order until `until` numbers are left."""
    while (count := value.type.count) > until:
        halves = range(count // 2), range(count // 2, count)
        value = combine(*(shuffle(builder, value, half) for half in halves))
    return [builder.extract_element(value, _INDEX(i)) for i in range(until)]


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _bits(context: Any, builder: Any, mask: Any) -> Any:
    packed = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.zext(packed, context.get_value_type(types.int64))


# Memory.


def _loader(size: int) -> Any:
    def load(typing: Any, pointer: Any, index: Any) -> Any:
        vector = spanning(size, pointer.dtype)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return read(builder, arguments[0], arguments[1], context.get_value_type(vector))

        return vector(pointer, types.intp), emit

    return intrinsic(load)


def _counter(size: int) -> Any:
    def count(typing: Any, pointer: Any) -> Any:
        lanes = spanning(size, pointer.dtype).lanes
        return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, lanes)

    return intrinsic(count)


def _zeros(size: int) -> Any:
    def zeros(typing: Any, pointer: Any) -> Any:
        vector = spanning(size, pointer.dtype)
        return vector(pointer), lambda context, *_: context.get_constant_null(vector)

    return intrinsic(zeros)


# line(pointer, index) reads from there on. The others take a pointer only for the type it holds.
line, band, stripe = map(_loader, (LINE, BAND, STRIPE))
line_length, band_length, stripe_length = map(_counter, (LINE, BAND, STRIPE))
zero_line, zero_band = map(_zeros, (LINE, BAND))


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    if pointer.dtype != vector.dtype:
        return None
    return types.none(pointer, types.intp, vector), lambda _, builder, __, a: write(builder, *a)


@intrinsic
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Ask for the line that holds this entry, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        reading, nearest_cache, data = _INDEX(0), _INDEX(3), _INDEX(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, reading, nearest_cache, data)

    return types.none(pointer, types.intp), emit


# Arithmetic.


def _define(operations: Iterable[Any], emit: Callable[..., Any]) -> None:
    for operation in operations:
        type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, Vector) else None)
        lower_builtin(operation, Vector, types.Any)(emit)


def _lanewise(instruction: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (first, second), (a, b) = signature.args, arguments
        if not isinstance(second, Vector):  # A real number, beside a real vector.
            [b] = _factors(context, builder, first, second, b)
        return getattr(builder, instruction)(a, b)

    return emit


_define((operator.add, operator.iadd), _lanewise("fadd"))
_define((operator.sub, operator.isub), _lanewise("fsub"))
_define((operator.truediv,), _lanewise("fdiv"))
_define((operator.mul,), lambda context, builder, s, a: _product(context, builder, s.args, *a))


@intrinsic
def add_product(typing: Any, addend: Any, vector: Any, factor: Any) -> Any:
    """addend + vector·factor, fused. The factor is a number or a vector."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        return _product(context, builder, (vector, factor), a[1], a[2], a[0])

    return addend(addend, vector, factor), emit


@intrinsic
def subtract_product(typing: Any, minuend: Any, vector: Any, factor: Any) -> Any:
    """minuend − vector·factor, fused."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        return _product(context, builder, (vector, factor), builder.fneg(a[1]), a[2], a[0])

    return minuend(minuend, vector, factor), emit


@intrinsic
def conj(typing: Any, value: Any) -> Any:
    """The conjugate of a vector or a number; free if it is real."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [a] = arguments
        if isinstance(value, types.Complex):
            return builder.insert_value(a, builder.fneg(builder.extract_value(a, 1)), 1)
        return _conjugate(builder, a) if getattr(value, "is_complex", False) else a

    return value(value), emit


@intrinsic
def squared(typing: Any, value: Any) -> Any:
    """|value|², of a number or of each lane."""
    if isinstance(value, Vector):
        result = Vector(value.part, value.lanes)
    else:
        result = getattr(value, "underlying_float", value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [a] = arguments
        if result == value:
            return builder.fmul(a, a)
        if isinstance(value, Vector):
            parts = [shuffle(builder, a, range(p, a.type.count, 2)) for p in (0, 1)]
        else:
            parts = cgutils.unpack_tuple(builder, a, 2)
        return builder.fadd(*(builder.fmul(part, part) for part in parts))

    return result(value), emit


@intrinsic
def absolute_parts(typing: Any, vector: Any) -> Any:
    """The absolute value of every real and imaginary part, which cannot overflow."""
    result = Vector(vector.part, vector.lanes * (1 + vector.is_complex))
    return result(vector), lambda _, builder, __, a: elementwise(builder, "fabs", *a)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """The larger in each lane of two real vectors; b where either is NaN."""
    return a(a, b), lambda _, builder, __, arguments: _larger(builder, *arguments)


@intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane of two real vectors; b where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return a(a, b), emit


@intrinsic
def where_below(typing: Any, a: Any, b: Any, vector: Any) -> Any:
    """`vector` in the lanes where a < b, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below, kept = builder.fcmp_ordered("<", *arguments[:2]), arguments[2]
        return builder.select(below, kept, ir.Constant(kept.type, None))

    return vector(a, b, vector), emit


@intrinsic
def swap_neighbours(typing: Any, vector: Any) -> Any:
    """Lanes 1, 0, 3, 2, … of a real vector."""
    order = [lane ^ 1 for lane in range(vector.lanes)]
    return vector(vector), lambda _, builder, __, arguments: shuffle(builder, arguments[0], order)


@intrinsic
def nan_to_infinity(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [a] = arguments
        infinity = ir.Constant(a.type, [float("inf")] * a.type.count)
        return builder.select(builder.fcmp_ordered("<", a, infinity), a, infinity)

    return vector(vector), emit


@intrinsic
def zero_before(typing: Any, vector: Any, lane: Any) -> Any:
    """`vector` with zeros in the lanes before `lane`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, first = arguments
        count = a.type.count
        lanes = [i >> vector.is_complex for i in range(count)]
        places = ir.Constant(ir.VectorType(_INDEX, count), lanes)
        kept = builder.icmp_signed(">=", places, repeat(builder, first, count))
        return builder.select(kept, a, ir.Constant(a.type, None))

    return vector(vector, types.int32), emit


# From vectors to numbers.


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = _fold(builder, arguments[0], builder.fadd, 1 + vector.is_complex)
        return cgutils.make_anonymous_struct(builder, parts) if vector.is_complex else parts[0]

    return vector.dtype(vector), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], lambda a, b: _larger(builder, a, b), 1)[0]

    return vector.dtype(vector), emit


@intrinsic
def at_least(typing: Any, vector: Any, cut: Any) -> Any:
    """An integer whose bit i says whether lane i of a real vector reaches `cut`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cuts = repeat(builder, arguments[1], vector.lanes)
        return _bits(context, builder, builder.fcmp_ordered(">=", arguments[0], cuts))

    return types.int64(vector, vector.dtype), emit


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, a: builder.ctpop(*a)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest set bit; 64 if there is none."""
    return types.int64(types.int64), lambda _, builder, __, a: builder.cttz(*a, cgutils.false_bit)


_PLACES = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.uint8)


@intrinsic
def store_places(typing: Any, pointer: Any, index: Any, bits: Any, first: Any) -> Any:
    """Write `first` plus the place of each of up to 16 set bits, without a branch.

    It may write 16 integers; those past the set bits mean nothing.
    """
    emit = _places_by_compressing if "avx512f" in FEATURES else _places_by_table
    return types.none(pointer, types.intp, types.intp, types.int32), emit


def _places_by_compressing(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    target, at, bits, first = arguments
    kind = ir.VectorType(_INDEX, 16)
    places = builder.add(ir.Constant(kind, list(range(16))), repeat(builder, first, 16))
    mask = builder.bitcast(builder.trunc(bits, ir.IntType(16)), ir.VectorType(ir.IntType(1), 16))
    name = "llvm.x86.avx512.mask.compress.v16i32"
    write(builder, target, at, call(builder, name, kind, places, places, mask))


def _places_by_table(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    target, at, bits, first = arguments
    table = context.insert_const_bytes(builder.module, _PLACES.tobytes(), "places")
    for shift in (0, 8):
        byte = builder.and_(builder.lshr(bits, bits.type(shift)), bits.type(255))
        row = read(builder, table, builder.mul(byte, bits.type(8)), ir.VectorType(ir.IntType(8), 8))
        base = repeat(builder, builder.add(first, _INDEX(shift)), 8)
        write(builder, target, at, builder.add(builder.zext(row, base.type), base))
        at = builder.add(at, builder.ctpop(byte))


# Floats as integers, which order non-negative floats as their values do.


@intrinsic
def float_to_bits(typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(number.bitwidth))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(number), emit


@intrinsic
def bits_to_float(typing: Any, pointer: Any, bits: Any) -> Any:
    """The float with these bits, of the type that `pointer` holds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = builder.trunc(arguments[1], ir.IntType(pointer.dtype.bitwidth))
        return builder.bitcast(narrow, context.get_value_type(pointer.dtype))

    return pointer.dtype(pointer, types.int64), emit


@intrinsic
def power_of_two_below(typing: Any, number: Any) -> Any:
    """A positive, normal float with its mantissa cleared."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(number.bitwidth)
        exponent = integer(-1 << np.finfo(number.name).nmant)
        bits = builder.and_(builder.bitcast(arguments[0], integer), exponent)
        return builder.bitcast(bits, arguments[0].type)

    return number(number), emit


def _constant(name: str) -> Any:
    def constant(typing: Any, pointer: Any) -> Any:
        real = getattr(pointer.dtype, "underlying_float", pointer.dtype)
        value = float(getattr(np.finfo(real.name), name))
        return real(pointer), lambda context, *_: context.get_constant(real, value)

    return intrinsic(constant)


epsilon, tiny = _constant("eps"), _constant("tiny")  # Of the type that a pointer holds.
