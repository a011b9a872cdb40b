"""Read and write the .npy bytes that Flower sends, without copying them."""

import io
import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import torch
from numpy.lib import format as npy_format
from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.arrays import NotNumeric, TensorSpec, read_array, view_read_only
from robustagg.inputs.containers import Branch, Layout, Update, name_entry

Arrays = Mapping[str, bytes]
"""A model as .npy bytes by name."""
NUMPY = "numpy.ndarray"
"""Flower's name for this serialisation."""
_LONGEST_HEADER = 40_012
"""NumPy reads up to 10,000 characters, of up to four bytes each."""


def read_npy(data: bytes) -> np.ndarray:
    """A view of the bytes, or UnusableUpdate. Nothing is allocated on the header's word."""
    length_end = 10 if data[6:7] == b"\x01" else 12
    start = length_end + int.from_bytes(data[8:length_end], "little")
    shape, fortran_order, dtype = _read_header(bytes(data[: min(start, _LONGEST_HEADER)]))
    if len(data) - start < math.prod(shape) * dtype.itemsize:
        raise UnusableUpdate(f"has {len(data) - start} bytes of data, which does not fit its shape {quote(shape)}")
    try:
        return np.ndarray(shape, dtype, data, start, order="F" if fortran_order else "C")
    except (ValueError, TypeError):
        raise UnusableUpdate(f"has the impossible shape {quote(shape)}") from None


def read_arrays(arrays: Arrays) -> Update:
    """Arrays of text, dates or records become constants."""
    layout = Layout(Branch(dict, tuple((key, None) for key in arrays)), dict.fromkeys(arrays), {})
    update = Update(layout, {})
    for key, data in arrays.items():
        try:
            array = read_npy(data)
            spec = _plain_slot(array.shape, array.dtype) if array.flags.aligned else None
            update.tensors[key], layout.specs[key] = (view_read_only(array), spec) if spec else read_array(array)
        except NotNumeric:
            layout.constants[key] = array
        except UnusableUpdate as fault:
            raise UnusableUpdate(name_entry(key, fault)) from None
    return update


def npy_bytes(array: object) -> bytes:
    stream = io.BytesIO()
    np.save(stream, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


def by_position(arrays: list[bytes]) -> dict[str, bytes]:
    """Name an unnamed list as Flower's ArrayRecord does."""
    return {str(position): data for position, data in enumerate(arrays)}


class NpyBuffer:
    """The .npy bytes of an array that is yet to be computed, so that the result needs no second copy."""

    def __init__(self, spec: TensorSpec) -> None:
        self.shape, self.dtype = spec.shape, np.dtype(str(spec.dtype).removeprefix("torch."))
        self._stream = io.BytesIO()
        self._start = self._stream.write(_write_header(spec.shape, self.dtype, spec.is_complex))
        if spec.size:
            self._stream.seek(self._start + spec.size * self.dtype.itemsize - 1)
            self._stream.write(b"\0")

    def tensor(self) -> Tensor:
        # frombuffer holds on to the view, which keeps the stream from moving its memory.
        values = np.frombuffer(self._stream.getbuffer(), self.dtype, offset=self._start)
        return torch.from_numpy(values.reshape(self.shape))

    def finish(self) -> bytes:
        """The bytes. They are copied only if a tensor still refers to them."""
        return self._stream.getvalue()


@lru_cache(maxsize=1024)
def _plain_slot(shape: tuple[int, ...], dtype: np.dtype) -> TensorSpec | None:
    """For arrays that torch takes as they are. Thousands of equal slots would keep the garbage collector busy."""
    if not (math.prod(shape) and dtype.isnative and dtype.kind in "fi" and dtype.itemsize <= 8):
        return None
    return read_array(np.zeros((), dtype))[1]._replace(shape=shape)


@lru_cache(maxsize=1024)
def _write_header(shape: tuple[int, ...], dtype: np.dtype, is_complex: bool) -> bytes:
    if is_complex:
        shape, dtype = shape[:-1], np.dtype(f"c{2 * dtype.itemsize}")
    stream = io.BytesIO()
    npy_format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return stream.getvalue()


@lru_cache(maxsize=1024)
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        stream = io.BytesIO(header)
        version = npy_format.read_magic(stream)
        if version == (3, 0):
            # NumPy has no public reader for this version, which is 2.0 in UTF-8.
            text = header[12:].decode().encode("latin-1", "backslashreplace")
            stream = io.BytesIO(len(text).to_bytes(4, "little") + text)
        readers = {(1, 0): npy_format.read_array_header_1_0} | dict.fromkeys(
            [(2, 0), (3, 0)], npy_format.read_array_header_2_0
        )
        shape, fortran_order, dtype = readers[version](stream)
    except Exception:  # Damaged headers make NumPy raise errors of half a dozen unrelated kinds.
        raise UnusableUpdate(f"is not a readable .npy array (it starts {quote(header, 30)})") from None
    if dtype.hasobject:
        raise UnusableUpdate(f"has dtype {quote(str(dtype))}, which needs pickle; send numbers")
    if dtype.kind == "V" and not dtype.names:
        raise UnusableUpdate(f"has the raw dtype {dtype}, which is what bfloat16 becomes in .npy; send float32")
    if not dtype.itemsize or min(shape, default=0) < 0:
        raise UnusableUpdate(f"has the impossible shape {quote(shape)} or dtype {quote(str(dtype))}")
    return shape, fortran_order, dtype
