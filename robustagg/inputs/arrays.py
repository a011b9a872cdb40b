"""Read one array of any library, dtype and memory layout as a real tensor, and write a tensor back in that form."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import UnusableUpdate, quote
from robustagg.passes import allocate

Library = Literal["torch", "numpy", "list", "tuple"]
"""The form in which an array is given back. A Python number counts as a "list" with no axes."""

_CPU = torch.device("cpu")
_FLOAT_DTYPES = {torch.float16, torch.bfloat16, torch.float32, torch.float64}
_SIGNED_DTYPES = {torch.int8, torch.int16, torch.int32, torch.int64}
_UNSIGNED_DTYPES = {torch.bool, torch.uint8, torch.uint16, torch.uint32, torch.uint64}
_SUPPORTED_DTYPES = _FLOAT_DTYPES | _SIGNED_DTYPES | _UNSIGNED_DTYPES
_NUMBER_TYPES = (int, float, complex, np.number, np.bool_)
_MASKED = "has masked values, which count as missing; fill them in, or leave that update out"


class NotNumeric(UnusableUpdate):
    """An array holds text, dates or objects. Inside a container, such an array is kept as a constant."""


class TensorSpec(NamedTuple):
    """The shape and dtype of one entry as a real, dense tensor, and what it takes to restore its original form.

    Attributes:
        shape: The shape of the real tensor.
        dtype: The dtype to compute in.
        device: Where the entry is stored.
        library: Whether it came as a tensor, a NumPy array, or nested lists or tuples.
        is_complex: Whether it was complex. The last axis of `shape` then holds the real and the imaginary part.
        narrow: The original dtype, if torch cannot compute in it, such as float8.
        sparse: For a sparse tensor: its `torch.layout`, its block size or None, and its number of dense axes.
        labels: For a pandas series or data frame: the labels along each axis.
        placement: For a DTensor: how it is spread over the ranks.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    library: Library
    is_complex: bool = False
    narrow: torch.dtype | np.dtype | None = None
    sparse: tuple[torch.layout, tuple[int, ...] | None, int] | None = None
    labels: tuple[tuple[object, ...], ...] | None = None
    placement: Any = None

    @property
    def size(self) -> int:
        """The number of real values."""
        return math.prod(self.shape)

    @property
    def whole_shape(self) -> tuple[int, ...]:
        """The entry's shape, even if this process holds only a part of a DTensor."""
        return self.placement.shape if self.placement else self.shape

    @property
    def is_vector(self) -> bool:
        """Whether at most one axis of `whole_shape` is longer than 1."""
        return math.prod(self.whole_shape) == max(self.whole_shape, default=1)

    @property
    def shape_key(self) -> tuple[object, ...]:
        """The shape and `is_complex`, which must be equal for two entries to be aggregated. Their dtypes may differ."""
        return self.shape, self.is_complex

    def allocate(self) -> Tensor:
        """Return an uninitialised, contiguous tensor with this shape, dtype and device."""
        return allocate(self.shape, self.dtype, self.device)


def is_array(value: object) -> bool:
    """Return whether `value` is one entry for `read_array`, and not a container of entries or a constant.

    Numbers count as arrays, and so do rectangular lists of numbers. A list of tensors is a container.
    """
    if isinstance(value, Tensor | np.ndarray | float | complex):
        return True
    if isinstance(value, int):
        return abs(value) < 2**63  # A larger one does not fit int64.
    if is_plain_sequence(value):
        return _is_rectangle_of_numbers(value)
    if isinstance(value, str | bytes | type):
        return False
    return hasattr(value, "__array__") or _is_scipy_sparse(value)


def is_plain_sequence(value: object) -> bool:
    """Return whether `value` is a list or a tuple, other than a named tuple."""
    return isinstance(value, list | tuple) and not hasattr(value, "_fields")


def read_array(value: Any) -> tuple[Tensor, TensorSpec]:
    """Convert an array to a tensor, sharing its memory where torch can.

    Args:
        value: Anything for which `is_array` is true.

    Returns:
        The tensor and its spec. The tensor may still be sparse, float8 or a subclass: pass it through `to_plain_tensor`
        before computing with it.

    Raises:
        UnusableUpdate: If the array has masked values, no values, or a dtype that holds no numbers.
    """
    if isinstance(value, Tensor):
        return _read_tensor(value)
    if np.ma.is_masked(value):
        raise UnusableUpdate(_MASKED)
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return _read_pandas(value)
    array = value.toarray() if _is_scipy_sparse(value) else np.asarray(value)
    return _read_numpy(array, _library_of(value))


def to_plain_tensor(tensor: Tensor, spec: TensorSpec) -> Tensor:
    """Return the values of a tensor from `read_array` as a plain, dense tensor of `spec.dtype`.

    This may copy. Call it only once the shape has been checked, since a tiny sparse tensor can claim a vast shape.

    Raises:
        UnusableUpdate: If the values cannot be copied out.
    """
    is_float8 = isinstance(spec.narrow, torch.dtype)
    if type(tensor) is Tensor and not spec.sparse and not is_float8:
        return tensor
    try:
        if spec.sparse:
            tensor = _as_real(tensor.to_dense())
        return _copy_to_plain_tensor(tensor, spec)
    except Exception as error:  # A subclass may raise anything.
        failure = f"is a {type(tensor).__name__} whose values cannot be read ({type(error).__name__})"
        raise UnusableUpdate(f"{failure}; convert it to a plain tensor") from None


def write_array(tensor: Tensor, spec: TensorSpec) -> Any:
    """Convert a real, dense tensor back to the library, dtype and sparse layout that `spec` describes."""
    if spec.is_complex:
        tensor = torch.view_as_complex(tensor)
    if spec.library == "torch":
        return _write_tensor(tensor, spec)
    if spec.library == "numpy":
        return _write_numpy(tensor, spec)
    if spec.library == "list":
        return tensor.tolist()
    return _as_tuples(tensor.tolist())


def view_as_tensor(array: np.ndarray) -> Tensor:
    """Return a tensor that shares a numeric array's memory, even if that is read-only.

    The array is copied only where torch cannot share it: if it is empty, misaligned, big-endian or of extended
    precision, or has negative strides.
    """
    native_dtype = _native_dtype(array.dtype)
    if array.dtype != native_dtype or not _is_addressable(array) or array.size == 0:
        with np.errstate(over="ignore"):
            return torch.from_numpy(array.astype(native_dtype))
    # NumPy has equal dtypes under two names, such as ulong and ulonglong. The view has the name that torch knows.
    if not array.flags.writeable or array.dtype.char != native_dtype.char:
        return view_read_only(array)
    return torch.from_numpy(array)


def view_read_only(array: np.ndarray) -> Tensor:
    """Return a tensor that shares a read-only array's memory. The caller must not write to it."""
    interface = array.__array_interface__
    address, _is_read_only = interface["data"]
    return ReadOnlyMemory(array).view(address, interface)


class ReadOnlyMemory:
    """Makes tensors that share the memory of `owner`, and keep it alive. The caller must not write to them.

    `torch.from_numpy` warns about read-only memory, and hiding a warning is not thread-safe. So this object describes
    the memory to NumPy as writable.
    """

    __slots__ = ("__array_interface__", "_owner")

    def __init__(self, owner: object) -> None:
        self._owner = owner

    def view(self, address: int, interface: dict[str, Any]) -> Tensor:
        """Return the tensor that starts at `address`. Nothing checks that it lies within the owner's memory.

        `interface` is the `__array_interface__` of any array with the right shape, strides and dtype.
        """
        self.__array_interface__ = {**interface, "data": (address, False)}
        return torch.from_numpy(np.asarray(self))


def _is_rectangle_of_numbers(items: Any) -> bool:
    # Looking at the types alone is much faster than looking at each item of a long list.
    item_types = set(map(type, items))
    if all(issubclass(item_type, _NUMBER_TYPES) for item_type in item_types):
        if int in item_types:
            return all(map(is_array, items))  # One may be too large.
        return True
    if not item_types <= {list, tuple} or not all(map(is_array, items)):
        return False
    row_shapes = set(map(np.shape, items))
    return len(row_shapes) == 1


def _is_scipy_sparse(value: object) -> bool:
    return hasattr(value, "toarray")


def _library_of(value: object) -> Library:
    if isinstance(value, np.generic):  # np.float64 is a Python float too.
        return "numpy"
    if isinstance(value, tuple):
        return "tuple"
    if isinstance(value, int | float | complex | list):
        return "list"
    return "numpy"


def _read_tensor(tensor: Tensor) -> tuple[Tensor, TensorSpec]:
    # Nearly every tensor takes this shortcut.
    is_plain = type(tensor) is Tensor and tensor.dtype in _SUPPORTED_DTYPES and tensor.layout == torch.strided
    if is_plain and not tensor.is_meta and not tensor.is_nested:
        return tensor.resolve_neg(), TensorSpec(tuple(tensor.shape), tensor.dtype, tensor.device, "torch")

    if nn.parameter.is_lazy(tensor) or tensor.is_meta:
        raise UnusableUpdate("is uninitialised or on the meta device, so it holds no values; run or load the model")
    if tensor.is_nested:
        raise UnusableUpdate("is a nested tensor; pad it with to_padded_tensor()")
    tensor = _unwrap_subclass(tensor)
    spec = _dense_spec(tensor)
    if tensor.is_mkldnn:
        return tensor.to_dense(), spec
    if tensor.layout != torch.strided:
        sparse = (tensor.layout, _block_size(tensor), tensor.dense_dim())
        return tensor, spec._replace(sparse=sparse)
    return _as_real(tensor), spec


def _unwrap_subclass(tensor: Any) -> Tensor:
    """Return the plain tensor behind a masked tensor, or behind a subclass such as `nn.Parameter`.

    A subclass with its own dispatch, such as DTensor, may have no storage of its own, and is returned as it is.
    """
    if hasattr(tensor, "get_mask"):
        if not tensor.get_mask().all():
            raise UnusableUpdate(_MASKED)
        tensor = tensor.get_data()
    has_own_dispatch = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if has_own_dispatch or type(tensor) is Tensor:
        return tensor
    return tensor.as_subclass(Tensor)


def _dense_spec(tensor: Tensor) -> TensorSpec:
    dtype = tensor.dtype.to_real()
    narrow = None
    if str(dtype).startswith("torch.float8"):
        narrow = dtype
        dtype = torch.float32
    if dtype not in _SUPPORTED_DTYPES:
        raise UnusableUpdate(_dtype_reason(tensor.dtype))
    shape = tuple(tensor.shape)
    if tensor.is_complex():
        shape = (*shape, 2)
    return TensorSpec(shape, dtype, tensor.device, "torch", tensor.is_complex(), narrow)


def _block_size(sparse: Tensor) -> tuple[int, ...] | None:
    if sparse.layout not in (torch.sparse_bsr, torch.sparse_bsc):
        return None
    # The values have the shape (*batch, blocks, block rows, block columns, *dense).
    batch_axes = sparse.ndim - sparse.dense_dim() - 2
    return tuple(sparse.values().shape[batch_axes + 1 : batch_axes + 3])


def _read_pandas(table: Any) -> tuple[Tensor, TensorSpec]:
    array = np.asarray(table)
    if array.dtype == object:  # Nullable columns, or columns of different dtypes.
        array = table.to_numpy(float, na_value=np.nan)
    tensor, spec = _read_numpy(array, "numpy")
    labels = []
    for axis in table.axes:
        # A missing label is NaN, which would not even equal itself.
        axis_labels = axis.to_flat_index().to_numpy(object, na_value=None)
        labels.append(tuple(axis_labels))
    return tensor, spec._replace(labels=tuple(labels))


def _read_numpy(array: np.ndarray, library: Library) -> tuple[Tensor, TensorSpec]:
    narrow = None
    # ml_dtypes registers bfloat16, int4 and the like as user-defined dtypes, whose `kind` says nothing.
    is_user_defined = array.dtype.isbuiltin == 2
    if is_user_defined and np.can_cast(array.dtype, np.float32):
        narrow = array.dtype
        array = array.astype(np.int8 if "int" in narrow.name else np.float32)
    if array.dtype.kind not in "fiubc":  # Float, signed or unsigned integer, bool, or complex.
        raise NotNumeric(_dtype_reason(array.dtype))
    tensor = _as_real(view_as_tensor(array))
    is_complex = array.dtype.kind == "c"
    return tensor, TensorSpec(tuple(tensor.shape), tensor.dtype, _CPU, library, is_complex, narrow)


def _native_dtype(dtype: np.dtype) -> np.dtype:
    """Return `dtype` in this machine's byte order, and in at most double precision."""
    max_itemsize = 16 if dtype.kind == "c" else 8
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, max_itemsize)}")


def _is_addressable(array: np.ndarray) -> bool:
    return array.flags.aligned and all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)


def _as_real(tensor: Tensor) -> Tensor:
    """View a complex tensor as pairs of reals. Apply any lazy negation, which a read of raw memory would miss."""
    if tensor.is_complex():
        return torch.view_as_real(tensor.resolve_conj().resolve_neg())
    return tensor.resolve_neg()


def _copy_to_plain_tensor(tensor: Tensor, spec: TensorSpec) -> Tensor:
    plain = torch.empty(spec.shape, dtype=spec.dtype, device=spec.device)
    try:
        return plain.copy_(tensor)
    except Exception:  # Subclasses for quantised weights often support little but `dequantize`.
        return plain.copy_(tensor.dequantize())


def _write_tensor(tensor: Tensor, spec: TensorSpec) -> Tensor:
    if isinstance(spec.narrow, torch.dtype):
        tensor = tensor.to(spec.narrow)
    if spec.sparse:
        layout, block_size, dense_axes = spec.sparse
        tensor = tensor.to_sparse(layout=layout, blocksize=block_size, dense_dim=dense_axes)
    return tensor


def _write_numpy(tensor: Tensor, spec: TensorSpec) -> np.ndarray:
    array = tensor.numpy()
    if isinstance(spec.narrow, np.dtype):
        return array.astype(spec.narrow)
    return array


def _as_tuples(value: object) -> object:
    if isinstance(value, list):
        return tuple(map(_as_tuples, value))
    return value


def _dtype_reason(dtype: object) -> str:
    return f"has dtype {quote(str(dtype))}, which holds no numbers that can be read; convert it to a float dtype"
