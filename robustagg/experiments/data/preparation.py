"""Turn what a reader found into a `Dataset`: hold out a test set, fill gaps, standardise, and number the classes.

Every mean and deviation is taken over the training set alone, so that nothing of the test set leaks into training.
"""

import warnings

import numpy as np
import torch

from robustagg.errors import list_some, quote
from robustagg.experiments.data.dataset import Dataset, Examples, RawData, SitedDataset
from robustagg.experiments.data.provenance import Provenance, provenance_of, record_provenance
from robustagg.experiments.data.tables import Table
from robustagg.experiments.settings import GridWarning

_HELD_OUT = "a fixed random fifth of {}, held out from training"
_MAX_SCALE_RATIO = 100  # The largest column's standard deviation over the median column's, above which we warn.
_ALWAYS_ALLOWED_CLASSES = 20
_MAX_CHANNELS = 4


def prepare_arrays(raw: RawData, scale: str | None, class_names: tuple[str, ...] = ()) -> Dataset:
    """Check and standardise a reader's arrays, and return them as a data set with its provenance recorded.

    Args:
        raw: The arrays. If there is no test set, a fifth of the examples is held out.
        scale: "columns" standardises each column apart, and "whole" all the inputs together. None is like "whole",
            but warns if the columns' scales differ greatly.
        class_names: The names of the labels 0, 1, 2 and so on. They are used only if exactly those labels occur.
    """
    _check_inputs(raw.train.inputs)
    if raw.test is None:
        train, test = _hold_out_examples(raw.train)
        test_origin = _HELD_OUT.format("the examples")
    else:
        _check_inputs(raw.test.inputs)
        train = raw.train
        test = raw.test
        test_origin = "the one that comes with the data"

    if scale == "columns":
        train, test = _standardise_columns(train, test)
    elif scale is None and train.inputs.ndim == 2:
        _warn_of_unequal_scales(train.inputs)
    train_inputs = _as_model_inputs(train.inputs)
    test_inputs = _as_model_inputs(test.inputs)

    train_labels = _as_label_vector(train.labels)
    test_labels = _as_label_vector(test.labels)
    classes = _find_classes(train_labels, test_labels)

    if scale != "columns":
        _standardise_whole_in_place(train_inputs, test_inputs)
    data = Dataset(
        train_inputs=torch.from_numpy(train_inputs),
        train_labels=torch.from_numpy(np.searchsorted(classes, train_labels)),
        test_inputs=torch.from_numpy(test_inputs),
        test_labels=torch.from_numpy(np.searchsorted(classes, test_labels)),
    )
    record_provenance(data, Provenance(_name_classes(classes, class_names), test_origin))
    return data


def prepare_table(table: Table, scale: str) -> Dataset:
    """Return a table as a data set with its provenance recorded. A table with sites gives a `SitedDataset`."""
    if table.sites is None:
        train_rows, test_rows = _hold_out_rows(len(table.labels))
        test_origin = _HELD_OUT.format("the rows")
    else:
        train_rows, test_rows = _hold_out_rows_by_site(table.sites, table.site_names)
        test_origin = _HELD_OUT.format("each site's rows")
    if len(test_rows) == 0:
        raise ValueError(
            f"it needs at least 5 rows with a label, since a fifth is for testing, and has {len(train_rows)}"
        )

    inputs = _fill_missing(table.inputs, train_rows)
    train = Examples(inputs[train_rows], table.labels[train_rows])
    test = Examples(inputs[test_rows], table.labels[test_rows])
    data = prepare_arrays(RawData(train, test), scale, table.class_names)
    provenance = Provenance(provenance_of(data).class_names, test_origin, table.input_titles, table.repairs)

    if table.sites is not None:
        sites = torch.from_numpy(table.sites)
        data = SitedDataset(
            **vars(data), train_sites=sites[train_rows], test_sites=sites[test_rows], site_names=table.site_names
        )
    record_provenance(data, provenance)
    return data


def _hold_out_rows(count: int, min_test_rows: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the rows to train on, and of a fixed random fifth to test on."""
    shuffled = np.random.RandomState(0).permutation(count)
    test_count = max(count // 5, min_test_rows)
    return shuffled[test_count:], shuffled[:test_count]


def _hold_out_rows_by_site(sites: np.ndarray, site_names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Like `_hold_out_rows`, but each site holds out a fifth of its own rows, and at least one."""
    if len(site_names) < 2:
        raise ValueError(f"every row is of the site {quote(site_names[0])}; name another column as site, or none")
    rows_by_site = [np.flatnonzero(sites == site) for site in range(len(site_names))]
    too_small = [quote(name) for name, rows in zip(site_names, rows_by_site, strict=True) if len(rows) < 2]
    if too_small:
        raise ValueError(
            f"a site needs a row to train on and one to test on, but there is only one for {list_some(too_small)}; "
            "correct the name, remove the row, or name another column as site"
        )

    train_rows = []
    test_rows = []
    for rows in rows_by_site:
        train, test = _hold_out_rows(len(rows), min_test_rows=1)
        train_rows.append(rows[train])
        test_rows.append(rows[test])
    return np.concatenate(train_rows), np.concatenate(test_rows)


def _hold_out_examples(examples: Examples) -> tuple[Examples, Examples]:
    """Split the examples into a training set and a test set."""
    inputs, labels = examples
    if inputs.shape[:1] != labels.shape[:1] or labels.ndim == 0:
        raise ValueError(f"x and y must have one length, got shapes {inputs.shape} and {labels.shape}")
    train_rows, test_rows = _hold_out_rows(len(labels))
    train = Examples(inputs[train_rows], labels[train_rows])
    test = Examples(inputs[test_rows], labels[test_rows])
    return train, test


def _fill_missing(inputs: np.ndarray, train_rows: np.ndarray) -> np.ndarray:
    """Return the (rows, columns) inputs with each NaN replaced by its column's mean over the training rows.

    A column that is missing in every training row can teach nothing, and becomes 0 throughout.
    """
    train_inputs = inputs[train_rows]
    present_counts = (~np.isnan(train_inputs)).sum(0)
    means = np.nansum(train_inputs, 0) / present_counts.clip(min=1)
    # A constant column must stay constant, or scaling would magnify the rounding of its mean.
    means = means.clip(np.fmin.reduce(train_inputs), np.fmax.reduce(train_inputs))
    filled = np.where(np.isnan(inputs), means, inputs)
    return np.where(present_counts > 0, filled, 0.0)


def _check_inputs(inputs: np.ndarray) -> None:
    is_numeric = inputs.dtype.kind in "fiub"  # Float, signed or unsigned integer, or bool.
    if not is_numeric or inputs.size == 0 or inputs.ndim == 0:
        raise ValueError(f"the inputs must be finite numbers, got {inputs.dtype} of shape {inputs.shape}")
    if inputs.dtype.kind != "f":
        return
    rows = inputs.reshape(len(inputs), -1)
    is_finite = np.isfinite(rows)
    if not is_finite.all():
        row, column = divmod(int(is_finite.argmin()), rows.shape[1])
        found = f"row {row}, column {column} (counting from 0) holds {rows[row, column]}"
        raise ValueError(f"the inputs must be finite numbers, but {found}; fill it in, or remove the row")


def _standardise_columns(train: Examples, test: Examples) -> tuple[Examples, Examples]:
    """Give each column mean 0 and deviation 1 over the training set. A constant column is only centred."""
    # This works in float64, since a column such as a time can vary by less than float32 resolves.
    means = train.inputs.mean(0, dtype=float)
    deviations = train.inputs.std(0, dtype=float)
    is_varying = np.ptp(train.inputs.astype(float), axis=0) > 0
    divisors = np.where(is_varying, deviations, 1)
    scaled_train = Examples((train.inputs - means) / divisors, train.labels)
    scaled_test = Examples((test.inputs - means) / divisors, test.labels)
    return scaled_train, scaled_test


def _standardise_whole_in_place(train_inputs: np.ndarray, test_inputs: np.ndarray) -> None:
    """Shift and scale all the inputs alike, so that the training set has mean 0 and deviation 1."""
    mean = float(train_inputs.mean(dtype=float))
    deviation = float(train_inputs.std(dtype=float))
    if deviation == 0:
        deviation = 1.0
    for inputs in (train_inputs, test_inputs):
        torch.from_numpy(inputs).sub_(mean).div_(deviation)


def _warn_of_unequal_scales(inputs: np.ndarray) -> None:
    """Warn if one column's deviation dwarfs the others'.

    This only warns, because scaling an .npz file by column unasked would change the keys of its stored runs.
    """
    deviations = inputs.std(0, dtype=float)
    if not deviations.any():
        return
    typical_deviation = np.median(deviations[deviations > 0])
    if deviations.max() > _MAX_SCALE_RATIO * typical_deviation:
        warnings.warn(
            "the columns' scales differ greatly, so most will barely count. "
            'Give data = { path = ..., scale = "columns" }, or scale = "whole" to keep them as they are.',
            GridWarning,
            stacklevel=4,  # The caller of `load_data`.
        )


def _as_model_inputs(inputs: np.ndarray) -> np.ndarray:
    """Return a float32 copy, in which each image has the shape (channels, height, width)."""
    if inputs.ndim in (1, 3):
        # Single numbers gain an axis of one feature, and grey images an axis of one channel.
        inputs = inputs[:, None]
    elif inputs.ndim == 4 and inputs.shape[3] <= _MAX_CHANNELS < inputs.shape[1]:
        # The channels are stored last.
        inputs = inputs.transpose(0, 3, 1, 2)
    return inputs.astype(np.float32, order="C")


def _as_label_vector(labels: np.ndarray) -> np.ndarray:
    is_one_per_example = labels.shape[1:] in ((), (1,))
    if not is_one_per_example or _has_fractions_or_nan(labels):
        found = f"got {labels.dtype} of shape {labels.shape}"
        raise ValueError(f"the labels must be one class per example, not a regression target, one-hot or NaN; {found}")
    return labels.reshape(-1)


def _has_fractions_or_nan(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f" and not (labels == labels.round()).all()


def _find_classes(train_labels: np.ndarray, test_labels: np.ndarray) -> np.ndarray:
    """Return the distinct labels of both sets, sorted."""
    classes = np.unique(np.concatenate([train_labels, test_labels]))
    if len(classes) < 2:
        raise ValueError(f"the labels must have at least 2 classes, got {len(classes)}")
    if len(classes) > max(_ALWAYS_ALLOWED_CLASSES, len(train_labels) / 2):
        raise ValueError(f"the labels take {len(classes)} values, so they look like a regression target; bin them")
    return classes


def _name_classes(classes: np.ndarray, known_names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the known names if the classes are their indices, and otherwise the labels themselves as text."""
    labels = classes.tolist()
    if labels == list(range(len(known_names))):
        return known_names
    return tuple(str(label).removesuffix(".0") for label in labels)
