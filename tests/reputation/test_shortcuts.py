"""The work that reputation spares itself."""

import numpy as np

from robustagg import Reputation, aggregate


def test_updates_with_the_same_values_in_another_order_are_no_copies():
    generator = np.random.default_rng(0)
    values = 1 + generator.normal(size=50)
    updates = np.array([generator.permutation(values) for _ in range(7)])
    updates[6] = updates[2]
    reasons = aggregate(updates, reputation=Reputation()).reasons
    assert [client for client, reason in reasons.items() if "same update" in reason] == [2, 6]


def test_a_result_that_is_plainly_near_the_median_takes_no_pass_to_bound(passes_made):
    updates = 1 + np.random.default_rng(0).normal(size=(1000, 300)).astype("f4")
    aggregate(updates, reputation=Reputation())
    # Every probe but the median's last is followed by the clients' components along it.
    assert passes_made.count("probe") == passes_made.count("extend") + 1
