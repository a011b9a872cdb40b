"""Average runs over their seeds, find each rule's worst case, and say which rules do best.

A *setting* is one split with one number of faulty clients. Rules are compared only within a setting.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from robustagg.errors import list_some
from robustagg.experiments.grid.definition import Baselines
from robustagg.experiments.reporting.results import Run

USUAL_BASELINES = Baselines()
TIE_DEFINITION = (
    "Figures are tied if they print alike, or differ by at most twice the standard error of their difference."
)
_MOST_SITES_NAMED = 2


def format_percent(fraction: float) -> str:
    """Format a fraction in percent, with one decimal and no percent sign."""
    return f"{100 * fraction:.1f}"


class Score(NamedTuple):
    """A fraction, such as an accuracy, averaged over seeds. It prints in percent, as in "75.0 ± 7.1"."""

    mean: float
    deviation: float | None
    """The sample standard deviation, or None if there is only one seed."""
    seeds: int

    def __str__(self) -> str:
        if self.deviation is None:
            return format_percent(self.mean)
        return f"{format_percent(self.mean)} ± {format_percent(self.deviation)}"

    @property
    def variance_of_mean(self) -> float:
        """The squared standard error, which is taken to be 0 if there is only one seed."""
        if self.deviation is None:
            return 0.0
        return self.deviation**2 / self.seeds

    def is_tied_with(self, other: "Score") -> bool:
        """Say whether the two scores cannot be told apart, by `TIE_DEFINITION`."""
        if format_percent(self.mean) == format_percent(other.mean):
            return True
        standard_error = math.sqrt(self.variance_of_mean + other.variance_of_mean)
        return abs(self.mean - other.mean) <= 2 * standard_error


def _score_of(values: Sequence[float]) -> Score | None:
    if not values:
        return None
    deviation = None
    if len(values) > 1:
        deviation = statistics.stdev(values)
    return Score(statistics.fmean(values), deviation, seeds=len(values))


def _highest_with_ties(scores: Mapping[str, Score]) -> list[str]:
    ranked = sorted(scores, key=lambda name: -scores[name].mean)
    return _tied_with_first(ranked, scores)


def _lowest_with_ties(scores: Mapping[str, Score]) -> list[str]:
    ranked = sorted(scores, key=lambda name: scores[name].mean)
    return _tied_with_first(ranked, scores)


def _tied_with_first(ranked: list[str], scores: Mapping[str, Score]) -> list[str]:
    first = scores[ranked[0]]
    return [name for name in ranked if scores[name].is_tied_with(first)]


class DetectionRates(NamedTuple):
    """How often a rule named a client as a suspect, or rejected it. A rate is None if there was nothing to count."""

    hits: float | None
    """The share of the attackers' rounds."""
    false_alarms: float | None
    """The share of the honest clients' rounds."""


class RuleSummary:
    """One rule's final results in one setting, averaged over the seeds.

    Every dictionary is keyed by the attack's label, and lacks the attacks under which its figure was not measured.

    Attributes:
        runs: The runs, one for each seed.
        is_mean: Whether the rule is the plain mean.
        no_attack: The label of the runs with no attacker, or "" if there are none.
        absent: The label of the runs in which the faulty clients stay away, or "" if there are none.
        diverged: The number of those runs that diverged.
        accuracy: The final accuracy, in which a diverged run counts as 0.
        worst_recall: The final accuracy on the class that fares worst.
        backdoor_success: The backdoor's final success rate, over the runs that did not diverge.
        worst_attack: The attack with the lowest accuracy.
        tied_attacks: The other attacks whose accuracy is tied with that one's.
        worst_case: The accuracy under `worst_attack`.
        sites: The names of all sites or groups that any run measured.
        worst_site: The final accuracy of the site that is served worst.
        worst_site_attack: The attack with the lowest `worst_site`. It is "" unless every attack has that figure.
        rule_seconds: The median, over the runs, of the rule's time per round. It is None if no run was timed.
    """

    def __init__(self, runs: list[Run], baselines: Baselines) -> None:
        self.runs = _group_by(runs, lambda run: run.attack)
        self.is_mean = runs[0].rule in baselines.mean
        self.no_attack = self._first_with_runs(baselines.no_attack)
        self.absent = self._first_with_runs(baselines.absent)

        self.diverged = {attack: _count_diverged(attack_runs) for attack, attack_runs in self.runs.items()}
        self.accuracy = self._scores_by_attack(lambda run: run.final_accuracy)
        self.worst_recall = self._scores_by_attack(lambda run: run.worst_recall)
        self.backdoor_success = self._scores_by_attack(final_backdoor_success)

        self._worst_case_attacks = self._find_worst_case_attacks(baselines)
        worst_attacks = _lowest_with_ties({attack: self.accuracy[attack] for attack in self._worst_case_attacks})
        self.worst_attack = worst_attacks[0]
        self.tied_attacks = worst_attacks[1:]
        self.worst_case = self.accuracy[self.worst_attack]

        self.sites = unique_names(run.sites for run in runs)
        self.worst_site = self._find_worst_site_scores()
        self.worst_site_attack = self._find_worst_site_attack()

        self.rule_seconds = _median_rule_seconds(runs)

    @property
    def highest_backdoor_success(self) -> Score | None:
        """The success rate of the most successful backdoor, or None if there was no backdoor."""
        return max(self.backdoor_success.values(), key=lambda score: score.mean, default=None)

    def name_worst_sites(self, attack: str) -> str:
        """Name the sites that fare worst with every seed. The text is empty if a run diverged or none has sites."""
        measured_runs = [run for run in self.runs[attack] if run.sites]
        if not measured_runs or self.diverged[attack]:
            return ""
        worst_by_seed = [_worst_sites(run) for run in measured_runs]
        always_worst = sorted(set.intersection(*worst_by_seed))
        names = list_some(always_worst, _MOST_SITES_NAMED)
        if not names:
            return "varies by seed"
        return names

    def site_accuracy(self, site: str) -> dict[str, Score]:
        """Return one site's final accuracy under each attack in which the site is honest."""
        scores = self._scores_by_attack(lambda run: _final_site_accuracy(run, site))
        honest_scores = {}
        for attack, score in scores.items():
            runs = self.runs[attack]
            is_honest = any(site in run.sites for run in runs)
            # A diverged run lists no sites. If every run diverged, the score of 0 therefore counts for every site.
            all_diverged = self.diverged[attack] == len(runs)
            if is_honest or all_diverged:
                honest_scores[attack] = score
        return honest_scores

    def site_worst_case(self, site: str) -> Score | None:
        """Return one site's lowest accuracy under any attack, or None if that is not known."""
        if not self.worst_site_attack:
            return None
        by_attack = self.site_accuracy(site)
        scores = [score for attack, score in by_attack.items() if attack in self._worst_case_attacks]
        return min(scores, key=lambda score: score.mean, default=None)

    def detection_rates(self, attack: str | None = None) -> DetectionRates:
        """Return the rule's hit and false alarm rates under one attack or, by default, under all of them."""
        runs = []
        for label, attack_runs in self.runs.items():
            if attack is None or label == attack:
                runs.extend(attack_runs)
        return _detection_rates(runs)

    def clean_backdoor_success(self, attack: str) -> Score | None:
        """Return how often this attack's trigger works on the model that was trained with no attacker."""
        triggers = unique_names(run.triggers for run in self.runs[attack])
        success_rates = []
        for clean_run in self.runs.get(self.no_attack, []):
            for trigger in triggers:
                if trigger in clean_run.triggers:
                    success_rates.append(clean_run.triggers[trigger])
        return _score_of(success_rates)

    def _scores_by_attack(self, measure: Callable[[Run], float | None]) -> dict[str, Score]:
        """Average a figure over each attack's runs, leaving out those for which `measure` returns None."""
        scores = {}
        for attack, runs in self.runs.items():
            values = [measure(run) for run in runs]
            score = _score_of([value for value in values if value is not None])
            if score is not None:
                scores[attack] = score
        return scores

    def _first_with_runs(self, attacks: Iterable[str]) -> str:
        for attack in attacks:
            if attack in self.runs:
                return attack
        return ""

    def _find_worst_case_attacks(self, baselines: Baselines) -> list[str]:
        """Return the attacks that a worst case is taken over. Runs with no attacker count only if there is no other."""
        harmless = baselines.no_attack + baselines.absent
        real_attacks = [attack for attack in self.runs if attack not in harmless]
        if real_attacks:
            return real_attacks
        return list(self.runs)

    def _find_worst_site_scores(self) -> dict[str, Score]:
        if not self.sites:
            return {}
        scores = self._scores_by_attack(lambda run: run.worst_site)
        # Runs stored before sites were measured leave gaps, and a worst case over the rest would look too good.
        complete_scores = {}
        for attack, score in scores.items():
            if all(run.worst_site is not None for run in self.runs[attack]):
                complete_scores[attack] = score
        return complete_scores

    def _find_worst_site_attack(self) -> str:
        if any(attack not in self.worst_site for attack in self._worst_case_attacks):
            return ""
        return min(self._worst_case_attacks, key=lambda attack: self.worst_site[attack].mean)


Summaries = dict[str, RuleSummary]
"""The summaries of one setting, by the rule's label."""


def final_backdoor_success(run: Run) -> float | None:
    """Return the backdoor's success rate at the last evaluation, or None if the run diverged or has no backdoor."""
    if run.diverged_at or not run.backdoor_success:
        return None
    return run.backdoor_success[-1]


def _final_site_accuracy(run: Run, site: str) -> float | None:
    if run.diverged_at:
        return 0.0
    return run.sites.get(site)


def _worst_sites(run: Run) -> set[str]:
    return {site for site, accuracy in run.sites.items() if accuracy == run.worst_site}


def _count_diverged(runs: Iterable[Run]) -> int:
    return len([run for run in runs if run.diverged_at])


def _median_rule_seconds(runs: Iterable[Run]) -> float | None:
    times = [run.rule_seconds for run in runs if run.rule_seconds is not None]
    if not times:
        return None
    return statistics.median(times)


def _detection_rates(runs: Iterable[Run]) -> DetectionRates:
    counts = [run.suspects for run in runs if run.suspects]
    if not counts:
        return DetectionRates(hits=None, false_alarms=None)
    totals = [sum(column) for column in zip(*counts, strict=True)]
    hits, attacker_rounds, false_alarms, honest_rounds = totals
    return DetectionRates(hits=_rate(hits, attacker_rounds), false_alarms=_rate(false_alarms, honest_rounds))


def _rate(count: int, total: int) -> float | None:
    if total == 0:
        return None
    return count / total


def unique_names(groups: Iterable[Iterable[str]]) -> list[str]:
    """List every name in these groups once, in order of first appearance."""
    names = itertools.chain.from_iterable(groups)
    return list(dict.fromkeys(names))


def _group_by(runs: Iterable[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def summarise_by_rule(runs: Iterable[Run], baselines: Baselines = USUAL_BASELINES) -> Summaries:
    """Summarise each rule's runs, which must all have the same setting."""
    runs_by_rule = _group_by(runs, lambda run: run.rule)
    return {rule: RuleSummary(rule_runs, baselines) for rule, rule_runs in runs_by_rule.items()}


def summarise_by_setting(runs: Iterable[Run], baselines: Baselines) -> dict[str, Summaries]:
    """Summarise an experiment's runs, by the setting's title (such as "iid, 3 faulty") and then by rule."""
    runs_by_setting = _group_by(runs, lambda run: f"{run.split}, {run.faulty} faulty")
    return {setting: summarise_by_rule(setting_runs, baselines) for setting, setting_runs in runs_by_setting.items()}


def baseline_rule(summaries: Summaries) -> str | None:
    """Return the rule whose accuracy with no attacker the other rules' costs are measured from.

    That is the mean or, if the grid lacks it, the most accurate rule. It is None if every run has an attacker.
    """
    accuracies = {}
    for rule, summary in summaries.items():
        if not summary.no_attack:
            continue
        if summary.is_mean:
            return rule
        accuracies[rule] = summary.accuracy[summary.no_attack].mean
    return max(accuracies, key=lambda rule: accuracies[rule], default=None)


def verdicts(summaries: Summaries) -> list[str]:
    """Return sentences that say which rules do best. There are none if there is only one rule."""
    if len(summaries) < 2:
        return []
    worst_cases = {rule: summary.worst_case for rule, summary in summaries.items()}
    sentences = [_name_the_best("worst case", worst_cases)]

    # A rule may fail a site with no attacker and serve it well under attack, so each case gets its own verdict.
    if all(summary.no_attack in summary.worst_site for summary in summaries.values()):
        clean = {rule: summary.worst_site[summary.no_attack] for rule, summary in summaries.items()}
        sentences.append(_name_the_best("result for the worst-served site with no attacker", clean))
    if all(summary.worst_site_attack not in ("", summary.no_attack) for summary in summaries.values()):
        attacked = {rule: summary.worst_site[summary.worst_site_attack] for rule, summary in summaries.items()}
        sentences.append(_name_the_best("result for the worst-served site under attack", attacked))

    if any(score.deviation is None for score in worst_cases.values()):
        sentences.append("With one seed, any difference may be chance.")
    return sentences


def _name_the_best(figure: str, scores_by_rule: Mapping[str, Score]) -> str:
    *others, last = _highest_with_ties(scores_by_rule)
    if others:
        return f"The best {figure} is a tie between {', '.join(others)} and {last}."
    return f"The best {figure} is that of {last}."
