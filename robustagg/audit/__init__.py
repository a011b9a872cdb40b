"""The operator's record of a run: the server writes it each round, and `robustagg audit` reads it.

Both sides use what is stored in the audit's folder:

- `trail`: rounds.jsonl, with a line for each round.
- `decisions`: the bans, vouchings and pardons that wait for the server.

The server makes each node's line of the trail in `entries` and `site_metrics`, and writes the folder in `folder`.

The command, in `command`, goes through these steps:

1. `history` turns the trail's rounds into a history for each node.
2. `performance` finds the nodes whose own metrics lag, and `verdicts` judges each node by that and by its history.
3. `summary` gathers the results, and words them. `comparison` sets two runs' summaries side by side.
4. `table` prints the summary, and `page` writes it to report.html, whose script and style are in `assets/`.

To add a column to the table and the page, give `verdicts.Finding` a field for it, fill that in `verdicts.judge`, and
add it to `COLUMNS` in `table`.
"""
