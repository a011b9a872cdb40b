"""Classification data: scikit-learn's digits, a folder of IDX files, or an .npz file."""

import gzip
import math
import zipfile
import zlib
from pathlib import Path

import numpy as np
import torch

from robustagg.experiments.data.dataset import Dataset
from robustagg.experiments.extras import require

_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NPZ_KEYS = ("x_train", "y_train", "x_test", "y_test")
_CHOICES = 'data must be "digits", a folder of IDX files or an .npz file'


def load_data(source: str | Path) -> Dataset:
    """Read "digits", a folder of IDX files or an .npz file. Inputs are scaled to mean 0 and deviation 1."""
    if source == "digits":
        require("sklearn")
        from sklearn.datasets import load_digits

        digits = load_digits()
        return _prepare(*_hold_out(digits.images, digits.target))
    path = Path(source).expanduser()
    if not path.exists():
        raise ValueError(f"{_CHOICES}, but {str(path)!r} does not exist")
    try:
        return _prepare(*(_read_idx_folder(path) if path.is_dir() else _read_npz(path)))
    except (OSError, ValueError, TypeError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{_CHOICES}, but {str(path)!r} cannot be used: {error}") from None


def _read_npz(path: Path) -> list[np.ndarray]:
    if not zipfile.is_zipfile(path):
        raise ValueError("it is not an .npz archive")
    with np.load(path, allow_pickle=False) as archive:
        names = {name.lower(): name for name in archive.files}
        if names.keys() >= set(_NPZ_KEYS):
            return [archive[names[key]] for key in _NPZ_KEYS]
        if names.keys() >= {"x", "y"}:
            return _hold_out(archive[names["x"]], archive[names["y"]])
        raise ValueError(f"it must hold x and y, or {', '.join(_NPZ_KEYS)}, and holds {archive.files}")


def _read_idx_folder(folder: Path) -> list[np.ndarray]:
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    arrays = []
    for parts in (("train",), ("t10k", "test")):
        for kind in ("images", "labels"):
            matches = [path for path in files if kind in path.name and any(part in path.name for part in parts)]
            if len({path.name.removesuffix(".gz") for path in matches}) != 1:
                raise ValueError(f"it must hold one file named like {parts[0]}-{kind}-*, and holds {len(matches)}")
            arrays.append(_read_idx(matches[0]))
    return arrays


def _read_idx(path: Path) -> np.ndarray:
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if len(data) < 4 or data[:2] != b"\0\0" or data[2] not in _IDX_DTYPES:
        raise ValueError(f"{path.name} is not an IDX file")
    start, dtype = 4 + 4 * data[3], np.dtype(_IDX_DTYPES[data[2]])
    shape = [int.from_bytes(data[offset : offset + 4], "big") for offset in range(4, start, 4)]
    if len(data) - start != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path.name} has {len(data)} bytes, which does not fit its shape {shape}")
    return np.frombuffer(data, dtype, offset=start).reshape(shape)


def _hold_out(inputs: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """A fixed fifth for testing."""
    if inputs.shape[:1] != labels.shape[:1] or not labels.ndim:
        raise ValueError(f"x and y must have one length, got shapes {inputs.shape} and {labels.shape}")
    test, train = np.split(np.random.RandomState(0).permutation(len(labels)), [len(labels) // 5])
    return [inputs[train], labels[train], inputs[test], labels[test]]


def _prepare(*arrays: np.ndarray) -> Dataset:
    train_inputs, test_inputs = (_as_inputs(inputs) for inputs in arrays[::2])
    train_labels, test_labels = (_as_labels(labels) for labels in arrays[1::2])
    classes = np.unique(np.concatenate([train_labels, test_labels]))
    if len(classes) < 2:
        raise ValueError(f"the labels must have at least 2 classes, got {len(classes)}")
    mean, deviation = float(train_inputs.mean(dtype=float)), float(train_inputs.std(dtype=float)) or 1.0
    return Dataset(
        torch.from_numpy(train_inputs).sub_(mean).div_(deviation),
        torch.from_numpy(np.searchsorted(classes, train_labels)),
        torch.from_numpy(test_inputs).sub_(mean).div_(deviation),
        torch.from_numpy(np.searchsorted(classes, test_labels)),
    )


def _as_inputs(inputs: np.ndarray) -> np.ndarray:
    """float32, with images as (channels, height, width)."""
    if inputs.dtype.kind not in "fiub" or not inputs.size or not np.isfinite(inputs).all():
        raise ValueError(f"the inputs must be finite numbers, got {inputs.dtype} of shape {inputs.shape}")
    if inputs.ndim in (1, 3):
        inputs = inputs[:, None]
    elif inputs.ndim == 4 and inputs.shape[3] <= 4 < inputs.shape[1]:
        inputs = inputs.transpose(0, 3, 1, 2)
    return inputs.astype(np.float32, order="C")


def _as_labels(labels: np.ndarray) -> np.ndarray:
    if labels.shape[1:] not in ((), (1,)) or (labels.dtype.kind == "f" and not (labels == labels.round()).all()):
        raise ValueError(f"the labels must be one class per example, got {labels.dtype} of shape {labels.shape}")
    return labels.reshape(-1)
