"""Print the points that aggregation rules lose, against averaging among the honest clients alone.

A case is one federation under one fault. Its loss is a mean over the seeds, and a gain counts as no loss.
"""

import argparse
import itertools
import logging
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.faults import FAMILIES, FAULTS, NO_FAULT, WORST_KNOWN, Fault
from benchmarks.accuracy.federations import FEDERATIONS, GROUPS
from benchmarks.accuracy.rules import RULES
from benchmarks.accuracy.simulation import Outcome, Simulation
from benchmarks.measuring import print_table
from robustagg.experiments.running.workers import run_tasks, usable_cores

REPORTED_SEEDS = (20, 21)


class Job(NamedTuple):
    """The runs that share their baselines."""

    federation: str
    seed: int
    rules: tuple[str, ...]
    faults: tuple[str, ...]


class Case(NamedTuple):
    rule: str
    federation: str
    fault: str


class Result(NamedTuple):
    points_lost: float
    honest_named: float
    faulty_named: float


def run_job(job: Job) -> dict[Case, Result]:
    """Train one federation with one seed, under every rule and fault."""

    def simulate(rule: str, fault: Fault | None, honest_only: bool = False) -> Outcome:
        rng = np.random.default_rng(job.seed)
        return Simulation(FEDERATIONS[job.federation](rng), fault, rng, honest_only).run(RULES[rule]())

    results = {}
    with threadpool_limits(1):
        with_everyone = simulate("fedavg", None)
        without_faulty = simulate("fedavg", Fault(), honest_only=True)
        for rule, fault in itertools.product(job.rules, job.faults):
            if fault == NO_FAULT:
                baseline = with_everyone
                outcome = simulate(rule, None)
            else:
                baseline = without_faulty
                outcome = simulate(rule, FAULTS[fault]())
            case = Case(rule, job.federation, fault)
            results[case] = Result(baseline.score - outcome.score, outcome.honest_named, outcome.faulty_named)
    return results


def _run_job_quietly(job: Job) -> dict[Case, Result]:
    logging.disable(logging.WARNING)  # The strategies log every round.
    return run_job(job)


def measure(jobs: Sequence[Job]) -> dict[Case, Result]:
    """Run the jobs on all cores, and average each case over the seeds."""
    by_seed: dict[Case, list[Result]] = {}
    for _, results in run_tasks(_run_job_quietly, jobs, usable_cores()):
        for case, result in results.items():
            by_seed.setdefault(case, []).append(result)
    return {case: Result(*np.mean(results, axis=0)) for case, results in by_seed.items()}


def print_summary(title: str, results: dict[Case, Result], rules: Sequence[str]) -> None:
    """Print a row for each family of faults, and a column for each rule."""
    usual = [fault for family in FAMILIES.values() for fault in family]
    rows = []
    for family, faults in (*FAMILIES.items(), ("All of these", usual), ("The worst attacks known", WORST_KNOWN)):
        by_rule = [_select(results, rule, faults) for rule in rules]
        if any(by_rule):
            rows.append([family, *(_mean_and_worst(chosen) for chosen in by_rule)])
    by_rule = [_select(results, rule, usual) for rule in rules]
    if any(by_rule):
        rows.append(["Named, %: honest; faulty", *(_shares_named(chosen) for chosen in by_rule)])
    print_table(title, ["Points lost: mean; worst", *rules], rows)


def print_worst_cases(results: dict[Case, Result], count: int) -> None:
    worst = sorted(results, key=lambda case: results[case].points_lost, reverse=True)[:count]
    rows = [[*case, f"{results[case].points_lost:.1f}", f"{results[case].honest_named:.1f}"] for case in worst]
    print_table("The worst cases", ["rule", "federation", "fault", "points lost", "honest named, %"], rows)


def _select(results: dict[Case, Result], rule: str, faults: Collection[str]) -> list[Result]:
    return [result for case, result in results.items() if case.rule == rule and case.fault in faults]


def _mean_and_worst(results: list[Result]) -> str:
    losses = [max(result.points_lost, 0) for result in results]
    return f"{np.mean(losses):.1f}; {max(losses):.0f}"


def _shares_named(results: list[Result]) -> str:
    honest = np.mean([result.honest_named for result in results])
    faulty = [result.faulty_named for result in results if not np.isnan(result.faulty_named)]
    if not faulty:
        return f"{honest:.2f}"
    return f"{honest:.2f}; {np.mean(faulty):.0f}"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    lists = {"rules": RULES, "federations": FEDERATIONS, "faults": FAULTS}
    for option, names in lists.items():
        help_text = f"any of {', '.join(names)}"
        parser.add_argument(f"--{option}", nargs="+", choices=names, default=names, metavar="NAME", help=help_text)
    parser.set_defaults(rules=["reputation"])
    parser.add_argument("--seeds", nargs="+", type=int, default=REPORTED_SEEDS, help="tune on others than the default")
    parser.add_argument("--worst", type=int, default=10, metavar="COUNT", help="how many of the worst cases to list")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    runs = itertools.product(arguments.federations, arguments.seeds)
    results = measure([Job(name, seed, tuple(arguments.rules), tuple(arguments.faults)) for name, seed in runs])
    for group, federations in GROUPS.items():
        chosen = {case: result for case, result in results.items() if case.federation in federations}
        if chosen:
            print_summary(f"The {group} federations", chosen, arguments.rules)
    if arguments.worst:
        print_worst_cases(results, arguments.worst)
