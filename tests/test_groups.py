"""Each group of entries gets its own median."""

import numpy as np
import pytest
import torch

from robustagg import AdaptiveClipping, aggregate
from tests.support.oracle import error_in_spreads, exact_median, norms
from tests.support.rounds import on_legacy, on_messages

pytestmark = pytest.mark.usefixtures("backend")


def scaffold_round(n=7):
    """Return the clients' short steps, their long control variates, and the updates that hold both.

    Two clients hide a push of a hundred steps in theirs.
    """
    generator = np.random.default_rng(0)
    steps = generator.normal(size=(n, 30))
    variates = 1e3 * generator.normal(size=(n, 90))
    steps[:2] += 100
    updates = []
    for step, variate in zip(steps, variates, strict=True):
        updates.append({"w.a": step[:10], "variate": variate, "w.b": step[10:]})
    return steps, variates, updates


def prefix_of(key):
    return key.partition(".")[0]


@pytest.mark.parametrize("n", [7, 300])
def test_a_long_entry_does_not_hide_an_attack_on_the_rest(n):
    steps, variates, updates = scaffold_round(n)
    result = aggregate(updates, groups=prefix_of)
    assert error_in_spreads(np.concatenate([result.value["w.a"], result.value["w.b"]]), steps) <= 1e-5
    assert error_in_spreads(result.value["variate"], variates) <= 1e-5
    assert list(result.suspects) == [0, 1]
    assert not aggregate(updates).suspects


def test_the_report_sums_over_the_groups():
    steps, variates, updates = scaffold_round()
    distances = [norms(part - exact_median(part)) for part in (steps, variates)]
    result = aggregate(updates, groups=prefix_of)
    np.testing.assert_allclose(result.distances, np.hypot(*distances), rtol=1e-5)
    influence_by_group = [(1 / in_group) / sum(1 / in_group) for in_group in distances]
    expected_influence = np.average(influence_by_group, axis=0, weights=[30, 90])
    np.testing.assert_allclose(result.influence, expected_influence, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"pre": [AdaptiveClipping(2)]}])
def test_entries_are_as_if_alone_and_nan_in_one_rejects_in_all(options):
    *_, updates = scaffold_round()
    faulty = updates[3] | {"w.b": np.where(np.arange(20) == 1, np.nan, 0)}
    value = aggregate([*updates, faulty], groups="entries", **options).value
    for key, entry in value.items():
        entries = [update[key] for update in updates]
        # None is rejected too, and so counts against f as the faulty update does.
        alone = aggregate([*entries, None], **options).value
        np.testing.assert_allclose(entry, alone, atol=1e-5 * abs(alone).max())


def test_every_group_is_read_twice(passes_made):
    values = torch.randn(9, 3, 20_000, generator=torch.Generator().manual_seed(0))
    aggregate([list(three_entries) for three_entries in values], groups="entries")
    assert passes_made == ["products"] * 3 + ["combine"] * 3


@pytest.mark.parametrize("federate", [on_messages, on_legacy])
def test_in_the_strategies(federate):
    steps, _, updates = scaffold_round()
    model = federate(updates[0] | {"w.a": np.zeros(10)}, updates, groups="entries").model
    assert error_in_spreads(model["w.a"], steps[:, :10]) <= 1e-5


@pytest.mark.parametrize("groups", ["layers", ["w.a"], lambda key: [key], lambda key: key + 1])
def test_a_mistake_is_named(groups):
    *_, updates = scaffold_round()
    with pytest.raises(ValueError, match="groups must"):
        aggregate(updates, groups=groups)
