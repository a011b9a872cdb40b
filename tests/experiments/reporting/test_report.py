"""The report leads with the answer, names ties, shows which sites lose, and keeps users' text as text."""

import csv
import html
import re

import pytest

from robustagg.cli import main
from robustagg.experiments import Grid, Run, Training, attacks, load_results, rules, run_experiment, splits
from robustagg.experiments.reporting.page import _plot_by_attack, write_page
from robustagg.experiments.reporting.spreadsheets import write_csv_files
from robustagg.experiments.reporting.summaries import summarise_by_rule
from robustagg.experiments.reporting.terminal import terminal_table


def make_run(rule, attack, accuracy, **other_fields):
    """Return a finished run that was evaluated once."""
    fields = {
        "split": "iid",
        "faulty": 1,
        "seed": 0,
        "rounds": [9],
        "backdoor_success": [],
        "influence": [],
        "diverged_at": None,
    }
    fields.update(other_fields)
    return Run(rule=rule, attack=attack, accuracy=[accuracy], **fields)


def render_page(runs, folder):
    write_page(runs, {}, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def collapse_spaces(text):
    return " ".join(text.split())


def visible_text(page):
    without_tags = re.sub("<.*?>", " ", page)
    return collapse_spaces(html.unescape(without_tags))


def first_table_row(page):
    """Return the text of each cell in the first row of the page's first table."""
    row = re.search(r"<tbody>\s*<tr>(.*?)</tr>", page, re.DOTALL)[1]
    cells = re.findall(r"<t[hd].*?</t[hd]>", row)
    return [visible_text(cell) for cell in cells]


def read_csv(path):
    return list(csv.reader(path.read_text().splitlines()))


def test_the_page_leads_with_the_best_rules_answer(tmp_path):
    details = {"recall": [0.9, 0.4], "suspects": [1, 4, 1, 50], "rule_seconds": 0.002}
    runs = []
    for seed in (0, 1):
        runs += [
            make_run("mean", "none", 0.9, seed=seed),
            make_run("mean", "ipm", 0.1, seed=seed),
            make_run("ours", "none", 0.88, seed=seed, triggers={"t": 0.01}, **details),
            make_run("ours", "ipm", 0.7 + 0.1 * seed, seed=seed, **details),
            make_run("ours", "backdoor", 0.87, seed=seed, backdoor_success=[0.6], triggers={"t": 0.6}),
        ]

    page = render_page(runs, tmp_path)

    assert first_table_row(page) == [
        "ours",
        "88.0 ± 0.0",  # No attacker
        "2.0",  # Cost with no attacker
        "75.0 ± 7.1",  # Worst case
        "ipm",  # Worst attack
        "40.0 ± 0.0",  # Worst class's recall, no attacker
        "40.0 ± 0.0",  # Worst class's recall, worst attack
        "60.0 ± 0.0",  # Backdoor success
        "25.0%",  # Hits
        "2.0%",  # False alarms
        "2.0",  # Time per round
    ]
    assert "clean model: 1.0" in page


def test_empty_sections_and_columns_are_left_out(tmp_path):
    page = render_page([make_run("mean", "ipm", 0.5)], tmp_path)
    assert first_table_row(page) == ["mean", "50.0", "ipm"]
    assert not re.search("Backdoor success|Suspects|influence over", page)


@pytest.mark.parametrize(
    ("accuracies_by_rule", "verdict"),
    [
        ({"a": [0.8001], "b": [0.8004], "c": [0.8002], "d": [0.79]}, "a tie between b, c and a. With one seed"),
        # Each mean has a standard error of 0.01, so twice that of a difference is 0.0283.
        ({"a": [0.79, 0.81], "b": [0.762, 0.782]}, "a tie between a and b."),
        ({"a": [0.79, 0.81], "b": [0.761, 0.781]}, "that of a."),
    ],
)
def test_tied_rules(accuracies_by_rule, verdict, tmp_path):
    runs = []
    for rule, accuracies in accuracies_by_rule.items():
        for seed, accuracy in enumerate(accuracies):
            runs.append(make_run(rule, "ipm", accuracy, seed=seed))

    sentence = f"The best worst case is {verdict}"
    assert sentence in collapse_spaces(render_page(runs, tmp_path))
    assert sentence in collapse_spaces(terminal_table(runs))


def test_tied_attacks(tmp_path):
    runs = [make_run("a", "ipm", 0.5), make_run("a", "alie", 0.5), make_run("a", "idle", 0.6)]
    assert "ipm tied with alie " in visible_text(render_page(runs, tmp_path))
    assert "ipm (+1 tied)" in terminal_table(runs)


def test_the_worst_site_stands_beside_the_overall_figure(tmp_path):
    runs = [
        make_run("mean", "none", 0.9, sites={"Ash": 0.95, "Elm": 0.7, "Oak": 0.8}),
        make_run("mean", "ipm", 0.5, sites={"Ash": 0.4, "Elm": 0.6}),
        make_run("mean", "alie", 0.6, sites={"Ash": 0.9, "Elm": 0.1}),
    ]

    text = visible_text(render_page(runs, tmp_path))

    assert "mean 90.0 70.0 Elm 0.0 50.0 10.0 Elm, under alie ipm" in text
    clean_table = "With no attacker mean Ash 95.0 Elm 70.0 Oak 80.0"
    worst_case_table = "Each site's worst case mean Ash 40.0 Elm 10.0 Oak –"
    assert f"{clean_table} {worst_case_table}" in text
    assert "mean 90.0 70.0 (Elm) 50.0 10.0 (Elm) ipm" in collapse_spaces(terminal_table(runs))


def test_sites_have_a_verdict_with_and_without_an_attacker():
    runs = [
        make_run("a", "none", 0.9, sites={"Elm": 0.8}),
        make_run("a", "ipm", 0.9, sites={"Elm": 0.1}),
        make_run("b", "none", 0.9, sites={"Elm": 0.2}),
        make_run("b", "ipm", 0.9, sites={"Elm": 0.6}),
    ]
    text = terminal_table(runs)
    assert "site with no attacker is that of a." in text
    assert "site under attack is that of b." in text


def test_runs_without_sites_give_no_worst_case_and_diverged_ones_give_zero():
    with_sites = make_run("a", "ipm", 0.5, sites={"Ash": 0.4})
    without_sites = make_run("a", "alie", 0.1)
    diverged = make_run("a", "alie", 0.1, diverged_at=3)

    assert not summarise_by_rule([with_sites, without_sites])["a"].worst_site_attack
    assert not summarise_by_rule([diverged])["a"].worst_site
    summary = summarise_by_rule([with_sites, diverged])["a"]
    assert summary.worst_site[summary.worst_site_attack].mean == 0
    assert summary.site_worst_case("Ash").mean == 0


def test_a_long_table_of_sites_is_folded(tmp_path):
    sites = {f"site {number}": 0.5 for number in range(40)}
    page = render_page([make_run("a", "none", 0.5, sites=sites)], tmp_path)
    assert re.search(r"<details>\s*<summary>With no attacker", page)


def test_many_rules_each_get_a_line_style_of_their_own():
    runs = [make_run(f"rule {number}", "ipm", 0.5) for number in range(70)]
    plot = _plot_by_attack(summarise_by_rule(runs))
    assert len(set(plot.legend.values())) == 70


def test_a_sites_name_stays_text(tmp_path):
    name = "=1+1<script>\x1b[2J"
    runs = [make_run("a", "none", 0.5, sites={name: 0.25, "Elm": 0.75})]

    assert "<script>" not in render_page(runs, tmp_path)
    assert "\x1b" not in terminal_table(runs)

    write_csv_files(runs, tmp_path)
    result_rows = read_csv(tmp_path / "results.csv")
    assert [row[-1] for row in result_rows] == ["worst_site", "0.25"]
    site_rows = read_csv(tmp_path / "sites.csv")[1:]
    assert [row[-2:] for row in site_rows] == [[f"'{name}", "0.25"], ["Elm", "0.75"]]


def test_users_text_is_neither_html_nor_a_template(tmp_path):
    text = "<u>{{ 6 * 7 }}"
    details = {"split": text, "version": text, "sites": {text: 0.5}, "influence": [[1.0]], "suspects": [1, 1, 1, 1]}
    runs = [make_run(text, "none", 0.5, **details), make_run(text, text, 0.5, backdoor_success=[0.5], **details)]
    background = {text: {text: f"{text} and `{text}`"}}

    write_page(runs, {text: text}, tmp_path / "report.html", background)

    page = (tmp_path / "report.html").read_text("utf-8")
    escaped = html.escape(text)
    assert "<u>" not in page
    assert f"<dd>{escaped} and <code>{escaped}</code></dd>" in page


def test_the_page_says_what_the_data_and_the_names_are(tmp_path):
    class_names = ["<b>ill", "well"]
    rows = [f"{index % 7},{class_names[index % 2]}\n" for index in range(50)]
    (tmp_path / "t.csv").write_text("<i>x,y\n" + "".join(rows))
    grid = Grid(
        data={"path": tmp_path / "t.csv", "label": "y"},
        rules={"ours": rules.TrimmedMean()},
        attacks=[attacks.ALIE()],
        splits=[splits.Dirichlet()],
        training=Training(rounds=1),
    )

    run_experiment(grid, tmp_path, progress=False)

    page = (tmp_path / "report.html").read_text("utf-8")
    assert not re.search("<b>ill|<i>x", page)
    expected_phrases = [
        "t.csv",
        "<b>ill (",
        "40 examples",
        "10 examples: a fixed random fifth",
        "ours trimmed-mean :",
        "A little is enough",
        "m The mean of the honest",
        "Dirichlet",
    ]
    for phrase in expected_phrases:
        assert phrase in visible_text(page)


MISLEADING_LABELS = """
rules = [{ name = "krum", label = "mean" }, { name = "mean", label = "FedAvg" }]
attacks = [{ name = "crash", label = "none" }, { name = "none", label = "clean" }, { name = "absent", label = "away" }]
training = { rounds = 2 }
"""


def test_baselines_are_known_by_what_they_are_and_not_by_their_labels(tmp_path, capsys):
    (tmp_path / "grid.toml").write_text(MISLEADING_LABELS)

    assert main(["experiment", str(tmp_path / "grid.toml"), "--out", str(tmp_path), "--jobs", "1"]) == 0

    percent = {run.attack: f"{100 * run.final_accuracy:.1f}" for run in load_results(tmp_path) if run.rule == "FedAvg"}
    text = visible_text((tmp_path / "report.html").read_text("utf-8"))
    assert "Cost is in points below FedAvg with no attacker." in text
    assert f"On the honest clients alone, FedAvg reaches {percent['away']}." in text
    # The row starts with the accuracy under no attack. It ends with the worst attack, no backdoor and one divergence.
    row = re.search(r"^FedAvg .*", capsys.readouterr().out, re.MULTILINE)[0].split()
    assert row[1] == percent["clean"]
    assert row[-3:] == ["none", "-", "1"]
