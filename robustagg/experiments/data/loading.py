"""`load_data`, which checks its options, chooses the reader for a source, and prepares what that reader finds."""

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from robustagg.errors import check_integer, quote
from robustagg.experiments.data.benchmarks import benchmark_class_names, read_benchmark
from robustagg.experiments.data.cells import DECIMAL_MARKS
from robustagg.experiments.data.dataset import Dataset, Examples, RawData
from robustagg.experiments.data.dates import DATE_ORDERS
from robustagg.experiments.data.images import read_image_folders
from robustagg.experiments.data.preparation import prepare_arrays, prepare_table
from robustagg.experiments.data.tables import TableOptions, read_table
from robustagg.experiments.extras import require

_NPZ_KEYS = ("x_train", "y_train", "x_test", "y_test")
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat", ".data", ".xlsx", ".xls"}
_READ_ERRORS = (OSError, ValueError, TypeError, KeyError, EOFError, zlib.error, zipfile.BadZipFile)


def load_data(
    source: str | Path,
    *,
    label: str | int | None = None,
    ignore: Sequence[str | int] = (),
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    subset: str | None = None,
    size: int | None = None,
    scale: Literal["columns", "whole"] | None = None,
    site: str | int | None = None,
    categories: Sequence[str | int] = (),
    header: bool | Sequence[str] | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
) -> Dataset:
    """Read classification data, and standardise it for training.

    If the source has no test set, a fixed random fifth of it is held out. In a table, a missing cell takes its column's
    mean over the training rows, and a row without a label or a site is dropped. A `GridWarning` reports both.

    Args:
        source: "digits" for scikit-learn's handwritten digits, or the path of one of these:
            a table, as text or .xlsx;
            an .npz file that holds x and y, or x_train, y_train, x_test and y_test;
            a folder of images with one folder per class, or with such a `train` and a `test` or `val` folder;
            a folder of IDX files, such as MNIST's, or of CIFAR's binary files.
        label: The table's column of classes.
        ignore: The table's columns that are not inputs, such as names.
        decimal: The decimal mark, for a table that leaves it in doubt.
        encoding: The text encoding, for a table that leaves it in doubt.
        subset: Which set to read from a folder that holds several, such as EMNIST's "balanced".
        size: The side, in pixels, to which a folder's images are resized. By default they take their commonest size,
            shrunk to fit 64.
        scale: Whether the inputs get mean 0 and deviation 1 by column or as a whole. The default is "columns" for a
            table, and "whole" for other data.
        site: The table's column that says which site each row belongs to.
        categories: The table's columns that hold codes, although they look like numbers.
        header: For a table without a header row: a list of names, or False to call the columns 1, 2, 3 and so on.
            True accepts a header row even if it looks like data.
        dates: The order of day, month and year, for a table that leaves it in doubt.

    Returns:
        A `Dataset` with float32 inputs, and with images shaped (channels, height, width). If `site` is given, it is a
        `SitedDataset`.

    Raises:
        ValueError: If the source is missing or cannot be used, or an option has a value that is not allowed.
        TypeError: If an option has the wrong type.
        ImportError: If the source needs a package of the `experiments` extra that is not installed.

    Example:
        >>> data = load_data("digits")
        >>> data.train_inputs.shape
        torch.Size([1438, 1, 8, 8])
        >>> data.classes
        10
    """
    _check_choice("decimal", decimal, DECIMAL_MARKS)
    _check_choice("scale", scale, ("columns", "whole"))
    _check_choice("dates", dates, DATE_ORDERS)
    if not isinstance(encoding, str | None) or not isinstance(subset, str | None):
        raise TypeError("encoding and subset must be strings")
    if not isinstance(header, bool | None) and not _is_list_of_names(header):
        raise TypeError(f"header must be true, false or a list of the columns' names, got {quote(header)}")
    table_options = TableOptions(
        label=_optional_column_name("label", label),
        site=_optional_column_name("site", site),
        ignore=_column_names("ignore", ignore),
        categories=_column_names("categories", categories),
        header=header,
        decimal=decimal,
        dates=dates,
        encoding=encoding,
    )
    path = Path(source).expanduser()
    is_table = source != "digits" and _is_table(path, has_label=label is not None)
    if site is not None and not is_table:
        raise ValueError(f"site names a table's column, so it needs a table and its label, got {str(source)!r}")
    if size is not None:
        check_integer("size", size, 1)

    if source == "digits":
        return prepare_arrays(_read_digits(), scale)
    if not path.exists():
        raise ValueError(
            'data must be "digits", a folder of IDX files or an .npz file, a table, or a folder of images or CIFAR '
            f"files, but {str(path)!r} does not exist"
        )
    try:
        if is_table:
            return prepare_table(read_table(path, table_options), scale or "columns")
        if path.is_dir():
            return prepare_arrays(_read_folder(path, subset, size), scale, benchmark_class_names(path))
        return prepare_arrays(_read_npz(path), scale)
    except _READ_ERRORS as error:
        raise ValueError(f"the data in {str(path)!r} cannot be used: {error}") from None


def _check_choice(option: str, value: object, allowed: Sequence[str]) -> None:
    if value is not None and value not in allowed:
        choices = " or ".join(repr(choice) for choice in allowed)
        raise ValueError(f"{option} must be {choices}, got {quote(value)}")


def _is_list_of_names(header: object) -> bool:
    if not isinstance(header, list | tuple) or not header:
        return False
    return all(isinstance(name, str) and name.strip() for name in header)


def _column_name(option: str, name: object) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int):
        raise TypeError(f"{option} must name columns by strings or integers, got {quote(name)}")
    return str(name)


def _optional_column_name(option: str, name: object) -> str | None:
    if name is None:
        return None
    return _column_name(option, name)


def _column_names(option: str, names: object) -> list[str]:
    """Return the columns that an option lists. A single name stands for a list of one."""
    if isinstance(names, str) or not isinstance(names, Sequence):
        return [_column_name(option, names)]
    return [_column_name(option, name) for name in names]


def _is_table(path: Path, has_label: bool) -> bool:
    suffix = path.suffix.lower()
    if path.is_dir() or suffix == ".npz":
        return False
    return has_label or suffix in _TABLE_SUFFIXES


def _read_digits() -> RawData:
    require("sklearn")
    from sklearn.datasets import load_digits

    digits = load_digits()
    return RawData(Examples(digits.images, digits.target))


def _read_folder(folder: Path, subset: str | None, size: int | None) -> RawData:
    benchmark = read_benchmark(folder, subset)
    if benchmark is not None:
        return benchmark
    return read_image_folders(folder, size)


def _read_npz(path: Path) -> RawData:
    """Read the arrays of an .npz file, whatever the case of their names."""
    if not zipfile.is_zipfile(path):
        raise ValueError("it is not an .npz archive; for a table, give its label column")
    with np.load(path, allow_pickle=False) as archive:
        stored_names = {name.lower(): name for name in archive.files}

        def read_examples(inputs_key: str, labels_key: str) -> Examples:
            return Examples(archive[stored_names[inputs_key]], archive[stored_names[labels_key]])

        if all(key in stored_names for key in _NPZ_KEYS):
            return RawData(read_examples("x_train", "y_train"), read_examples("x_test", "y_test"))
        if "x" in stored_names and "y" in stored_names:
            return RawData(read_examples("x", "y"))
        raise ValueError(f"it must hold x and y, or {', '.join(_NPZ_KEYS)}, and holds {archive.files}")
