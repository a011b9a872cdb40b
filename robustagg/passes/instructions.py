"""The kernels' innermost loops, written as explicit LLVM vector code. `kernels.py` explains the design.

Numba's own vectoriser does not prefetch, so in its loops reading and arithmetic would take turns and not overlap.

Each loop is a Numba *intrinsic*, which has two levels. The outer function runs when a kernel is typed: it is given the
arguments' types, and returns a signature and `generate`. That runs when the kernel is compiled: it is given the
arguments as LLVM values, and emits the instructions. A kernel calls the intrinsic without its first parameter.

A *location* is a tuple of three integers: an address, the kind (dtype) of the values there, and the bytes per value.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from robustagg.passes.vectors import (
    FLOAT64,
    LANES,
    STORED_TYPES,
    convert,
    convert_to_stored,
    for_each_vector,
    load,
    mask_of_first_lanes,
    multiply_add,
    pointer_to_column,
    prefetch,
    register_bits,
    splat,
    stack_buffer,
    store,
    sum_lanes,
    switch_on_kind,
)

# The actions that `make_sweep` can take on a row's difference d from the centre.
COPY = 0
"""Set operand = d."""
SUBTRACT = 1
"""Set operand −= coefficient × d."""
DOT = 2
"""Return Σ operand × d."""
SQUARE = 3
"""Return Σ d²."""

SPAN = 1024
"""Columns per tile. Sums this short bound the rounding error on constant rows, and the tile stays in the cache."""
PITCH = SPAN + 2 * LANES
"""The number of values from the start of one row of a tile to the start of the next.

The spare columns take the overhang of a row's last vector, and keep the rows from competing for the same cache sets.
"""
_PREFETCH_BYTES = 2048
"""How far ahead of a load to prefetch. This carries on where the processor's own prefetcher stops, at a page's end."""
_CACHE_LINE_BYTES = 64


@intrinsic
def pointer_to(typing_context: Any, array: Any, index: Any) -> Any:
    """Return a bare pointer to an element of a flattened array. It needs no index checks and no reference counts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, index_value = arguments
        array_struct = context.make_array(array)(context, builder, array_value)
        return builder.gep(array_struct.data, [index_value])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def fetch_and_increment(typing_context: Any, counter: Any) -> Any:
    """Atomically add 1 to the int64 that `counter` points to, and return its value before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


def make_sweep(action: int) -> Any:
    """Return an intrinsic that reads stored values x, and takes `action` on their differences from the centre.

    A difference is d = (x × update_factor − centre × centre_factor) × difference_factor. The intrinsic takes:

        source: The location of the stored values.
        start: The index in `centre` and in `operand` that matches the first stored value.
        count: The number of stored values.
        centre: A pointer to the centre's values.
        operand: A pointer to the values that the action reads or writes. Its dtype is that of the arithmetic.
        factors: The three factors.
        coefficient: The coefficient for SUBTRACT. The other actions ignore it.

    It returns the sum for DOT and SQUARE, and otherwise 0. It never reads beyond the stored values. But it touches up
    to LANES further elements of `centre` and `operand`, as if d were 0 there.
    """

    @intrinsic
    def sweep(
        typing_context: Any,
        source: Any,
        start: Any,
        count: Any,
        centre: Any,
        operand: Any,
        factors: Any,
        coefficient: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _SweepEmitter(action, builder, arguments).emit(context)

        dtype = operand.dtype
        return dtype(source, types.intp, types.intp, centre, operand, factors, dtype), generate

    return sweep


class _SweepEmitter:
    """Emits the code of one sweep: for each kind, a loop with the factors, a loop without them, and a tail."""

    def __init__(self, action: int, builder: Any, arguments: Any) -> None:
        self.action = action
        self.builder = builder
        source, self.start, self.count, self.centre, self.operand, factors, coefficient = arguments
        self.address, self.kind, self.itemsize = cgutils.unpack_tuple(builder, source)
        self.vector_type = ir.VectorType(coefficient.type, LANES)

        scalar_factors = cgutils.unpack_tuple(builder, factors)
        self.factors = [splat(builder, factor) for factor in scalar_factors]
        self.coefficient = splat(builder, coefficient)
        self.factors_are_one = cgutils.true_bit
        for factor in scalar_factors:
            is_one = builder.fcmp_ordered("==", factor, factor.type(1))
            self.factors_are_one = builder.and_(self.factors_are_one, is_one)

        self.total = cgutils.alloca_once_value(builder, self.vector_type(None))
        self.tail_buffer = stack_buffer(builder)
        self.tail_start = _round_down_to_vectors(builder, self.count)

    def emit(self, context: Any) -> Any:
        """Emit the whole sweep, and return its sum."""
        switch_on_kind(context, self.builder, self.kind, self._emit_for_kind)
        return sum_lanes(self.builder, self.builder.load(self.total))

    def _emit_for_kind(self, kind: int) -> None:
        with self.builder.if_else(self.factors_are_one) as (then, otherwise):
            with then:
                self._emit_whole_vectors(kind, scaled=False)
            with otherwise:
                self._emit_whole_vectors(kind, scaled=True)
        self._emit_tail(kind)

    def _emit_whole_vectors(self, kind: int, scaled: bool) -> None:
        builder = self.builder
        cache_lines_per_vector = 2 if kind == FLOAT64 else 1
        with for_each_vector(builder, self.tail_start) as column:
            for line in range(cache_lines_per_vector):
                lead = self.address.type(_PREFETCH_BYTES + _CACHE_LINE_BYTES * line)
                ahead = builder.add(self.address, lead)
                prefetch(builder, pointer_to_column(builder, ahead, column, self.itemsize), cache_level=1)
            pointer = pointer_to_column(builder, self.address, column, self.itemsize)
            self._emit_vector(kind, pointer, column, scaled)

    def _emit_tail(self, kind: int) -> None:
        """Handle the values that do not fill a vector. They are copied to the stack, so as not to read past them."""
        builder = self.builder
        # An unaligned start needs a tail too, even an empty one, so that COPY leaves zeros up to a multiple of LANES.
        misalignment = builder.and_(builder.or_(self.start, self.count), self.count.type(LANES - 1))
        with builder.if_then(cgutils.is_true(builder, misalignment)):
            tail_count = builder.sub(self.count, self.tail_start)
            tail = pointer_to_column(builder, self.address, self.tail_start, self.itemsize)
            cgutils.raw_memcpy(builder, self.tail_buffer, tail, builder.mul(tail_count, self.itemsize), 1)
            mask = mask_of_first_lanes(builder, tail_count)
            self._emit_vector(kind, self.tail_buffer, self.tail_start, scaled=True, mask=mask)

    def _emit_vector(self, kind: int, pointer: Any, column: Any, scaled: bool, mask: Any = None) -> None:
        """Take the action on the one vector of stored values at `pointer`. Outside `mask`, the difference is 0."""
        builder = self.builder
        stored = load(builder, pointer, ir.VectorType(STORED_TYPES[kind], LANES))
        update = convert(builder, stored, self.vector_type)
        centre_pointer = builder.gep(self.centre, [builder.add(self.start, column)])
        operand_pointer = builder.gep(self.operand, [builder.add(self.start, column)])
        centre = load(builder, centre_pointer, self.vector_type)

        if scaled:
            update_factor, centre_factor, difference_factor = self.factors
            scaled_update = builder.fmul(update, update_factor)
            scaled_centre = builder.fmul(centre, centre_factor)
            difference = builder.fmul(builder.fsub(scaled_update, scaled_centre), difference_factor)
        else:
            difference = builder.fsub(update, centre)
        if mask is not None:
            difference = builder.select(mask, difference, self.vector_type(None))
        self._emit_action(difference, operand_pointer)

    def _emit_action(self, difference: Any, operand_pointer: Any) -> None:
        builder = self.builder
        if self.action == COPY:
            store(builder, operand_pointer, difference)
        elif self.action == SUBTRACT:
            before = load(builder, operand_pointer, self.vector_type)
            after = multiply_add(builder, builder.fneg(self.coefficient), difference, before)
            store(builder, operand_pointer, after)
        elif self.action == DOT:
            operand = load(builder, operand_pointer, self.vector_type)
            _accumulate(builder, self.total, operand, difference)
        else:
            _accumulate(builder, self.total, difference, difference)


@intrinsic
def write_difference(typing_context: Any, target: Any, start: Any, count: Any, base: Any, negated_sum: Any) -> Any:
    """Store `count` values of base − negated_sum, from index `start` on, at the location `target` and in its dtype.

    Subtracting the negated sum leaves a −0.0 in `base` as it is, whereas adding the sum would not.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        location, start, count, base_pointer, sum_pointer = arguments
        address, target_kind, itemsize = cgutils.unpack_tuple(builder, location)
        vector_type = ir.VectorType(context.get_data_type(base.dtype), LANES)
        tail_buffer = stack_buffer(builder)
        tail_start = _round_down_to_vectors(builder, count)

        def result_at(kind: int, column: Any) -> Any:
            bases = _load_at(builder, base_pointer, builder.add(start, column), vector_type)
            negated_sums = _load_at(builder, sum_pointer, builder.add(start, column), vector_type)
            return convert_to_stored(builder, builder.fsub(bases, negated_sums), kind)

        def emit_for_kind(kind: int) -> None:
            with for_each_vector(builder, tail_start) as column:
                pointer = pointer_to_column(builder, address, column, itemsize)
                store(builder, pointer, result_at(kind, column))

            # The values that do not fill a vector go by way of the stack, so as not to write past the target.
            store(builder, tail_buffer, result_at(kind, tail_start))
            tail_count = builder.sub(count, tail_start)
            tail = pointer_to_column(builder, address, tail_start, itemsize)
            cgutils.raw_memcpy(builder, tail, tail_buffer, builder.mul(tail_count, itemsize), 1)

        switch_on_kind(context, builder, target_kind, emit_for_kind)

    return types.void(target, types.intp, types.intp, base, negated_sum), generate


def make_block_product(pairs: Sequence[tuple[int, int]]) -> Any:
    """Return an intrinsic that adds the inner products of some pairs of a tile's rows to a block of the Gram matrix.

    The pair (i, k) stands for row i after `left` and row k after `right`. Give at most twelve pairs, so that their sums
    and operands fit in 16 vector registers. The intrinsic takes:

        left, right: Pointers to two rows of a tile. The rows must hold zeros from `width` up to a multiple of LANES.
        width: The tile's number of columns.
        upcoming, itemsize: The address, and the bytes per value, of a row of stored values to prefetch meanwhile.
        totals: A pointer to the float64 total of the pair (0, 0).
        totals_pitch: The number of values from one row of the totals to the next.
    """

    @intrinsic
    def block_product(
        typing_context: Any,
        left: Any,
        right: Any,
        width: Any,
        upcoming: Any,
        itemsize: Any,
        totals: Any,
        totals_pitch: Any,
    ) -> Any:
        dtype = left.dtype

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left, right, width, upcoming, itemsize, totals, totals_pitch = arguments
            index_type = width.type
            # Here a vector is exactly one register, so that the sums need not spill to memory.
            lanes = register_bits(context) // dtype.bitwidth
            vector_type = ir.VectorType(context.get_data_type(dtype), lanes)
            sums = {pair: cgutils.alloca_once_value(builder, vector_type(None)) for pair in pairs}

            with for_each_vector(builder, width, lanes) as column:
                prefetch(builder, pointer_to_column(builder, upcoming, column, itemsize), cache_level=2)
                for (i, k), pair_sum in sums.items():
                    left_values = _load_at(builder, left, builder.add(column, index_type(i * PITCH)), vector_type)
                    right_values = _load_at(builder, right, builder.add(column, index_type(k * PITCH)), vector_type)
                    _accumulate(builder, pair_sum, left_values, right_values)

            for (i, k), pair_sum in sums.items():
                index = builder.add(builder.mul(totals_pitch, index_type(i)), index_type(k))
                total = builder.gep(totals, [index])
                product = sum_lanes(builder, builder.load(pair_sum))
                in_float64 = context.cast(builder, product, dtype, types.float64)
                builder.store(builder.fadd(builder.load(total), in_float64), total)

        return types.void(left, right, types.intp, types.intp, types.intp, totals, types.intp), generate

    return block_product


def _round_down_to_vectors(builder: Any, count: Any) -> Any:
    """Return the largest multiple of LANES, a power of two, that does not exceed `count`."""
    return builder.and_(count, count.type(-LANES))


def _load_at(builder: Any, pointer: Any, index: Any, vector_type: Any) -> Any:
    """Load the vector that begins at pointer[index]."""
    return load(builder, builder.gep(pointer, [index]), vector_type)


def _accumulate(builder: Any, total: Any, left: Any, right: Any) -> None:
    """Add left × right to the vector that `total` points to."""
    builder.store(multiply_add(builder, left, right, builder.load(total)), total)
