PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test accuracy benchmark tables

demo: .venv/installed
	$(BIN)/robustagg demo

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadgroup

accuracy: .venv/installed-benchmark
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

benchmark: .venv/installed-benchmark
	$(BIN)/python -m benchmarks $(ONLY)

tables: .venv/installed-benchmark
	$(BIN)/python -m benchmarks.tables --train $(ONLY)

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "robustagg needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Setting up .venv; the first time takes a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(INSTALL) --editable ".[experiments]"
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --group $*
	@touch $@
