"""What is known of a loaded data set beyond its tensors, for the report."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from robustagg.experiments.data.dataset import Dataset


class Provenance(NamedTuple):
    """How a data set was made from its source.

    Attributes:
        class_names: The names of the labels 0, 1, 2 and so on.
        test_set: Where the test set came from, in words.
        columns: The titles of a table's columns that became inputs.
        repairs: Which of a table's cells were filled in and which rows were dropped, in words.
    """

    class_names: tuple[str, ...]
    test_set: str
    columns: tuple[str, ...] = ()
    repairs: str = ""


# This is kept beside a data set and not in it, since a data set's fields decide the keys of stored runs.
_RECORDED: WeakKeyDictionary[Dataset, Provenance] = WeakKeyDictionary()


def record_provenance(data: Dataset, provenance: Provenance) -> None:
    """Keep the provenance for as long as the data set lives."""
    _RECORDED[data] = provenance


def provenance_of(data: Dataset) -> Provenance:
    """Return the recorded provenance, or a default for a data set that the user built from tensors."""
    if data in _RECORDED:
        return _RECORDED[data]
    class_names = tuple(str(label) for label in range(data.classes))
    return Provenance(class_names, test_set="given with the data")
