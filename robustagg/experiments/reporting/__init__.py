"""Store an experiment's finished runs, summarise them, and report them as HTML, CSV and terminal text.

- `results.py` defines `Run`, and stores runs in a folder.
- `summaries.py` averages runs over their seeds, and finds the worst cases and the best rules.
- `terminal.py` prints the summaries for the terminal, and `spreadsheets.py` writes the runs as CSV.
- `page.py` writes report.html by filling in `templates/`. It takes its tables from `page_tables.py`, its pictures
  from `plots.py`, and its explanations from `background.py` and `glossary.py`.

Only `page.py`, `page_tables.py` and `plots.py` need the `experiments` extra, so other modules import them late.
"""
