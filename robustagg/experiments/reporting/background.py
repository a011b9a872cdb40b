"""Describe an experiment's data, rules, attacks and splits, for the explanations in its report."""

from collections.abc import Iterable, Mapping

from robustagg.errors import list_some
from robustagg.experiments.data.dataset import Dataset, SitedDataset
from robustagg.experiments.data.provenance import provenance_of
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.reporting.glossary import meaning_of, terms_in
from robustagg.experiments.settings import label_of

Background = dict[str, dict[str, str]]
"""Explanations, by their section's heading and then by the name that they explain."""
_MOST_LISTED = 30
"""A longer list of columns, classes or sites is cut short."""


def describe_experiment(experiment: Experiment, source: str) -> Background:
    """Return what a reader must know to understand this experiment's figures. `source` names its data."""
    rules = _explain_each(experiment.rules)
    attacks = _explain_each(experiment.attacks)
    splits = _explain_each(experiment.splits)
    terms = terms_in([*rules.values(), *attacks.values(), *splits.values()])
    return {
        "The data": _describe_data(experiment.data, source),
        "The rules": rules,
        "The attacks": attacks,
        "The splits": splits,
        "Words and symbols": terms,
    }


def _explain_each(items_by_label: Mapping[str, object]) -> dict[str, str]:
    explanations = {}
    for label, item in items_by_label.items():
        explanation = meaning_of(item)
        default_label = label_of(item)
        if label != default_label:
            # A label of the user's own does not show what it stands for, or with which settings.
            explanation = f"`{default_label}`: {explanation}"
        explanations[label] = explanation
    return explanations


def _describe_data(data: Dataset, source: str) -> dict[str, str]:
    provenance = provenance_of(data)
    if source == "digits":
        source = "scikit-learn's handwritten digits"
    test_counts = data.test_labels.bincount(minlength=data.classes).tolist()
    classes = _list_with_counts(provenance.class_names, test_counts)
    facts = {
        "Source": source,
        "Inputs": _describe_inputs(data, provenance.columns),
        "Classes": f"{data.classes}, with their test examples: {classes}",
        "Training set": f"{len(data.train_labels):,} examples",
        "Test set": _describe_test_set(test_counts, provenance.test_set),
        "Repairs": provenance.repairs,
    }
    if isinstance(data, SitedDataset):
        facts["Sites"] = _describe_sites(data)
    return {name: fact for name, fact in facts.items() if fact}


def _describe_inputs(data: Dataset, columns: tuple[str, ...]) -> str:
    shape = " × ".join(str(size) for size in data.train_inputs.shape[1:])
    if columns:
        return f"{shape} numbers, from the columns {list_some(columns, _MOST_LISTED)}"
    return f"{shape} numbers"


def _describe_test_set(class_counts: list[int], how_chosen: str) -> str:
    size = sum(class_counts)
    majority_share = max(class_counts) / size
    baseline = f"Always answering with its commonest class would score {majority_share:.1%}."
    return f"{size:,} examples: {how_chosen}. {baseline}"


def _describe_sites(data: SitedDataset) -> str:
    train_counts = data.train_sites.bincount(minlength=len(data.site_names)).tolist()
    test_counts = data.test_sites.bincount(minlength=len(data.site_names)).tolist()
    sizes = [f"{train} + {test}" for train, test in zip(train_counts, test_counts, strict=True)]
    sites = _list_with_counts(data.site_names, sizes)
    return f"{len(train_counts)}, with their training + test examples: {sites}"


def _list_with_counts(names: Iterable[str], counts: Iterable[object]) -> str:
    entries = [f"{name} ({count})" for name, count in zip(names, counts, strict=True)]
    return list_some(entries, _MOST_LISTED)
