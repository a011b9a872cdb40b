"""Our reader and writer of .npy bytes, against NumPy's own."""

import io
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from robustagg.errors import UnusableUpdate
from robustagg.flower.npy import NpyBuffer, read_arrays, read_npy
from robustagg.inputs.arrays import TensorSpec
from tests.support.federation import npy_bytes

GOOD = npy_bytes(np.arange(6, dtype=np.float32).reshape(2, 3))
DTYPES = arrays.floating_dtypes() | arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.boolean_dtypes()
EDITS = st.tuples(st.integers(0, len(GOOD)), st.integers(0, 3), st.binary(max_size=3))
"""Where to start, how many bytes to replace, and with what."""


@given(arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0)), st.sampled_from("CF"))
def test_reads_what_numpy_writes(array, order):
    np.testing.assert_array_equal(read_npy(npy_bytes(array.copy(order))), array)


@settings(max_examples=600)
@given(st.lists(EDITS, max_size=3))
def test_damaged_bytes_are_refused_or_read_as_numpy_reads_them(edits):
    data = bytearray(GOOD)
    for start, length, replacement in edits:
        data[start : start + length] = replacement
    with suppress(UnusableUpdate):
        array = read_npy(bytes(data))
        np.testing.assert_array_equal(array, np.load(io.BytesIO(data)))


@pytest.mark.parametrize(
    "shape", ["(-2, -3)", "(0, 10" + "0" * 30 + ")", "(" + "1," * 99 + "6)", "[" * 900, "(True, 6)"]
)
def test_absurd_shapes_are_refused(shape):
    header = f"{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    magic_and_version = b"\x93NUMPY\x01\x00"
    with pytest.raises(UnusableUpdate):
        read_npy(magic_and_version + len(header).to_bytes(2, "little") + header + bytes(24))


def test_reading_makes_no_copy():
    tensor = read_arrays({"w": GOOD}).tensors["w"]
    assert np.shares_memory(tensor.numpy(), np.frombuffer(GOOD, np.uint8))


@pytest.mark.parametrize("shape", [(), (0, 2), (3, 2)])
def test_numpy_reads_what_is_written(shape):
    buffer = NpyBuffer(TensorSpec(shape, torch.int16, torch.device("cpu"), "numpy"))
    buffer.tensor().fill_(7)
    assert buffer.finish() == npy_bytes(np.full(shape, 7, np.int16))


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
@pytest.mark.parametrize(
    "dtype", ["f4", ">c16", "U3", "M8[s]", np.longdouble, [(f"field {i}", "u1") for i in range(300)]]
)
def test_every_version_and_dtype_is_read_with_or_without_trailing_bytes(dtype, version):
    stream = io.BytesIO()
    np.lib.format.write_array(stream, np.ones(3, "i4").astype(dtype), version)
    for data in (stream.getvalue(), stream.getvalue() + b"more"):
        np.testing.assert_array_equal(read_npy(data), np.load(io.BytesIO(data)), strict=True)


def test_field_names_in_utf_8():
    array = np.ones(2, [("größe μ", "f4")])
    stream = io.BytesIO()
    np.lib.format.write_array(stream, array, (3, 0))
    np.testing.assert_array_equal(read_npy(stream.getvalue()), array, strict=True)
