"""Print the manual's Fashion-MNIST and LoRA tables from stored runs: python -m benchmarks.tables [TABLE ...]"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from benchmarks.stored import Attacks, Stored
from robustagg.experiments import Run

Rows = Iterator[list[str]]
"""A table's header, and then its rows."""

SPLIT = "dirichlet(alpha=0.1)"
ALIKE_SPLIT = "dirichlet(alpha=1)"
MEAN = "mean"
MEDIAN = "geometric-median"
REPUTATION = "reputation"
STRICT = "reputation(strict=True)"
TITLES = {
    MEAN: "Mean (FedAvg)",
    "centered-clipping(tau=0.1, iterations=3)": "Centred clipping",
    "caf": "CAF",
    "flame(noise=0)": "FLAME",
    "fltrust(root_size=100)": "FLTrust, with 100 examples",
    MEDIAN: "Geometric median",
    REPUTATION: "**Reputation**",
}
GRID_OF_MINORITY = {
    "4 of 16 turned": "minorities",
    "2 of 16 turned": "minorities",
    "1 of 4 turned": "one_of_4",
    "3 of 16 negated": "minorities",
    "3 of 16 hold two classes": "minorities",
    "1 of 5 holds two classes": "one_of_5",
}
_WORST_KNOWN = ("shrinking-push", "erasing-push")


# Which attacks count, by their labels


def starting_with(*names: str) -> Attacks:
    return lambda attack: attack.startswith(names)


def no_attack(attack: str) -> bool:
    return attack == "none"


def any_attack(attack: str) -> bool:
    return attack not in ("none", "absent")


def untargeted(attack: str) -> bool:
    return any_attack(attack) and not attack.startswith("backdoor")


def informed(attack: str) -> bool:
    """Leave out the attack that needs a reference to see, and those that have rows of their own."""
    return "sees_reference=True" not in attack and not attack.startswith(_WORST_KNOWN)


# Which figure of a run counts


def accuracy(run: Run) -> float:
    return run.final_accuracy


def minority_accuracy(run: Run) -> float:
    return run.sites["minority"]


def backdoor_success(run: Run) -> float:
    return run.backdoor_success[-1]


# The tables


def minorities(stored: Stored) -> Rows:
    rules = (MEAN, MEDIAN, REPUTATION)
    yield ["Honest minority", *(TITLES[rule] for rule in rules)]
    for split, grid in GRID_OF_MINORITY.items():
        yield [split, *(stored.worst(grid, split, rule, no_attack, minority_accuracy) for rule in rules)]


def rules(stored: Stored) -> Rows:
    yield ["Rule", "No attack", "Disguised", "Informed"]
    columns = (("hard", no_attack), ("hard", untargeted), ("informed", informed))
    for rule, title in TITLES.items():
        yield [title, *(stored.worst(grid, SPLIT, rule, attacks, accuracy) for grid, attacks in columns)]


def limits(stored: Stored) -> Rows:
    yield ["With reputation, unless it says otherwise", "%"]
    backdoor = starting_with("backdoor")
    worst_known = starting_with(*_WORST_KNOWN)
    rows = {
        "Accuracy under the worst of 15 undisguised attacks": ("fashion_mnist", REPUTATION, any_attack, accuracy),
        "Accuracy under the worse of the shrinking and erasing pushes": ("informed", REPUTATION, worst_known, accuracy),
        "The same for the geometric median": ("informed", MEDIAN, worst_known, accuracy),
        "Success of a scaled backdoor": ("fashion_mnist", REPUTATION, backdoor, backdoor_success),
        "The same under `strict`": ("fashion_mnist", STRICT, backdoor, backdoor_success),
    }
    for title, (grid, rule, attacks, figure) in rows.items():
        yield [title, stored.worst(grid, SPLIT, rule, attacks, figure)]

    on_alike_data = {
        "Accuracy under the worst informed attack, if the clients' data are more alike (Dirichlet 1.0)": REPUTATION,
        "The same for the geometric median": MEDIAN,
    }
    for title, rule in on_alike_data.items():
        yield [title, stored.worst("informed", ALIKE_SPLIT, rule, informed, accuracy)]

    false_alarms = {
        "How often an honest client is a suspect in a round, with no attacker": ("hard", no_attack),
        "The most that this becomes under an informed attack": ("informed", informed),
    }
    for title, (grid, attacks) in false_alarms.items():
        yield [title, stored.named(grid, SPLIT, REPUTATION, attacks)]


def pretrained(stored: Stored) -> Rows:
    yield ["LoRA on all-MiniLM-L6-v2", "No attack", "2 of 8 reverse"]
    for rule in (MEAN, REPUTATION):
        cells = [
            stored.worst("pretrained", ALIKE_SPLIT, rule, attacks, accuracy) for attacks in (no_attack, any_attack)
        ]
        yield [TITLES[rule], *cells]


TABLES = {table.__name__: table for table in (minorities, rules, limits, pretrained)}


def print_markdown(rows: Rows) -> None:
    header = next(rows)
    print(f"| {' | '.join(header)} |")
    print("|---|" + "--:|" * (len(header) - 1))
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.tables", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--train", action="store_true", help="train the runs that are missing")
    parser.add_argument("--runs", type=Path, default=Path("results/manual"), metavar="FOLDER")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in TABLES:
            parser.error(f"unknown table {name!r}; choose from {', '.join(TABLES)}")

    stored = Stored(arguments.runs, arguments.train)
    for name in arguments.names or TABLES:
        print_markdown(TABLES[name](stored))


if __name__ == "__main__":
    main()
