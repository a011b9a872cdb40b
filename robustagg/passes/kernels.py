"""The three heavy passes as loops compiled by Numba: `gram`, `dots` and `weighted_sum`.

They compute what the methods of the same names in `plain.py` compute, and that file is the easier one to read.
`compiled.py` calls them, `instructions.py` holds their innermost loops, and `vectors.py` the pieces of those.

Why they exist
--------------
A pass does little arithmetic for each byte, so at best it takes as long as reading the updates from memory once. Plain
torch copies each block of columns, subtracts the centre, and multiplies, in hundreds of small parallel calls that each
wait for every thread. A kernel fuses those steps into one long call for each thread, and releases the GIL.

Why they are as they are
------------------------
- **They read by address.** The updates are many separate tensors, perhaps of mixed dtypes, and Numba knows neither
  torch's tensors nor half precision. So a table gives each tensor's address and kind (dtype), and the inner loops
  switch on the kind at run time. Nothing is stacked, and a kernel is compiled only once for each precision of the
  arithmetic, whatever the model. Nothing checks the addresses: `compiled.py` must get them right and keep them alive.
- **Threads take runs of columns in turn,** from an atomic counter, so a slow thread simply takes fewer. Each run has
  its own place for results, and the caller adds those up in order. So the bits do not depend on which thread took a
  run, or on how many threads there are.
- **A run is worked through in tiles:** all the rows, over a stretch of columns that may cross from one entry into the
  next. The centre's values are converted once for each tile. `gram` needs every pair of rows, so it copies the tile's
  differences from the centre into scratch memory, and its tiles are short enough to stay in the cache. The other two
  use each value once, straight from memory, and take longer tiles.
- **Sums are short.** A sum in the precision of the arithmetic covers at most SPAN columns or _ROWS_PER_SUM rows, and
  such sums are added up in float64. That bounds the rounding error even when it is all in one direction, as it is on
  constant rows and on equal clients.
- **The Gram matrix is computed in blocks** of up to 4 × 3 products, whose sums stay in registers, so each load serves
  several multiplications. Each block also prefetches one row of the next tile, so that memory is read meanwhile.
- **The inner loops are explicit vector code,** because Numba's vectoriser does not prefetch. They take bare pointers,
  which need no reference counts. Scratch rows have spare columns and `gram` has spare rows, so a vector or a block may
  overhang the end, and needs no special case there.

The arguments that every kernel takes first
-------------------------------------------
    table: (entries, rows, 3). The location of each row's part of each entry: its address, kind and bytes per value.
    offsets: (entries + 1,). The first column of each entry, and then the number of columns.
    centre: The row that is subtracted from the others.
    factors: (rows + 1, 3). Those of `Plan.factors`, and then a row of ones by which the centre itself is read. Their
        dtype is that of the arithmetic.
    run_length: The number of columns in a run.
    counter: (1,). The number of runs that have been taken. All the threads share it.
    scratch: Flat memory for this thread alone, which starts as zeros and is used as rows of PITCH or LONG_PITCH
        values. Row 0 stays zero, and row 1 holds the centre's values in the current tile.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.registry import cpu_target

from robustagg.passes import instructions, vectors
from robustagg.passes.instructions import (
    COPY,
    DOT,
    PITCH,
    SPAN,
    SQUARE,
    SUBTRACT,
    fetch_and_increment,
    make_block_product,
    make_sweep,
    pointer_to,
    write_difference,
)

LONG_SPAN = 16 * SPAN
"""Columns per tile where the rows need not be in the cache together. Memory is read fastest in long stretches."""
LONG_PITCH = LONG_SPAN + PITCH - SPAN
"""The length of a scratch row for such a tile, with as many spare columns as PITCH has."""
_ROWS_PER_SUM = 256
"""Rows per partial sum, which bounds the rounding error of a sum over many equal clients."""
_FIRST_TILE_ROW = 2
"""The row of `scratch` at which `gram` keeps its tile."""
_FLOAT32_BYTES = 4
_ZERO = np.int64(0)
"""Numba gives a literal 0 a type of its own, for which the helpers would be compiled a second time."""
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
_helper = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
"""Compiles a function that only the kernels call."""


class _Tile(NamedTuple):
    """A stretch of columns, with what is needed to read them.

    Attributes:
        table, offsets, factors: Pointers to the flattened arguments of those names.
        rows: The number of rows.
        entry: The entry that holds the first column.
        first_column: The index of the first column in the whole matrix.
        width: The number of columns.
    """

    table: Any
    offsets: Any
    factors: Any
    rows: int
    entry: int
    first_column: int
    width: int


def can_read_float16() -> bool:
    """Return whether the kernels can read and write float16 on this processor."""
    return vectors.can_convert_float16(cpu_target.target_context)


def _kernel(function: Callable[..., Any]) -> Any:
    """Make a function a kernel: compiled on first use, and cached on disk if possible."""
    # Numba's cache notices changes to this file only, so a checksum of the other two goes into the cached name.
    checksum = 0
    for module in (instructions, vectors):
        source = module.__loader__.get_data(module.__file__)  # type: ignore[union-attr]
        checksum = zlib.crc32(source, checksum)
    function.__qualname__ += f"_{checksum:08x}"

    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # There is no folder to keep the cache in.
        return numba.njit(function, **_OPTIONS)


def _make_row_sweep(action: int) -> Any:
    """Return a compiled function that takes `action` on one row of a tile. See `make_sweep` for the actions."""
    sweep = make_sweep(action)

    def sweep_row(tile: Any, row: int, factors_row: int, centre_values: Any, operand: Any, coefficient: Any) -> Any:
        """Sweep the row piece by piece, and return the float64 sum of the pieces' results.

        A piece ends at the end of an entry, at the end of the tile, or after SPAN columns.
        """
        table, offsets, factors, rows, entry, first_column, width = tile
        # `done`, `stop` and `entry_stop` count columns from the beginning of the tile.
        done = 0
        total = 0.0
        while done < width:
            index_in_entry = first_column + done - offsets[entry]
            entry_stop = offsets[entry + 1] - first_column
            stop = min(entry_stop, width, done + SPAN)

            cell = 3 * (entry * rows + row)  # This is table[entry, row].
            address = table[cell] + index_in_entry * table[cell + 2]
            source = (address, table[cell + 1], table[cell + 2])
            row_factors = (factors[3 * factors_row], factors[3 * factors_row + 1], factors[3 * factors_row + 2])
            total += sweep(source, done, stop - done, centre_values, operand, row_factors, coefficient)

            entry += stop == entry_stop  # Go on to the next entry if this one is finished.
            done = stop
        return total

    # Numba links cached code by name and a serial number, which differs from process to process. Under one name, a
    # kernel that one process cached could call the wrong action of a kernel that another process cached.
    sweep_row.__qualname__ += f"_{action}"
    return _helper(sweep_row)


# Only `_subtract_row` uses its coefficient. The others are given scratch[0], which is a zero of the right dtype.
_copy_row = _make_row_sweep(COPY)
_subtract_row = _make_row_sweep(SUBTRACT)
_dot_row = _make_row_sweep(DOT)
_square_row = _make_row_sweep(SQUARE)

_multiply_four_by_two = make_block_product([(i, k) for i in range(4) for k in range(2)])
_multiply_four_by_three = make_block_product([(i, k) for i in range(4) for k in range(3)])
_multiply_triangle = make_block_product([(i, k) for i in range(4) for k in range(i + 1)])


@_helper
def _open_tile(
    table: Any,
    offsets: Any,
    factors: Any,
    centre: int,
    entry: int,
    first_column: int,
    run_stop: int,
    span: int,
    scratch: Any,
    centre_values: Any,
) -> Any:
    """Return the tile of up to `span` columns from `first_column` on, and the entry in which it begins.

    The search for that entry starts at `entry`. The centre's values in the tile are written to `centre_values`.
    """
    while offsets[entry + 1] <= first_column:
        entry += 1
    rows = table.shape[1]
    tile = _Tile(
        pointer_to(table, 0),
        pointer_to(offsets, 0),
        pointer_to(factors, 0),
        rows,
        entry,
        first_column,
        min(span, run_stop - first_column),
    )
    # With zeros to subtract, and the last row of factors, which are ones, this is a plain conversion.
    zeros = pointer_to(scratch, 0)
    _copy_row(tile, centre, rows, zeros, centre_values, scratch[0])
    return tile, entry


@_kernel
def gram(
    table: Any, offsets: Any, centre: int, factors: Any, run_length: int, counter: Any, scratch: Any, totals: Any
) -> None:
    """Add each run's part of the Gram matrix to the lower triangle of totals[run].

    The centre's own row is zero, so it is left out, and the later rows move up by one. With `rows` others, `totals` is
    (runs, rows + 3, rows + 3), in float64, and `scratch` has 2 + rows + 3 rows. The three spare rows are there because
    the last band of four rows may overhang.
    """
    rows = table.shape[1] - 1
    totals_pitch = totals.shape[1]
    entry = _ZERO
    centre_values = pointer_to(scratch, PITCH)
    # A float64 tile is half as long, so that a block's rows fit in the level 1 cache in either precision.
    span = SPAN * _FLOAT32_BYTES // scratch.itemsize

    # No thread can get more than all the runs. A run beyond the last has no columns.
    for _ in range(len(totals)):
        run = fetch_and_increment(pointer_to(counter, 0))
        run_stop = min((run + 1) * run_length, offsets[-1])
        for first_column in range(run * run_length, run_stop, span):
            tile, entry = _open_tile(
                table, offsets, factors, centre, entry, first_column, run_stop, span, scratch, centre_values
            )
            for position in range(rows):
                row = position + (position >= centre)
                differences = pointer_to(scratch, (position + _FIRST_TILE_ROW) * PITCH)
                _copy_row(tile, row, row, centre_values, differences, scratch[0])

            # Multiply the band of rows i to i + 3 by the rows from k on, block by block up to the diagonal.
            blocks_begun = _ZERO
            for i in range(0, rows, 4):
                k = _ZERO
                while k <= i:
                    # Each block prefetches one row of the next tile. After the last row, an itemsize of 0 stops that.
                    upcoming_row = min(blocks_begun, rows)
                    blocks_begun += 1
                    itemsize = table[entry, upcoming_row, 2]
                    if blocks_begun > rows + 1:
                        itemsize = 0
                    upcoming = table[entry, upcoming_row, 0] + (first_column + span - offsets[entry]) * itemsize

                    left = pointer_to(scratch, (i + _FIRST_TILE_ROW) * PITCH)
                    right = pointer_to(scratch, (k + _FIRST_TILE_ROW) * PITCH)
                    block_totals = pointer_to(totals, (run * totals_pitch + i) * totals_pitch + k)
                    if k == i:
                        _multiply_triangle(left, left, tile.width, upcoming, itemsize, block_totals, totals_pitch)
                        k += 4
                    elif (i - k) % 3:
                        # Blocks of two come first, until blocks of three reach the diagonal exactly.
                        _multiply_four_by_two(left, right, tile.width, upcoming, itemsize, block_totals, totals_pitch)
                        k += 2
                    else:
                        _multiply_four_by_three(left, right, tile.width, upcoming, itemsize, block_totals, totals_pitch)
                        k += 3


@_kernel
def dots(
    table: Any,
    offsets: Any,
    centre: int,
    factors: Any,
    run_length: int,
    counter: Any,
    scratch: Any,
    totals: Any,
    vector: Any,
) -> None:
    """Add each run's part of each row's inner product with `vector` to totals[run, row].

    `vector` has a value for every column, and then LANES zeros. If it is empty, each row is multiplied by itself.
    `totals` is (runs, rows), in float64, and `scratch` has two long rows.
    """
    entry = _ZERO
    centre_values = pointer_to(scratch, LONG_PITCH)
    for _ in range(len(totals)):
        run = fetch_and_increment(pointer_to(counter, 0))
        run_stop = min((run + 1) * run_length, offsets[-1])
        for first_column in range(run * run_length, run_stop, LONG_SPAN):
            tile, entry = _open_tile(
                table, offsets, factors, centre, entry, first_column, run_stop, LONG_SPAN, scratch, centre_values
            )
            for row in range(table.shape[1]):
                if len(vector):
                    totals[run, row] += _dot_row(
                        tile, row, row, centre_values, pointer_to(vector, first_column), scratch[0]
                    )
                else:
                    totals[run, row] += _square_row(tile, row, row, centre_values, centre_values, scratch[0])


@_kernel
def weighted_sum(
    table: Any,
    offsets: Any,
    centre: int,
    factors: Any,
    run_length: int,
    counter: Any,
    scratch: Any,
    wide_scratch: Any,
    coefficients: Any,
    outputs: Any,
    with_centre: bool,
) -> None:
    """Write Σ coefficient × row, plus the centre if `with_centre` is true, to `outputs`.

    `outputs` has a location, as in `table`, for each entry. `scratch` has three long rows, and `wide_scratch` is one
    more, in float64. The sum is accumulated with its sign reversed; `write_difference` says why.
    """
    rows = table.shape[1]
    entry = _ZERO
    centre_values = pointer_to(scratch, LONG_PITCH)
    negated_sum = pointer_to(scratch, 2 * LONG_PITCH)
    float64_sum = pointer_to(wide_scratch, 0)

    for _ in range(offsets[-1] // run_length + 1):
        run = fetch_and_increment(pointer_to(counter, 0))
        run_stop = min((run + 1) * run_length, offsets[-1])
        for first_column in range(run * run_length, run_stop, LONG_SPAN):
            tile, entry = _open_tile(
                table, offsets, factors, centre, entry, first_column, run_stop, LONG_SPAN, scratch, centre_values
            )
            for column in range(tile.width):
                negated_sum[column] = 0

            for row in range(rows):
                if coefficients[row] != 0 and row != centre:
                    _subtract_row(tile, row, row, centre_values, negated_sum, coefficients[row])
                # With many rows, each partial sum is moved into float64, and the total comes back after the last row.
                if rows > _ROWS_PER_SUM and ((row + 1) % _ROWS_PER_SUM == 0 or row + 1 == rows):
                    for column in range(tile.width):
                        earlier_sums = float64_sum[column] if row >= _ROWS_PER_SUM else 0.0
                        float64_sum[column] = earlier_sums + negated_sum[column]
                        negated_sum[column] = float64_sum[column] if row + 1 == rows else 0.0

            # Write the tile to each entry that it crosses. The base is the centre's row of scratch, or the zeros.
            base = pointer_to(scratch, LONG_PITCH if with_centre else 0)
            done = 0
            target_entry = entry
            while done < tile.width:
                index_in_entry = first_column + done - offsets[target_entry]
                stop = min(offsets[target_entry + 1] - first_column, tile.width)
                itemsize = outputs[target_entry, 2]
                address = outputs[target_entry, 0] + index_in_entry * itemsize
                target = (address, outputs[target_entry, 1], itemsize)
                write_difference(target, done, stop - done, base, negated_sum)
                done = stop
                target_entry += 1
