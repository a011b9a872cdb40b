"""Train a grid's runs, on one core or many, and resume them.

From the top down:

- `runner.py` finds the runs that are missing, by the keys from `fingerprint.py`, and writes the report.
- `workers.py` spreads those runs over local processes, and `cluster.py` over a Ray cluster.
- `training.py` trains and evaluates one run.
- `federation.py` simulates one round of it: sampling, local training, the attack and the aggregation rule.
- `population.py` partitions the data, `clients.py` computes the clients' updates, and `model.py` their gradients.

Apart from these, `offline.py` runs a command that starts Flower or Ray, and cleans up after it.
"""
