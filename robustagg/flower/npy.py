"""Read and write the .npy bytes that Flower sends, without copying them."""

import io
import math
from functools import lru_cache

import numpy as np
import torch
from numpy.lib import format as npy_format
from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.containers import check_dtype, view_as_tensor
from robustagg.inputs.layout import Slot

NUMPY = "numpy.ndarray"
"""Flower's name for this serialisation."""
_LONGEST_HEADER = 4096
_HEADER_READERS = {1: npy_format.read_array_header_1_0, 2: npy_format.read_array_header_2_0}


def read_npy(data: bytes, expected_shape: tuple[int, ...] | None = None) -> Tensor:
    """A view of the bytes, or UnusableUpdate. Nothing is allocated on the header's word."""
    length_end = 10 if data[6:7] == b"\x01" else 12
    start = length_end + int.from_bytes(data[8:length_end], "little")
    shape, fortran_order, dtype = _read_header(bytes(data[: min(start, _LONGEST_HEADER)]))
    if expected_shape not in (None, shape):
        raise UnusableUpdate(f"has shape {quote(shape)} where {expected_shape} is expected")
    if len(data) - start != math.prod(shape) * dtype.itemsize:
        raise UnusableUpdate(f"has {len(data) - start} bytes of data, which does not fit its shape {quote(shape)}")
    try:
        array = np.ndarray(shape, dtype, data, start, order="F" if fortran_order else "C")
    except (ValueError, TypeError):
        raise UnusableUpdate(f"has the impossible shape {quote(shape)}") from None
    return view_as_tensor(array)


def by_position(arrays: list[bytes]) -> dict[str, bytes]:
    """Name an unnamed list as Flower's ArrayRecord does."""
    return {str(position): data for position, data in enumerate(arrays)}


class NpyBuffer:
    """The .npy bytes of an array that is yet to be computed, so that the result needs no second copy."""

    def __init__(self, slot: Slot) -> None:
        self.shape, self.dtype = slot.shape, np.dtype(str(slot.dtype).removeprefix("torch."))
        self._stream = io.BytesIO()
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": slot.shape}
        npy_format.write_array_header_1_0(self._stream, header)
        self._start = self._stream.tell()
        if slot.size:
            self._stream.seek(self._start + slot.size * self.dtype.itemsize - 1)
            self._stream.write(b"\0")

    def tensor(self) -> Tensor:
        # frombuffer holds on to the view, which keeps the stream from moving its memory.
        values = np.frombuffer(self._stream.getbuffer(), self.dtype, offset=self._start)
        return torch.from_numpy(values.reshape(self.shape))

    def finish(self) -> bytes:
        """The bytes. They are copied only if a tensor still refers to them."""
        return self._stream.getvalue()


@lru_cache(maxsize=1024)
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    stream = io.BytesIO(header)
    try:
        major, _ = npy_format.read_magic(stream)
        shape, fortran_order, dtype = _HEADER_READERS[major](stream)
    except Exception:  # Damaged headers make NumPy raise errors of half a dozen unrelated kinds.
        raise UnusableUpdate(f"is not a readable .npy array (it starts {quote(header, 30)})") from None
    check_dtype(dtype)
    return shape, fortran_order, dtype
