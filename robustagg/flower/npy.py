"""Read and write the .npy bytes that Flower sends, without copying them.

An .npy file is 6 magic bytes, 2 for its version, 2 or 4 for the length of its header, the header, and then the values.
"""

import ctypes
import io
import math
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib import format as npy_format
from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.arrays import NotNumeric, ReadOnlyMemory, TensorSpec, read_array, view_read_only
from robustagg.inputs.containers import Branch, Layout, Update, entry_reason
from robustagg.passes import LazyTensors

Arrays = Mapping[str, bytes]
"""A model as .npy bytes by name."""
NUMPY = "numpy.ndarray"
"""Flower's name for this serialisation."""
_LONGEST_HEADER = 40_012
"""NumPy reads up to 10,000 characters, of up to four bytes each."""
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyBytes_AsString", ctypes.pythonapi))
"""Returns where the contents of a `bytes` start. Python aligns them all alike."""


class KnownArray(NamedTuple):
    """What reading an array has shown. Its checks look at the header and the length alone, so they need no repeating.

    Attributes:
        header: The bytes before the values.
        length: The number of bytes in all.
        array: The array itself.
        spec: The spec of its tensor.
        tensor: That tensor, which stands in for a reply's until that one's tensor is needed.
        interface: NumPy's description of its shape, strides and dtype.
    """

    header: bytes
    length: int
    array: np.ndarray
    spec: TensorSpec
    tensor: Tensor
    interface: dict[str, Any]

    def matches(self, data: bytes) -> bool:
        """Return whether these bytes differ from the known ones only in their values."""
        return type(data) is bytes and len(data) == self.length and data.startswith(self.header)


def read_npy(data: bytes) -> np.ndarray:
    """Return a read-only view of .npy bytes, or raise UnusableUpdate. Nothing is allocated on the header's word."""
    values_start = _values_start(data)
    shape, fortran_order, dtype = _read_header(bytes(data[: min(values_start, _LONGEST_HEADER)]))

    num_bytes = len(data) - values_start
    if num_bytes < math.prod(shape) * dtype.itemsize:
        raise UnusableUpdate(f"has {num_bytes} bytes of data, which does not fit its shape {quote(shape)}")
    try:
        return np.ndarray(shape, dtype, data, values_start, order="F" if fortran_order else "C")
    except (ValueError, TypeError):
        raise UnusableUpdate(f"has the impossible shape {quote(shape)}") from None


def read_arrays(arrays: Arrays, known: Mapping[str, KnownArray] = {}) -> Update:
    """Return a model as tensors, or raise UnusableUpdate. Arrays of text, dates or records become its constants.

    `known` comes from `known_arrays`. It saves time, and never changes the result.
    """
    specs: dict = dict.fromkeys(arrays)
    tensors: dict = {}
    constants: dict = {}
    addresses = {}
    for key, data in arrays.items():
        expected = known.get(key)
        if expected and expected.matches(data):
            addresses[key] = _address_of(data) + len(expected.header)
            tensors[key] = expected.tensor  # It stands in until the array's own is needed.
            specs[key] = expected.spec
            continue
        try:
            array = read_npy(data)
            tensors[key], specs[key] = _as_tensor(array)
        except NotNumeric:
            constants[key] = array
        except UnusableUpdate as fault:
            raise UnusableUpdate(entry_reason(key, fault)) from None

    layout = Layout(_flat_dictionary(tuple(arrays)), specs, constants)
    if not addresses:
        return Update(layout, tensors)
    snapshot = dict(arrays)  # The caller may empty its own mapping.
    memory = ReadOnlyMemory(snapshot)

    def make_tensor(key: str, address: int) -> Tensor:
        return memory.view(address, known[key].interface)

    def in_memory(key: str) -> np.ndarray:
        expected = known[key]
        return np.frombuffer(snapshot[key], expected.array.dtype, expected.array.size, len(expected.header))

    return Update(layout, LazyTensors(tensors, addresses, make_tensor, in_memory))


def known_arrays(model: Arrays) -> dict[str, KnownArray]:
    """Describe those arrays of a readable model that torch takes as they are, so that their like are read quickly."""
    known = {}
    for key, data in model.items():
        array = read_npy(data)
        spec = _plain_spec(array)
        if spec and type(data) is bytes:
            header = data[: _values_start(data)]
            tensor = view_read_only(array)
            known[key] = KnownArray(header, len(data), array, spec, tensor, array.__array_interface__)
    return known


def npy_bytes(array: object) -> bytes:
    stream = io.BytesIO()
    np.save(stream, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


def by_position(arrays: list[bytes]) -> dict[str, bytes]:
    """Name the arrays of a list "0", "1" and so on, as Flower's ArrayRecord does."""
    return {str(position): data for position, data in enumerate(arrays)}


class NpyBuffer:
    """The .npy bytes of an array that is yet to be computed, so that the result needs no second copy."""

    def __init__(self, spec: TensorSpec) -> None:
        self._shape = spec.shape
        self._dtype = _numpy_dtype(spec.dtype)
        self._stream = io.BytesIO()
        self._values_start = self._stream.write(_write_header(spec.shape, self._dtype, spec.is_complex))
        num_bytes = spec.size * self._dtype.itemsize
        if num_bytes:
            # Writing the last byte grows the stream to its full size.
            self._stream.seek(self._values_start + num_bytes - 1)
            self._stream.write(b"\0")

    def tensor(self) -> Tensor:
        """Return a tensor that writes into the bytes."""
        # frombuffer holds on to the view, which keeps the stream from moving its memory.
        values = np.frombuffer(self._stream.getbuffer(), self._dtype, offset=self._values_start)
        return torch.from_numpy(values.reshape(self._shape))

    def finish(self) -> bytes:
        """Return the bytes. They are copied only if a tensor still refers to them."""
        return self._stream.getvalue()


def _values_start(data: bytes) -> int:
    is_version_1 = data[6:7] == b"\x01"
    header_start = 10 if is_version_1 else 12
    return header_start + int.from_bytes(data[8:header_start], "little")


@lru_cache(maxsize=4)
def _flat_dictionary(keys: tuple[str, ...]) -> Branch:
    """Return the tree of a model with these keys. Replies that share one are quick to compare."""
    return Branch(dict, tuple((key, None) for key in keys))


@cache
def _numpy_dtype(dtype: torch.dtype) -> np.dtype:
    return np.dtype(str(dtype).removeprefix("torch."))


def _as_tensor(array: np.ndarray) -> tuple[Tensor, TensorSpec]:
    spec = _plain_spec(array)
    if spec is None:
        return read_array(array)
    return view_read_only(array), spec


def _plain_spec(array: np.ndarray) -> TensorSpec | None:
    """Return the spec of an array that torch takes as it is, and None for any other."""
    dtype = array.dtype
    if array.size and array.flags.aligned and dtype.isnative and dtype.kind in "fi" and dtype.itemsize <= 8:
        return _shared_spec(array.shape, dtype)
    return None


@lru_cache(maxsize=1024)
def _shared_spec(shape: tuple[int, ...], dtype: np.dtype) -> TensorSpec:
    """Return one object for all equal specs, since thousands of them would keep the garbage collector busy."""
    _, scalar_spec = read_array(np.zeros((), dtype))
    return scalar_spec._replace(shape=shape)


@lru_cache(maxsize=1024)
def _write_header(shape: tuple[int, ...], dtype: np.dtype, is_complex: bool) -> bytes:
    if is_complex:
        # The tensor's last axis holds the real and the imaginary part.
        shape = shape[:-1]
        dtype = np.dtype(f"c{2 * dtype.itemsize}")
    stream = io.BytesIO()
    npy_format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return stream.getvalue()


@lru_cache(maxsize=1024)
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether the order is Fortran's, and the dtype, from the bytes before the values."""
    try:
        shape, fortran_order, dtype = _parse_header(header)
    except Exception:  # Damaged headers make NumPy raise errors of half a dozen unrelated kinds.
        raise UnusableUpdate(f"is not a readable .npy array (it starts {quote(header, 30)})") from None
    if dtype.hasobject:
        raise UnusableUpdate(f"has dtype {quote(str(dtype))}, which needs pickle; send numbers")
    if dtype.kind == "V" and not dtype.names:
        raise UnusableUpdate(f"has the raw dtype {dtype}, which is what bfloat16 becomes in .npy; send float32")
    if not dtype.itemsize or min(shape, default=0) < 0:
        raise UnusableUpdate(f"has the impossible shape {quote(shape)} or dtype {quote(str(dtype))}")
    return shape, fortran_order, dtype


def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    stream = io.BytesIO(header)
    version = npy_format.read_magic(stream)
    if version == (1, 0):
        return npy_format.read_array_header_1_0(stream)
    if version == (2, 0):
        return npy_format.read_array_header_2_0(stream)
    if version == (3, 0):
        # NumPy has no public reader for this version, which is 2.0 in UTF-8.
        text = header[12:].decode().encode("latin-1", "backslashreplace")
        return npy_format.read_array_header_2_0(io.BytesIO(len(text).to_bytes(4, "little") + text))
    raise ValueError(f"unknown version {version}")
