"""One array of any library, dtype and layout, as a real tensor; and the way back."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import UnusableUpdate, quote
from robustagg.passes import allocate

Library = Literal["torch", "numpy", "list", "tuple"]
_CPU = torch.device("cpu")
_DTYPES = {torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.bool}
_DTYPES |= {getattr(torch, f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MASKED = "has masked values, which count as missing; fill them in, or leave that update out"


class TensorSpec(NamedTuple):
    """What one entry looks like as a real, dense tensor, and what it was before."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    library: Library
    is_complex: bool = False
    """The last axis holds the real and the imaginary part."""
    narrow: torch.dtype | np.dtype | None = None
    """A dtype that torch cannot compute in, such as float8."""
    sparse: tuple[torch.layout, tuple[int, ...] | None, int] | None = None
    """The layout, the block size and the number of dense axes."""
    labels: tuple[tuple[object, ...], ...] | None = None
    """A data frame's row and column names."""
    placement: Any = None
    """How a DTensor is spread over the ranks."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def outline(self) -> tuple[object, ...]:
        """What must be equal for two entries to be comparable."""
        return self.shape, self.is_complex

    def allocate(self) -> Tensor:
        return allocate(self.shape, self.dtype, self.device)


def is_array(value: object) -> bool:
    if isinstance(value, Tensor | np.ndarray | int | float | complex):
        return not isinstance(value, int) or abs(value) < 2**63
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        kinds = set(map(type, value))
        if all(issubclass(kind, int | float | complex | np.number | np.bool_) for kind in kinds):
            return int not in kinds or all(map(is_array, value))
        return kinds <= {list, tuple} and all(map(is_array, value)) and len(set(map(np.shape, value))) == 1
    return not isinstance(value, str | bytes | type) and (hasattr(value, "__array__") or hasattr(value, "toarray"))


def read_array(value: Any) -> tuple[Tensor, TensorSpec]:
    """Describe an array, without a copy where torch can address it. Pass the tensor through `readable` before use."""
    if isinstance(value, Tensor):
        return _read_tensor(value)
    if np.ma.is_masked(value):
        raise UnusableUpdate(_MASKED)
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        array = np.asarray(value)
        tensor, spec = _read_numpy(value.to_numpy(float, na_value=np.nan) if array.dtype == object else array, "numpy")
        # A missing label is NaN, which equals nothing.
        labels = tuple(tuple(axis.to_numpy(object, na_value=None)) for axis in (a.to_flat_index() for a in value.axes))
        return tensor, spec._replace(labels=labels)
    library: Library = "numpy"
    if isinstance(value, int | float | complex | list | tuple) and not isinstance(value, np.generic):
        library = "tuple" if isinstance(value, tuple) else "list"
    return _read_numpy(value.toarray() if hasattr(value, "toarray") else np.asarray(value), library)


def readable(tensor: Tensor, spec: TensorSpec) -> Tensor:
    """A plain, dense tensor. This may copy, so it waits until the shape has been checked."""
    if type(tensor) is Tensor and not spec.sparse and not isinstance(spec.narrow, torch.dtype):
        return tensor
    try:
        if spec.sparse:
            tensor = _as_real(tensor.to_dense())
        plain = torch.empty(spec.shape, dtype=spec.dtype, device=spec.device)
        try:
            return plain.copy_(tensor)
        except Exception:  # Quantised weights often support little else.
            return plain.copy_(tensor.dequantize())
    except Exception as error:  # A subclass may raise anything.
        failure = f"is a {type(tensor).__name__} whose values cannot be read ({type(error).__name__})"
        raise UnusableUpdate(f"{failure}; convert it to a plain tensor") from None


def write_array(tensor: Tensor, spec: TensorSpec) -> Any:
    if spec.is_complex:
        tensor = torch.view_as_complex(tensor)
    if spec.library == "torch":
        tensor = tensor.to(spec.narrow) if isinstance(spec.narrow, torch.dtype) else tensor
        if spec.sparse:
            layout, blocks, dense = spec.sparse
            return tensor.to_sparse(layout=layout, blocksize=blocks, dense_dim=dense)
        return tensor
    if spec.library == "numpy":
        return tensor.numpy().astype(spec.narrow) if isinstance(spec.narrow, np.dtype) else tensor.numpy()
    return tensor.tolist() if spec.library == "list" else _as_tuples(tensor.tolist())


def view_as_tensor(array: np.ndarray) -> Tensor:
    """Share a numeric array's memory, read-only or not. Only forms that torch cannot address are copied."""
    native = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 16 if array.dtype.kind == 'c' else 8)}")
    addressable = array.flags.aligned and all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if array.dtype != native or not addressable or not array.size:
        with np.errstate(over="ignore"):
            return torch.from_numpy(array.astype(native))
    if not array.flags.writeable or array.dtype.char != native.char:
        return view_read_only(array)
    return torch.from_numpy(array)


def view_read_only(array: np.ndarray) -> Tensor:
    """torch warns about read-only memory, and hiding a warning is not thread-safe. Nothing here writes to it."""
    return torch.from_numpy(np.asarray(_Writable(array)))


class _Writable:
    """Keeps an array alive, and describes it to NumPy as writable."""

    __slots__ = ("_array",)

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    @property
    def __array_interface__(self) -> dict[str, Any]:
        interface = self._array.__array_interface__
        interface["data"] = (interface["data"][0], False)
        return interface


def _read_tensor(value: Tensor) -> tuple[Tensor, TensorSpec]:
    plain = type(value) is Tensor and value.dtype in _DTYPES and value.layout == torch.strided
    if plain and not (value.is_meta or value.is_nested):
        return value.resolve_neg(), TensorSpec(tuple(value.shape), value.dtype, value.device, "torch")
    if nn.parameter.is_lazy(value) or value.is_meta:
        raise UnusableUpdate("is uninitialised or on the meta device, so it holds no values; run or load the model")
    if value.is_nested:
        raise UnusableUpdate("is a nested tensor; pad it with to_padded_tensor()")
    if hasattr(value, "get_mask"):
        if not value.get_mask().all():
            raise UnusableUpdate(_MASKED)
        value = value.get_data()  # type: ignore[attr-defined]
    if type(value).__torch_dispatch__ is Tensor.__torch_dispatch__:
        value = value.as_subclass(Tensor) if type(value) is not Tensor else value
    dtype, is_complex = value.dtype.to_real(), value.is_complex()
    narrow = dtype if str(dtype).startswith("torch.float8") else None
    if not narrow and dtype not in _DTYPES:
        raise UnusableUpdate(_dtype_reason(value.dtype))
    shape = (*value.shape, 2) if is_complex else tuple(value.shape)
    spec = TensorSpec(shape, torch.float32 if narrow else dtype, value.device, "torch", is_complex, narrow)
    if value.is_mkldnn:
        return value.to_dense(), spec
    if value.layout != torch.strided:
        blocked = value.layout in (torch.sparse_bsr, torch.sparse_bsc)
        blocks = tuple(value.values().shape[value.ndim - value.dense_dim() - 1 :][:2]) if blocked else None
        return value, spec._replace(sparse=(value.layout, blocks, value.dense_dim()))
    return _as_real(value), spec


def _read_numpy(array: np.ndarray, library: Library) -> tuple[Tensor, TensorSpec]:
    narrow = None
    # ml_dtypes registers bfloat16 and its kin as user types, under whatever kind.
    if array.dtype.isbuiltin == 2 and np.can_cast(array.dtype, np.float32):
        narrow, array = array.dtype, array.astype(np.int8 if "int" in array.dtype.name else np.float32)
    if array.dtype.kind not in "fiubc":
        raise NotNumeric(_dtype_reason(array.dtype))
    tensor = _as_real(view_as_tensor(array))
    return tensor, TensorSpec(tuple(tensor.shape), tensor.dtype, _CPU, library, array.dtype.kind == "c", narrow)


class NotNumeric(UnusableUpdate):
    """An array of text, dates or objects. Within a container it is an entry like any other that is not a number."""


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj().resolve_neg()) if tensor.is_complex() else tensor.resolve_neg()


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _dtype_reason(dtype: object) -> str:
    return f"has dtype {quote(str(dtype))}, which holds no numbers that can be read; convert it to a float dtype"


Slot = TensorSpec  # Released pickles look for it under this name.
