"""The kernels' innermost loops, written in LLVM's vectors.

Left to Numba's vectoriser they could not prefetch, so reading and arithmetic would take turns instead of overlapping.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

FLOAT32, FLOAT64, BFLOAT16, FLOAT16 = range(4)
COPY, SUBTRACT, DOT, SQUARE = range(4)
SPAN = 1024
"""Columns per tile. Short sums bound the rounding of constant rows, and the rows stay in the cache."""
LANES = 16
PITCH = SPAN + 2 * LANES
"""From one row of a tile to the next. The spare columns take overhang, and keep rows off each other's cache sets."""
_LEAD = 1024
"""Bytes between a load and its prefetch, which carries on where the processor's own stops at a page's end."""
_STORED = (ir.FloatType(), ir.DoubleType(), ir.IntType(16), ir.HalfType())
_INT, _BYTES = ir.IntType(32), ir.IntType(8).as_pointer()


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """A plain pointer to a place in an array, which needs no checks and no reference counts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def take_turn(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


def sweep(action: int) -> Any:
    """A loop over `count` stored values x, each `size` bytes on, that acts on d = (x × a − less × b) × c.

    COPY sets out = d, SUBTRACT sets out −= factor × d, DOT gives Σ out × d, and SQUARE gives Σ d². Up to LANES places
    after `less` and `out` are touched, as if d were 0 there.
    """

    @intrinsic
    def loop(typing: Any, source: Any, place: Any, count: Any, less: Any, out: Any, factors: Any, factor: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address, kind, size = cgutils.unpack_tuple(builder, arguments[0])
            place, count, less, out, factors, factor = arguments[1:]
            vector = ir.VectorType(factor.type, LANES)
            scalars = cgutils.unpack_tuple(builder, factors)
            a, b, c, factor = (_splat(builder, each) for each in (*scalars, factor))
            plain = cgutils.true_bit
            for scalar in scalars:
                plain = builder.and_(plain, builder.fcmp_ordered("==", scalar, scalar.type(1)))
            total, spare = cgutils.alloca_once_value(builder, vector(None)), _spare(builder)
            whole = builder.and_(count, count.type(-LANES))

            def step(kind: int, pointer: Any, column: Any, scaled: bool, mask: Any = None) -> None:
                x = _widen(builder, _load(builder, pointer, ir.VectorType(_STORED[kind], LANES)), vector)
                base, target = (builder.gep(each, [builder.add(place, column)]) for each in (less, out))
                d = _load(builder, base, vector)
                d = (
                    builder.fmul(builder.fsub(builder.fmul(x, a), builder.fmul(d, b)), c)
                    if scaled
                    else builder.fsub(x, d)
                )
                d = d if mask is None else builder.select(mask, d, vector(None))
                if action == COPY:
                    _store(builder, target, d)
                elif action == SUBTRACT:
                    _store(
                        builder, target, _multiply_add(builder, builder.fneg(factor), d, _load(builder, target, vector))
                    )
                else:
                    other = d if action == SQUARE else _load(builder, target, vector)
                    builder.store(_multiply_add(builder, other, d, builder.load(total)), total)

            def for_kind(kind: int) -> None:
                with builder.if_else(plain) as branches:
                    for branch, scaled in zip(branches, (False, True), strict=True):
                        with (
                            branch,
                            cgutils.for_range_slice(builder, count.type(0), whole, count.type(LANES)) as (column, _),
                        ):
                            for line in range(1 + (kind == FLOAT64)):
                                _prefetch(
                                    builder,
                                    _offset(
                                        builder, builder.add(address, address.type(_LEAD + 64 * line)), column, size
                                    ),
                                )
                            step(kind, _offset(builder, address, column, size), column, scaled)
                with builder.if_then(
                    cgutils.is_true(builder, builder.and_(builder.or_(place, count), count.type(LANES - 1)))
                ):
                    rest = builder.sub(count, whole)
                    cgutils.raw_memcpy(
                        builder, spare, _offset(builder, address, whole, size), builder.mul(rest, size), 1
                    )
                    lanes = ir.VectorType(_INT, LANES)(list(range(LANES)))
                    step(
                        kind,
                        spare,
                        whole,
                        True,
                        builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(rest, _INT))),
                    )

            _by_kind(builder, kind, for_kind)
            return _sum_lanes(builder, builder.load(total))

        return out.dtype(source, types.intp, types.intp, less, out, factors, out.dtype), generate

    return loop


@intrinsic
def write(typing: Any, target: Any, place: Any, count: Any, base: Any, negated: Any) -> Any:
    """Store base − negated. Unlike adding the sum, that leaves a −0.0 as it is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, kind, size = cgutils.unpack_tuple(builder, arguments[0])
        place, count, spare = arguments[1], arguments[2], _spare(builder)
        whole = builder.and_(count, count.type(-LANES))

        def values(kind: int, column: Any) -> Any:
            vector = ir.VectorType(context.get_data_type(base.dtype), LANES)
            pair = (_load(builder, builder.gep(each, [builder.add(place, column)]), vector) for each in arguments[3:])
            return _narrow(builder, builder.fsub(*pair), kind)

        def for_kind(kind: int) -> None:
            with cgutils.for_range_slice(builder, count.type(0), whole, count.type(LANES)) as (column, _):
                _store(builder, _offset(builder, address, column, size), values(kind, column))
            _store(builder, spare, values(kind, whole))
            cgutils.raw_memcpy(
                builder, _offset(builder, address, whole, size), spare, builder.mul(builder.sub(count, whole), size), 1
            )

        _by_kind(builder, kind, for_kind)

    return types.void(target, types.intp, types.intp, base, negated), generate


def multiply(pairs: Sequence[tuple[int, int]]) -> Any:
    """A loop that adds the products of these pairs of a tile's rows, counted from `left` and `right`, to `totals`.

    Up to twelve sums and their operands fit 16 vector registers. The rows hold zeros up to a multiple of LANES.
    Meanwhile a row of stored values, each `size` bytes on, is prefetched from `ahead`.
    """

    @intrinsic
    def loop(typing: Any, left: Any, right: Any, width: Any, ahead: Any, size: Any, totals: Any, side: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            *starts, width, ahead, size, totals, side = arguments
            vector, index = ir.VectorType(context.get_data_type(left.dtype), 256 // left.dtype.bitwidth), width.type
            sums = {pair: cgutils.alloca_once_value(builder, vector(None)) for pair in pairs}
            with cgutils.for_range_slice(builder, index(0), width, index(vector.count)) as (column, _):
                _prefetch(builder, _offset(builder, ahead, column, size))
                for pair, total in sums.items():
                    places = (
                        builder.gep(start, [builder.add(column, index(row * PITCH))])
                        for start, row in zip(starts, pair, strict=True)
                    )
                    a, b = (_load(builder, place, vector) for place in places)
                    builder.store(_multiply_add(builder, a, b, builder.load(total)), total)
            for (row, other), total in sums.items():
                place = builder.gep(totals, [builder.add(builder.mul(side, index(row)), index(other))])
                found = context.cast(builder, _sum_lanes(builder, builder.load(total)), left.dtype, types.float64)
                builder.store(builder.fadd(builder.load(place), found), place)

        return types.void(left, right, types.intp, types.intp, types.intp, totals, types.intp), generate

    return loop


def _by_kind(builder: Any, kind: Any, emit: Callable[[int], None]) -> None:
    after = builder.append_basic_block()
    switch = builder.switch(kind, after)
    for each in range(len(_STORED)):
        switch.add_case(each, block := builder.append_basic_block())
        builder.position_at_end(block)
        emit(each)
        builder.branch(after)
    builder.position_at_end(after)


def _widen(builder: Any, values: Any, vector: Any) -> Any:
    """To the vector type of the arithmetic. 16-bit integers are the upper half of a float32: a bfloat16."""
    if values.type.element == _STORED[BFLOAT16]:
        bits = builder.shl(builder.zext(values, ir.VectorType(_INT, LANES)), _splat(builder, _INT(16)))
        values = builder.bitcast(bits, ir.VectorType(ir.FloatType(), LANES))
    if values.type == vector:
        return values
    return (builder.fptrunc if values.type.element == ir.DoubleType() else builder.fpext)(values, vector)


def _narrow(builder: Any, values: Any, kind: int) -> Any:
    values = _widen(builder, values, ir.VectorType(_STORED[FLOAT64 if kind == FLOAT64 else FLOAT32], LANES))
    if kind == BFLOAT16:
        # Round to the nearest, and a tie to the even one.
        bits = builder.bitcast(values, ir.VectorType(_INT, LANES))
        sixteen, one, half = (_splat(builder, _INT(each)) for each in (16, 1, 0x7FFF))
        bits = builder.add(builder.add(bits, half), builder.and_(builder.lshr(bits, sixteen), one))
        return builder.trunc(builder.lshr(bits, sixteen), ir.VectorType(_STORED[kind], LANES))
    return builder.fptrunc(values, ir.VectorType(_STORED[kind], LANES)) if kind == FLOAT16 else values


def _sum_lanes(builder: Any, values: Any) -> Any:
    while half := values.type.count // 2:
        masks = (ir.VectorType(_INT, half)(list(range(start, start + half))) for start in (0, half))
        values = builder.fadd(*(builder.shuffle_vector(values, values, mask) for mask in masks))
    return builder.extract_element(values, _INT(0))


def _multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    return builder.fadd(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))


def _spare(builder: Any) -> Any:
    """Room for the values that do not fill a vector."""
    return builder.bitcast(cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), LANES)(None)), _BYTES)


def _offset(builder: Any, address: Any, column: Any, size: Any) -> Any:
    return builder.inttoptr(builder.add(address, builder.mul(column, size)), _BYTES)


def _load(builder: Any, pointer: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)


def _store(builder: Any, pointer: Any, values: Any) -> None:
    builder.store(values, builder.bitcast(pointer, values.type.as_pointer()), align=1)


def _prefetch(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, _INT, _INT, _INT])
    builder.call(
        builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind), [pointer, _INT(0), _INT(2), _INT(1)]
    )
