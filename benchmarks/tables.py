"""Print the manual's accuracy tables from stored runs: python -m benchmarks.tables [--train] [TABLE ...]"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from benchmarks.stored import Attacks, Stored
from robustagg.experiments import Run

Rows = Iterator[list[str]]
SPLITS = ("dirichlet(alpha=1)", "dirichlet(alpha=0.1)")
DEFAULT, STRICT, REFERENCE = "reputation", "reputation(strict=True)", "reputation(reference=100)"
MINORITIES = {
    "4 of 16 turned": "minorities",
    "2 of 16 turned": "minorities",
    "1 of 4 turned": "one_of_4",
    "3 of 16 negated": "minorities",
    "3 of 16 hold two classes": "minorities",
    "1 of 5 holds two classes": "one_of_5",
}
RULES = {
    "mean": "Mean (FedAvg)",
    "centered-clipping(tau=0.1, iterations=3)": "Centred clipping",
    "caf": "CAF",
    "flame(noise=0)": "FLAME",
    "fltrust(root_size=100)": "FLTrust, with 100 examples",
    "geometric-median": "Geometric median",
    STRICT: "**Strict reputation**",
    DEFAULT: "**Reputation**",
    REFERENCE: "**With a reference** of 100",
}


def starting(*names: str) -> Attacks:
    return lambda attack: attack.startswith(names)


def any_attack(attack: str) -> bool:
    return attack not in ("none", "absent")


def disguised(attack: str) -> bool:
    return any_attack(attack) and not attack.startswith("backdoor")


def blind(attack: str) -> bool:
    return any_attack(attack) and "sees_reference=True" not in attack


def overall(run: Run) -> float:
    return run.final_accuracy


def minority(run: Run) -> float:
    return run.sites["minority"]


def minorities(stored: Stored) -> Rows:
    yield [
        "Honest minority",
        "FedAvg",
        "Median",
        "Strict",
        "**Reputation**",
        "While attacked",
        "Reference",
        "Reference without its kind",
    ]
    rules = (
        "mean",
        "geometric-median",
        STRICT,
        DEFAULT,
        DEFAULT,
        REFERENCE,
        "reputation(reference=100, reference_from=majority)",
    )
    attacks = [any_attack if place == 4 else starting("none") for place in range(len(rules))]
    for split, grid in MINORITIES.items():
        yield [split, *(stored.worst(grid, split, *column, minority) for column in zip(rules, attacks, strict=True))]


def rules(stored: Stored) -> Rows:
    yield ["Rule", "1.0: no attack", "disguised", "informed", "0.1: no attack", "disguised", "informed"]
    columns = (("hard", starting("none")), ("hard", disguised), ("informed", blind))
    for rule, title in RULES.items():
        yield [
            title,
            *(stored.worst(grid, split, rule, attacks, overall) for split in SPLITS for grid, attacks in columns),
        ]


def settings(stored: Stored) -> Rows:
    yield [
        "Setting",
        "Dirichlet",
        "FedAvg, no attack",
        "No attack",
        "Worst attack",
        "Reference: no attack",
        "worst attack",
    ]
    some = starting("sign-flip", "label-flip", "reverse")
    for title, grid, splits, with_reference in (
        ("15 undisguised attacks", "fashion_mnist", SPLITS, some),
        ("Clients send momenta", "momentum", SPLITS, some),
        ("10 of 100 clients a round", "sampled", SPLITS, some),
        ("Reversal under noise", "noisy", ["dirichlet(alpha=0.3)"], any_attack),
    ):
        clean = "hard" if grid == "fashion_mnist" else grid
        columns = [(clean, "mean", starting("none")), (grid, DEFAULT, starting("none")), (grid, DEFAULT, any_attack)]
        columns += [(grid, REFERENCE, starting("none")), (grid, REFERENCE, with_reference)]
        for split in splits:
            alpha = float(split.partition("=")[2][:-1])
            yield [title, f"{alpha:.1f}", *(stored.worst(name, split, *column, overall) for name, *column in columns)]


def reference(stored: Stored) -> Rows:
    yield ["The server's examples", "1.0: no attack", "worst of two", "0.1: no attack", "worst of two"]
    titles = {f"reputation(reference={count})": f"{count:,} as a reference" for count in (20, 100, 1000)}
    titles |= {"reputation(reference=100, reference_labels=flipped)": "100 with wrong labels"}
    titles |= {"fltrust(root_size=100)": "100, for FLTrust", "server-alone(root_size=100)": "100, trained on alone"}
    for rule, title in titles.items():
        columns = [(split, attacks) for split in SPLITS for attacks in (starting("none"), any_attack)]
        yield [title, *(stored.worst("reference", split, rule, attacks, overall) for split, attacks in columns)]


def limits(stored: Stored) -> Rows:
    def success(run: Run) -> float:
        return run.backdoor_success[-1]

    def sees(attack: str) -> bool:
        return "sees_reference=True" in attack

    yield ["In %", "Dirichlet 1.0", "Dirichlet 0.1"]
    for title, *column in (
        ("Success of a scaled backdoor, by default", "fashion_mnist", DEFAULT, starting("backdoor"), success),
        ("The same, under `strict`", "fashion_mnist", STRICT, starting("backdoor"), success),
        ("Success of an unscaled backdoor, under `strict`", "hard", STRICT, starting("backdoor"), success),
        ("Accuracy if attackers see the reference", "informed", REFERENCE, sees, overall),
    ):
        yield [title, *(stored.worst(column[0], split, *column[1:]) for split in SPLITS)]
    for title, *column in (
        ("Honest client-rounds named, with no attacker", "hard", DEFAULT, starting("none")),
        ("The same, under `strict`", "hard", STRICT, starting("none")),
        ("The same by default, under the worst informed attack", "informed", DEFAULT, any_attack),
    ):
        yield [title, *(stored.named(column[0], split, *column[1:]) for split in SPLITS)]


def alarms(stored: Stored) -> Rows:
    yield ["Honest client-rounds named, %", "No attack", "Worst attack"]
    for split, grid in (MINORITIES | {"dirichlet(alpha=0.5)": "one_of_5"}).items():
        yield [split, *(stored.named(grid, split, DEFAULT, attacks) for attacks in (starting("none"), any_attack))]


def pretrained(stored: Stored) -> Rows:
    yield ["LoRA on all-MiniLM-L6-v2", "No attack", "2 of 8 reverse"]
    for rule in ("mean", DEFAULT):
        columns = (starting("none"), any_attack)
        yield [RULES[rule], *(stored.worst("pretrained", SPLITS[0], rule, attacks, overall) for attacks in columns)]


TABLES = {table.__name__: table for table in (minorities, rules, settings, reference, limits, alarms, pretrained)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.tables", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--train", action="store_true", help="train the runs that are missing")
    parser.add_argument("--runs", type=Path, default=Path("results/manual"), metavar="FOLDER")
    chosen = parser.parse_args()
    if unknown := set(chosen.names) - TABLES.keys():
        parser.error(f"unknown table {min(unknown)!r}; choose from {', '.join(TABLES)}")
    for name in chosen.names or TABLES:
        header, *rows = TABLES[name](Stored(chosen.runs, chosen.train))
        lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
        print(lines[0], "|---|" + "--:|" * (len(header) - 1), *lines[1:], "", sep="\n", flush=True)
