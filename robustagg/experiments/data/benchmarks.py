"""Read the IDX files of MNIST and its relatives, and the binary files of CIFAR."""

import gzip
import math
import re
from pathlib import Path

import numpy as np

from robustagg.experiments.data.dataset import Examples, RawData

# Unpacking an archive often adds a folder or two, so files are looked for at each of these depths.
_DEPTHS = ("", "*/", "*/*/")

_CIFAR_IMAGE_SHAPE = (3, 32, 32)
_CIFAR_CLASS_NAME_FILES = ("batches.meta.txt", "fine_label_names.txt")
_FASHION_MNIST_CLASS_NAMES = (
    "T-shirt/top",
    "Trouser",
    "Pullover",
    "Dress",
    "Coat",
    "Sandal",
    "Shirt",
    "Sneaker",
    "Bag",
    "Ankle boot",
)

_IDX_NAME = re.compile(r"(?P<prefix>.*?)(?P<part>train|t10k|test).*(?P<kind>images|labels)", re.IGNORECASE)
# Two files whose names differ only in this ending hold the same data.
_IDX_NAME_ENDING = re.compile(r"(idx[12]-\w+)?(\.gz)?$")
_NOT_IDX_SUFFIXES = {".tsv", ".csv", ".txt", ".md5", ".png", ".jpg", ".jpeg"}
_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_FIELD_BYTES = 4
_GZIP_MAGIC = b"\x1f\x8b"

_IdxFiles = dict[tuple[str, str], list[Path]]
"""One data set's files, by part ("train" or "t10k") and kind ("images" or "labels")."""


def read_benchmark(folder: Path, subset: str | None) -> RawData | None:
    """Read the CIFAR or IDX files in `folder`, or up to two folders down. Return None if there are none.

    `subset` chooses among several IDX data sets in one folder, such as EMNIST's.
    """
    for depth in _DEPTHS:
        files = sorted(path for path in folder.glob(f"{depth}*") if not path.name.startswith(".") and path.is_file())
        by_name = {path.name: path for path in files}
        if "test_batch.bin" in by_name:  # CIFAR-10.
            train_files = [path for path in files if path.match("data_batch_*.bin")]
            return _read_cifar(train_files, by_name["test_batch.bin"], label_bytes=1)
        if "train.bin" in by_name and "test.bin" in by_name:  # CIFAR-100.
            return _read_cifar([by_name["train.bin"]], by_name["test.bin"], label_bytes=2)
        if "test_batch" in by_name:
            raise ValueError("it holds CIFAR's Python version, whose pickles can run code; use the binary version")
        idx_files = [path for path in files if _is_named_like_idx(path)]
        if idx_files:
            return _read_idx_set(idx_files, subset)
    return None


def benchmark_class_names(folder: Path) -> tuple[str, ...]:
    """Return the names of the labels 0, 1, 2 and so on, or () if they are not known.

    CIFAR lists them in a file. IDX files hold no names, so Fashion-MNIST is recognised by its folder's name.
    """
    for depth in _DEPTHS:
        for name in _CIFAR_CLASS_NAME_FILES:
            path = next(folder.glob(depth + name), None)
            if path is not None:
                return tuple(path.read_text("utf-8", "replace").split())
    if re.fullmatch("fashion.?mnist", folder.name.lower()):
        return _FASHION_MNIST_CLASS_NAMES
    return ()


def _read_cifar(train_files: list[Path], test_file: Path, label_bytes: int) -> RawData:
    if not train_files:
        raise ValueError("it has test_batch.bin but no data_batch_1.bin")
    train = _read_cifar_records(train_files, label_bytes)
    test = _read_cifar_records([test_file], label_bytes)
    return RawData(train, test)


def _read_cifar_records(paths: list[Path], label_bytes: int) -> Examples:
    """Read files in which each record is `label_bytes` labels and then an image."""
    record_bytes = label_bytes + math.prod(_CIFAR_IMAGE_SHAPE)
    for path in paths:
        file_bytes = path.stat().st_size
        if file_bytes == 0 or file_bytes % record_bytes != 0:
            raise ValueError(f"{path.name} is not a whole number of records of {record_bytes} bytes; fetch it again")
    records = np.concatenate([np.fromfile(path, np.uint8).reshape(-1, record_bytes) for path in paths])
    images = records[:, label_bytes:].reshape(-1, *_CIFAR_IMAGE_SHAPE)
    # CIFAR-100 has two labels, of which the second is the fine one.
    labels = records[:, label_bytes - 1]
    return Examples(images, labels)


def _is_named_like_idx(path: Path) -> bool:
    return _IDX_NAME.match(path.name) is not None and _NOT_IDX_SUFFIXES.isdisjoint(path.suffixes)


def _read_idx_set(paths: list[Path], subset: str | None) -> RawData:
    sets = _group_idx_files(paths)
    if subset is None and len(sets) == 1:
        subset = next(iter(sets))
    if subset not in sets:
        raise ValueError(f"it holds the sets {', '.join(map(repr, sets))}; name one as subset")
    train = _read_idx_examples(sets[subset], "train")
    test = _read_idx_examples(sets[subset], "t10k")
    return RawData(train, test)


def _group_idx_files(paths: list[Path]) -> dict[str, _IdxFiles]:
    """Group files by the data set that their names start with: "letters" for emnist-letters-train-images-..."""
    sets: dict[str, _IdxFiles] = {}
    for path in paths:
        prefix, part, kind = _IDX_NAME.findall(path.name.lower())[0]
        if part == "test":
            part = "t10k"
        set_name = prefix.strip("-_. ").removeprefix("emnist-")
        files = sets.setdefault(set_name, {})
        files.setdefault((part, kind), []).append(path)
    return sets


def _read_idx_examples(files: _IdxFiles, part: str) -> Examples:
    images = _read_idx_file(_choose_idx_file(files, part, "images"))
    labels = _read_idx_file(_choose_idx_file(files, part, "labels"))
    if labels.ndim == 2:
        # QMNIST's extended labels are rows that start with the class.
        labels = labels[:, 0]
    return Examples(images, labels)


def _choose_idx_file(files: _IdxFiles, part: str, kind: str) -> Path:
    """Return the one file of a part and kind. It may be there in several forms, and then any of them serves.

    A file may lie beside its compressed copy, and QMNIST has its labels twice: plain, and extended.
    """
    candidates = files.get((part, kind), [])
    stems = {_IDX_NAME_ENDING.sub("", path.name) for path in candidates}
    if len(stems) != 1:
        raise ValueError(f"it must hold one file named like {part}-{kind}-*, and holds {len(candidates)}")
    return candidates[0]


def _read_idx_file(path: Path) -> np.ndarray:
    """Return the array in an IDX file, which may be compressed with gzip.

    The file starts with two zero bytes, a byte for the dtype and a byte for the number of dimensions. Each dimension's
    length follows in four big-endian bytes, and then come the values.
    """
    data = path.read_bytes()
    if data.startswith(_GZIP_MAGIC):
        data = gzip.decompress(data)
    if len(data) < _IDX_FIELD_BYTES or data[:2] != b"\0\0" or data[2] not in _IDX_DTYPES:
        raise ValueError(f"{path.name} is not an IDX file")
    dtype = np.dtype(_IDX_DTYPES[data[2]])
    ndim = data[3]

    header_bytes = _IDX_FIELD_BYTES * (1 + ndim)
    length_offsets = range(_IDX_FIELD_BYTES, header_bytes, _IDX_FIELD_BYTES)
    shape = [int.from_bytes(data[offset : offset + _IDX_FIELD_BYTES], "big") for offset in length_offsets]
    if len(data) - header_bytes != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path.name} has {len(data)} bytes, which does not fit its shape {shape}")
    return np.frombuffer(data, dtype, offset=header_bytes).reshape(shape)
