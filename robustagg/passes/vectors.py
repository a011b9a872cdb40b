"""Helpers that emit small pieces of LLVM vector code, from which `instructions.py` builds the kernels' inner loops.

These functions run while a kernel is being compiled. `builder` is llvmlite's `IRBuilder` and `context` is Numba's
target context. Most other arguments, and the results, are LLVM values: names for what the compiled code will compute.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

# The kinds: codes for the dtypes in which an update may be stored. `compiled.py` repeats them, and LANES.
FLOAT32 = 0
FLOAT64 = 1
BFLOAT16 = 2
FLOAT16 = 3
STORED_TYPES = (ir.FloatType(), ir.DoubleType(), ir.IntType(16), ir.HalfType())
"""The LLVM type of each kind. A bfloat16 is handled as a 16-bit integer: the upper half of a float32."""
LANES = 16
"""The number of values in a vector. LLVM splits a vector over several registers where it must."""

_INT32 = ir.IntType(32)
_BYTE_POINTER = ir.IntType(8).as_pointer()


def register_bits(context: Any) -> int:
    """Return the width of a vector register on the processor that the code is compiled for.

    Numba keys its cache by the same description of the processor, so cached code always suits the one that loads it.
    """
    _, _, features = context.codegen().magic_tuple()
    return 512 if "+avx512f" in features else 256


def can_convert_float16(context: Any) -> bool:
    """Return whether the processor has instructions that convert float16.

    Without them LLVM would call a library that is not there, which ends the process.
    """
    triple, _, features = context.codegen().magic_tuple()
    if triple.startswith(("aarch64", "arm64")):
        return True
    return {"+avx", "+f16c"} <= set(features.split(","))


@contextmanager
def for_each_vector(builder: Any, end: Any, lanes: int = LANES) -> Iterator[Any]:
    """Emit `for column in range(0, end, lanes)` around the code emitted in the `with` block, and yield `column`."""
    with cgutils.for_range_slice(builder, end.type(0), end, end.type(lanes)) as (column, _):
        yield column


def switch_on_kind(context: Any, builder: Any, kind: Any, emit_case: Callable[[int], None]) -> None:
    """Emit a switch on the run-time value `kind`. `emit_case` is called for each kind that the processor can read."""
    kinds = [FLOAT32, FLOAT64, BFLOAT16]
    if can_convert_float16(context):
        kinds.append(FLOAT16)

    after_switch = builder.append_basic_block()
    switch = builder.switch(kind, after_switch)
    for case in kinds:
        block = builder.append_basic_block()
        switch.add_case(case, block)
        builder.position_at_end(block)
        emit_case(case)
        builder.branch(after_switch)
    builder.position_at_end(after_switch)


def splat(builder: Any, scalar: Any) -> Any:
    """Return a vector that holds `scalar` in every lane."""
    zeros = ir.VectorType(scalar.type, LANES)(None)
    in_first_lane = builder.insert_element(zeros, scalar, _INT32(0))
    all_from_first_lane = ir.VectorType(_INT32, LANES)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def mask_of_first_lanes(builder: Any, count: Any) -> Any:
    """Return a mask that is true in the first `count` lanes."""
    lane_numbers = ir.VectorType(_INT32, LANES)(list(range(LANES)))
    limits = splat(builder, builder.trunc(count, _INT32))
    return builder.icmp_signed("<", lane_numbers, limits)


def convert(builder: Any, values: Any, vector_type: Any) -> Any:
    """Convert a vector of any of the STORED_TYPES to a vector of float32 or float64."""
    if values.type.element == STORED_TYPES[BFLOAT16]:
        lower_halves = builder.zext(values, ir.VectorType(_INT32, LANES))
        upper_halves = builder.shl(lower_halves, splat(builder, _INT32(16)))
        values = builder.bitcast(upper_halves, ir.VectorType(ir.FloatType(), LANES))
    if values.type == vector_type:
        return values
    if values.type.element == ir.DoubleType():
        return builder.fptrunc(values, vector_type)
    return builder.fpext(values, vector_type)


def convert_to_stored(builder: Any, values: Any, kind: int) -> Any:
    """Convert a vector of float32 or float64 to a kind. As in torch, half precision is reached by way of float32."""
    stored_type = ir.VectorType(STORED_TYPES[kind], LANES)
    if kind in (FLOAT32, FLOAT64):
        return convert(builder, values, stored_type)

    singles = convert(builder, values, ir.VectorType(ir.FloatType(), LANES))
    if kind == FLOAT16:
        return builder.fptrunc(singles, stored_type)
    return _round_to_bfloat16(builder, singles)


def _round_to_bfloat16(builder: Any, singles: Any) -> Any:
    """Round a vector of float32 to the nearest bfloat16, and a tie to the even one."""
    bits = builder.bitcast(singles, ir.VectorType(_INT32, LANES))
    sixteen = splat(builder, _INT32(16))
    one = splat(builder, _INT32(1))
    just_under_half = splat(builder, _INT32(0x7FFF))

    # Adding the last bit that is kept makes a tie carry only when that bit is odd.
    biased = builder.add(bits, just_under_half)
    last_kept_bit = builder.and_(builder.lshr(bits, sixteen), one)
    rounded = builder.add(biased, last_kept_bit)
    upper_halves = builder.lshr(rounded, sixteen)
    return builder.trunc(upper_halves, ir.VectorType(STORED_TYPES[BFLOAT16], LANES))


def sum_lanes(builder: Any, values: Any) -> Any:
    """Return the sum of a vector's lanes, by adding its two halves until one lane is left."""
    while values.type.count > 1:
        half = values.type.count // 2
        indices_type = ir.VectorType(_INT32, half)
        lower = builder.shuffle_vector(values, values, indices_type(list(range(half))))
        upper = builder.shuffle_vector(values, values, indices_type(list(range(half, 2 * half))))
        values = builder.fadd(lower, upper)
    return builder.extract_element(values, _INT32(0))


def multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """Return total + left × right, as one fused instruction where the processor has one."""
    product = builder.fmul(left, right, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


def stack_buffer(builder: Any) -> Any:
    """Return a pointer to zeroed room on the stack for one vector of any kind."""
    widest_vector = ir.VectorType(ir.DoubleType(), LANES)
    buffer = cgutils.alloca_once_value(builder, widest_vector(None))
    return builder.bitcast(buffer, _BYTE_POINTER)


def pointer_to_column(builder: Any, address: Any, column: Any, itemsize: Any) -> Any:
    """Return a pointer to the integer address + column × itemsize."""
    byte_offset = builder.mul(column, itemsize)
    return builder.inttoptr(builder.add(address, byte_offset), _BYTE_POINTER)


def load(builder: Any, pointer: Any, vector_type: Any) -> Any:
    """Load a vector from a pointer that need not be aligned."""
    return builder.load(builder.bitcast(pointer, vector_type.as_pointer()), align=1)


def store(builder: Any, pointer: Any, values: Any) -> None:
    """Store a vector at a pointer that need not be aligned."""
    builder.store(values, builder.bitcast(pointer, values.type.as_pointer()), align=1)


def prefetch(builder: Any, pointer: Any, cache_level: int) -> None:
    """Start to fetch a cache line into the level 1 or level 2 cache. An invalid address does no harm."""
    function_type = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _INT32, _INT32, _INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [_BYTE_POINTER], function_type)
    for_reading = _INT32(0)
    locality = _INT32(3 if cache_level == 1 else 2)
    of_data = _INT32(1)
    builder.call(function, [pointer, for_reading, locality, of_data])
