"""The `robustagg` command.

Each subcommand imports its own code when it runs, so that `audit` works without the `experiments` extra.
"""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from robustagg import __version__
from robustagg.experiments.extras import MissingExtra, require
from robustagg.experiments.running.workers import usable_cores
from robustagg.experiments.settings import GridWarning
from robustagg.files import ignore_closed_output

_Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_EXIT_SUCCESS = 0
_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2
_EXIT_MISBEHAVING_NODE = 3
_EXIT_INTERRUPTED = 130

_DECISION_HELP = {
    "ban": "leave this node out until it is pardoned",
    "vouch": "stop holding it against this node that it differs",
    "pardon": "forget this node's record, and any ban or vouching",
}


@ignore_closed_output()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `robustagg` command. Warnings and expected errors go to standard error, without a traceback.

    Args:
        arguments: The command line after the program's name. By default it is `sys.argv[1:]`.

    Returns:
        The exit status: 0 for success, 1 for a failed run, 2 for bad input, 3 if `audit --check` finds a node that
        misbehaves, and 130 for Ctrl-C.

    Raises:
        SystemExit: From argparse, after `--help` or `--version`, or if the command line cannot be parsed.
    """
    options = _build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            warnings.filterwarnings("always", category=GridWarning)
            status = options.run(options)
    except (ValueError, TypeError, MissingExtra) as error:
        _print_error(error)
        return _EXIT_BAD_INPUT
    except (OSError, subprocess.TimeoutExpired) as error:
        _print_error(error)
        return _EXIT_FAILURE
    except KeyboardInterrupt:
        message = "\nrobustagg: interrupted."
        if options.run is _run_experiment:
            message += " Run the same command to resume."
        print(message, file=sys.stderr)
        return _EXIT_INTERRUPTED
    return status or _EXIT_SUCCESS


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"robustagg: warning: {message}", file=sys.stderr)


def _print_error(error: Exception) -> None:
    one_line = " ".join(str(error).splitlines())
    print(f"robustagg: {one_line}", file=sys.stderr)


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "robustagg", description="The geometric median for federated learning.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"robustagg {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_demo(commands)
    _add_experiment(commands)
    _add_paper(commands)
    _add_audit(commands)
    return parser


def _add_command(
    commands: _Subparsers, name: str, summary: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    """Add a subcommand, and return its parser. `main` calls `run` with the options, for any exit status."""
    sentence = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
    parser.set_defaults(run=run)
    return parser


def _add_jobs_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=_positive_int, default=usable_cores(), metavar="N", help="default: one per core")


def _positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


# robustagg demo


def _add_demo(commands: _Subparsers) -> None:
    summary = "train in Flower with 2 of 10 sites corrupted, under FedAvg, the median and reputation"
    parser = _add_command(commands, "demo", summary, _run_demo)
    parser.add_argument(
        "--rounds", type=_positive_int, default=15, metavar="N", help="rounds of training (default: 15)"
    )
    parser.add_argument("--plot", type=Path, default=Path("demo.png"), metavar="FILE", help="default: demo.png")


def _run_demo(options: argparse.Namespace) -> None:
    from robustagg.experiments.demo.command import run_demo

    run_demo(options.rounds, options.plot)


# robustagg experiment


def _add_experiment(commands: _Subparsers) -> None:
    summary = "cross rules with attacks, and write a report"
    parser = _add_command(commands, "experiment", summary, _run_experiment)
    parser.add_argument("grid", type=Path, metavar="GRID.toml", help="what to run")
    parser.add_argument("--ray", metavar="ADDRESS", help="train on this Ray cluster: HOST:PORT, or auto")
    init_or_out = parser.add_mutually_exclusive_group(required=True)
    init_or_out.add_argument("--init", action="store_true", help="write a starter grid to GRID.toml, and stop")
    init_or_out.add_argument("--out", type=Path, metavar="DIR", help="folder for the results; finished runs are kept")
    _add_jobs_option(parser)


def _run_experiment(options: argparse.Namespace) -> None:
    from robustagg.experiments.grid.definition import find_baselines
    from robustagg.experiments.grid.file import read_grid, write_starter
    from robustagg.experiments.reporting.terminal import terminal_table
    from robustagg.experiments.running.runner import REPORT_MODULES, run_experiment

    if options.init:
        write_starter(options.grid)
        print(f"Wrote {options.grid}. Edit it, and then run it with --out DIR in place of --init.")
        return
    require(*REPORT_MODULES)  # Reading a grid may import a user's model, which may need the extra too.
    grid = read_grid(options.grid)
    runs = run_experiment(grid, options.out, jobs=options.jobs, ray=options.ray)
    print(terminal_table(runs, find_baselines(grid)))
    print(f"\nWrote report.html, results.csv, sites.csv and curves.csv to {options.out}")


# robustagg paper


def _add_paper(commands: _Subparsers) -> None:
    summary = "reproduce the experiments of Wei, Yu, Ling and Neely (2018)"
    parser = _add_command(commands, "paper", summary, _run_paper)
    parser.add_argument("--quick", action="store_true", help="stop each method early, to finish within a minute")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    _add_jobs_option(parser)


def _run_paper(options: argparse.Namespace) -> None:
    from robustagg.experiments.paper.study import reproduce

    reproduce(options.out, options.quick, options.jobs)


# robustagg audit


def _add_audit(commands: _Subparsers) -> None:
    summary = "say which nodes need attention, and write FOLDER/report.html"
    parser = _add_command(commands, "audit", summary, _run_audit)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="what the run was given as audit=")
    parser.add_argument("--compare", type=Path, metavar="OTHER", help="show each node's metrics in this run and OTHER")
    parser.add_argument("--check", action="store_true", help="exit with 3 if a node that is not banned misbehaves")
    parser.add_argument("--json", action="store_true", help="print the table as JSON, and nothing else")
    decisions = parser.add_argument_group(
        "decisions", "The server takes them up in its next round. Each takes a name or an id, and can be repeated."
    )
    for action, effect in _DECISION_HELP.items():
        # All three append to one list, which keeps their order, so that a pardon does not undo the vouching after it.
        decisions.add_argument(
            f"--{action}",
            action="append",
            dest="decisions",
            default=[],
            type=partial(_as_decision, action),
            metavar="NAME",
            help=effect,
        )
    decisions.add_argument("--unseen", action="store_true", help="accept the name of a node that has not joined yet")
    decisions.add_argument("--reason", metavar="TEXT", help="why; it is kept with the time and your login")


def _as_decision(action: str, node_name: str) -> tuple[str, str]:
    return action, node_name


def _run_audit(options: argparse.Namespace) -> int:
    from robustagg.audit.command import make_audit

    if options.unseen and not options.decisions:
        raise ValueError("--unseen goes with --ban, --vouch or --pardon")
    if options.reason is not None and not options.decisions:
        raise ValueError("--reason goes with --ban, --vouch or --pardon")
    audit = make_audit(options.folder, options.decisions, options.unseen, options.reason, options.compare)
    text = audit.as_json() if options.json else audit.as_text()
    # A node's name must not stop the table on a terminal that lacks its letters.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    if options.check and audit.summary.has_misbehaving_node():
        return _EXIT_MISBEHAVING_NODE
    return _EXIT_SUCCESS
