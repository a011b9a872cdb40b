"""The heavy passes, handed to the compiled kernels as one long call on each of `torch.get_num_threads()` threads.

This file prepares the kernels' arguments and threads, and falls back on plain torch if the kernels cannot be loaded.
`kernels.py` explains their design and their arguments. It is imported only when it is needed, since Numba is slow to
import.
"""

import threading
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.columns import Columns, ExtendedStack, Rows
from robustagg.passes.lazy import lazy_addresses, stand_ins
from robustagg.passes.plain import PlainPasses
from robustagg.passes.plan import Plan

SMALLEST = 1 << 20
"""Up to this many numbers in all, plain torch is quick enough.

The choice depends on the size alone, and not on whether the kernels are loaded yet, so a call always gives the same
bits.
"""

# These repeat `vectors.py`, which cannot be imported without Numba.
_KINDS = {torch.float32: 0, torch.float64: 1, torch.bfloat16: 2, torch.float16: 3}
"""The kernels' code for each dtype."""
_LANES = 16

_ZERO_VECTOR = np.zeros(_LANES, np.float32)
_MISSING_ROW = (_ZERO_VECTOR.ctypes.data, _KINDS[torch.float32], 0)
"""The location of a row that is None. With 0 bytes per value, the kernels read the same zeros again and again."""
_CACHE_LINE_BYTES = 64
_MOST_RUNS = 64
_MOST_TOTALS = 1 << 19
"""Each run has its own results, so the runs are made fewer if together they would hold more numbers than this."""
_MOST_ROWS_FOR_GRAM = 300
"""Beyond this the products outweigh the reading, and torch's own are as fast."""
_SPARE_ROWS = 3
"""The Gram kernel multiplies four rows at a time, so it may pass the last row by this many."""
_LONGEST_CAUSE = 200

_failures: list[Exception] = []
"""Why the kernels could not be loaded. Once this holds an error, they are not tried again."""


class _TurnedOff(Exception):
    """Numba is installed, but has been told not to compile."""


def split_by_backend(columns: Columns, plan: Plan) -> list[PlainPasses]:
    """Return the passes that together cover `columns`: compiled ones where that pays and is possible, then plain."""
    on_cpu = any(out.is_cpu for out in columns.outputs)
    if columns.rows * columns.width <= SMALLEST or not on_cpu or not _is_available():
        return [PlainPasses(columns, plan)]

    addressable = list(map(_is_addressable, columns.sources, columns.outputs))
    for_kernels = columns.only(addressable)
    for_torch = columns.only([not each for each in addressable])
    parts: list[PlainPasses] = []
    if for_kernels.width:
        table = np.array([_locations(source) for source in for_kernels.sources])
        parts.append(CompiledPasses(for_kernels, plan, table))
    if for_torch.width:
        parts.append(PlainPasses(for_torch, plan))
    return parts


class CompiledPasses(PlainPasses):
    """`PlainPasses` with the heavy operations done by the kernels. Every entry must be `_is_addressable`.

    The kernels are given bare addresses, so this object must keep the tensors behind them alive. `table` holds the
    `_locations` of each entry.
    """

    def __init__(self, columns: Columns, plan: Plan, table: np.ndarray) -> None:
        super().__init__(columns, plan)
        self._dtype = np.dtype(np.float32 if plan.dtype == torch.float32 else np.float64)
        sizes = [out.numel() for out in columns.outputs]
        self._offsets = np.cumsum([0, *sizes], dtype=np.int64)
        self._table = table
        self._factors = np.ones((columns.rows + 1, 3), self._dtype)
        factors = plan.factors()
        if factors is not None:
            self._factors[:-1] = factors
        self._latest_sum: Tensor | None = None

    def under(self, plan: Plan) -> PlainPasses:
        return CompiledPasses(self.columns, plan, self._table)

    @np.errstate(invalid="ignore", over="ignore")
    def gram(self) -> Tensor:
        # The kernel leaves out the centre. If that holds NaN or inf, every other row shows it.
        rows = self.columns.rows - 1
        if not 0 < rows <= _MOST_ROWS_FOR_GRAM:
            return super().gram()

        run_length, run_count = self._divide_into_runs(most=_MOST_TOTALS // rows**2)
        padded_rows = rows + _SPARE_ROWS
        totals = np.zeros((run_count, padded_rows, padded_rows))
        scratch_size = (2 + padded_rows) * _kernels().PITCH  # Zeros, the centre, and a tile.
        if not self._launch("gram", run_length, scratch_size, lambda: [totals]):
            return super().gram()

        lower_triangle = np.tril(totals.sum(0)[:rows, :rows])
        others = np.delete(np.arange(rows + 1), self.plan.centre)
        gram = np.zeros((rows + 1, rows + 1))
        gram[np.ix_(others, others)] = lower_triangle + np.tril(lower_triangle, -1).T
        return torch.from_numpy(gram)

    @np.errstate(invalid="ignore", over="ignore")
    def dots(self, vector: Tensor | None) -> Tensor:
        run_length, run_count = self._divide_into_runs(most=_MOST_TOTALS // self.columns.rows)
        totals = np.zeros((run_count, self.columns.rows))
        if vector is None:
            padded_vector = np.empty(0, self._dtype)
        else:
            padded_vector = np.concatenate([vector.numpy(), _ZERO_VECTOR], dtype=self._dtype)

        scratch_size = 2 * _kernels().LONG_PITCH  # Zeros and the centre.
        if not self._launch("dots", run_length, scratch_size, lambda: [totals, padded_vector]):
            return super().dots(vector)
        return torch.from_numpy(totals.sum(0))

    def weighted_sum(self, coefficients: Tensor) -> Tensor:
        total = torch.from_numpy(np.empty(self.columns.width))
        self._latest_sum = total  # The threads write to it by address, and may outlast an interrupted caller.
        addresses = total.data_ptr() + total.itemsize * self._offsets
        if not self._write_sum(_locations_at(addresses, total.dtype), coefficients, with_centre=False):
            return super().weighted_sum(coefficients)
        return total

    def combine(self, coefficients: Tensor) -> None:
        targets = _locations(self.columns.outputs)
        if not self._write_sum(targets, coefficients, with_centre=True):
            super().combine(coefficients)

    def _write_sum(self, targets: np.ndarray, coefficients: Tensor, with_centre: bool) -> bool:
        """Write the weighted sum to `targets`, a location for each entry. Return False if there is no kernel."""
        pitch = _kernels().LONG_PITCH
        converted = coefficients.numpy().astype(self._dtype)
        run_length, _ = self._divide_into_runs(most=_MOST_RUNS)
        scratch_size = 3 * pitch  # Zeros, the centre, and a partial sum.

        def own_arguments() -> list[Any]:
            wide_scratch = np.zeros(pitch)
            return [wide_scratch, converted, targets, with_centre]

        return self._launch("weighted_sum", run_length, scratch_size, own_arguments)

    def _divide_into_runs(self, most: int) -> tuple[int, int]:
        """Return the length and the number of the runs of columns that the threads take in turn.

        With many runs, a thread that shares its core with another process can simply take fewer. They must not depend
        on the number of threads, or the result's bits would too.
        """
        kernels = _kernels()
        width = self.columns.width
        # This is about one for each long tile, rounded up to an even number.
        wanted_count = 2 * _divide_up(width, 2 * kernels.LONG_SPAN)
        count = min(wanted_count, max(most, 2), _MOST_RUNS)
        tiles_per_run = _divide_up(width, count * kernels.SPAN)
        run_length = tiles_per_run * kernels.SPAN
        return run_length, _divide_up(width, run_length)

    def _launch(self, name: str, run_length: int, scratch_size: int, own_arguments: Callable[[], list[Any]]) -> bool:
        """Run the kernel called `name` over all the columns. Return False if it cannot be compiled.

        `own_arguments` gives the arguments that follow the common ones. It is called once for each thread.
        """
        counter = np.zeros(1, np.int64)
        shared = (self._table, self._offsets, self.plan.centre, self._factors, run_length, counter)
        thread_count = min(torch.get_num_threads(), _divide_up(self.columns.width, run_length))
        arguments_by_thread = []
        for _ in range(thread_count):
            scratch = _aligned_zeros(scratch_size, self._dtype)
            arguments_by_thread.append((*shared, scratch, *own_arguments()))

        kernel = _compile(name, arguments_by_thread[0])
        if kernel is None:
            return False
        _run_on_threads(kernel, arguments_by_thread, owner=self)
        return True


def _run_on_threads(
    kernel: Callable[..., None], arguments_by_thread: Sequence[Sequence[object]], owner: object
) -> None:
    """Make the first call on this thread and each other call on a new one, and wait for them all.

    The threads are new each time and not kept in a pool, so a forked process finds nothing half done.
    """
    threads = []
    try:
        with suppress(RuntimeError):  # If no thread can be started, this one takes every run.
            for arguments in arguments_by_thread[1:]:
                thread = threading.Thread(target=_call_kernel, args=(kernel, arguments, owner))
                thread.start()
                threads.append(thread)
        kernel(*arguments_by_thread[0])
    finally:
        for thread in threads:
            thread.join()


def _call_kernel(kernel: Callable[..., None], arguments: Sequence[object], owner: object) -> None:
    """Call a kernel. Holding `owner` keeps the addressed memory alive if the caller is interrupted while it waits."""
    kernel(*arguments)


def _is_addressable(source: Rows, out: Tensor) -> bool:
    """Return whether the kernels can read an entry and write its output: contiguous floats of one size, on the CPU."""
    if isinstance(source, ExtendedStack):
        return _is_addressable(source.stack, out) and _is_addressable(source.extras, out)
    if isinstance(source, Tensor):
        source = [source[0]]  # The rows of a stack are all laid out alike.
    dtypes = _readable_dtypes()
    size = out.numel()
    distinct = {id(tensor): tensor for tensor in stand_ins(source) if tensor is not None}
    for tensor in (out, *distinct.values()):
        if tensor.dtype not in dtypes or not tensor.is_cpu or not tensor.is_contiguous() or tensor.numel() != size:
            return False
    return True


def _locations(source: Rows) -> np.ndarray:
    """Return the location of each row: its address, the code of its dtype, and its bytes per value."""
    if isinstance(source, ExtendedStack):
        return np.vstack([_locations(source.stack), _locations(source.extras)])
    if isinstance(source, Tensor):
        bytes_per_row = source.stride(0) * source.itemsize
        addresses = source.data_ptr() + np.arange(len(source), dtype=np.int64) * bytes_per_row
        return _locations_at(addresses, source.dtype)

    fields: list[int] = []
    for row, lazy_address in zip(stand_ins(source), lazy_addresses(source), strict=True):
        if row is None:
            fields += _MISSING_ROW
        else:
            dtype = row.dtype
            fields += (lazy_address or row.data_ptr(), _KINDS[dtype], dtype.itemsize)
    return np.array(fields, np.int64).reshape(-1, 3)


def _locations_at(addresses: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    fields = np.broadcast_arrays(addresses, _KINDS[dtype], dtype.itemsize)
    return np.column_stack(fields).astype(np.int64)


def _aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    """Return at least `count` zeros that begin on a cache line."""
    padded = np.zeros(count + _LANES, dtype)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    return padded[bytes_to_next_line // dtype.itemsize :]


def _divide_up(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator


def _is_available() -> bool:
    """Return whether the kernels can be imported. The first failure gives a warning."""
    if _failures:
        return False
    try:
        _kernels()
    except Exception as error:  # An install that does not match this NumPy or system fails in many ways.
        _give_up(error)
        return False
    return True


@cache
def _kernels() -> Any:
    """Import and return the module of kernels."""
    if import_module("numba").config.DISABLE_JIT:
        raise _TurnedOff("NUMBA_DISABLE_JIT is set")
    return import_module("robustagg.passes.kernels")


@cache
def _readable_dtypes() -> Collection[torch.dtype]:
    if _kernels().can_read_float16():
        return _KINDS.keys()
    return _KINDS.keys() - {torch.float16}


def _compile(name: str, arguments: Sequence[object]) -> Any:
    """Return the kernel called `name`, compiled for the types of these arguments, or None if that fails."""
    if _failures:
        return None
    kernel = getattr(_kernels(), name)
    try:
        signature = tuple(map(kernel.typeof_pyval, arguments))
        return _compile_despite_cache_faults(kernel, signature)
    except Exception as error:
        _give_up(error)
        return None


def _compile_despite_cache_faults(kernel: Any, signature: tuple[Any, ...]) -> Any:
    with suppress(Exception):
        compiled = kernel.compile(signature)
        # Two processes that cache different signatures at once can leave one's code under the other's entry.
        if signature in kernel.overloads:
            return compiled

    # The cache on disk may be damaged, so empty it and fill it again.
    with suppress(Exception):
        kernel._cache.flush()
        return kernel.compile(signature)

    # It may be impossible to write, so do without it.
    kernel._cache.disable()
    return kernel.compile(signature)


def _give_up(error: Exception) -> None:
    """Stop using the kernels in this process, and tell the user why."""
    _failures.append(error)
    if isinstance(error, _TurnedOff):
        cause = str(error)
        remedy = "Unset that variable to get the speed back"
    else:
        one_line = " ".join(str(error).split())
        cause = f"{type(error).__name__}: {one_line[:_LONGEST_CAUSE]}"
        remedy = "Reinstall numba"
    message = f"robustagg's compiled kernels cannot be loaded ({cause}), so it will be slower. {remedy}."
    warnings.warn(message, RuntimeWarning, stacklevel=2)
