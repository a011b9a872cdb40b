PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# pip would compile on one core, and this uses all.
COMPILE := $(BIN)/python -m compileall -qq -j 0
# The packages' own tests and Ray's RLlib are never imported.
# Some packages hold files for a later Python, which cannot be compiled.
COMPILE_PACKAGES := @$(COMPILE) -x '/site-packages/.*/(tests?|testing/_internal|rllib)/' .venv/lib || true

.PHONY: demo test pytest mypy accuracy benchmark tables

demo: .venv/installed
	$(BIN)/robustagg demo

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(COMPILE) robustagg
	@$(MAKE) --no-print-directory --jobs 2 pytest mypy

pytest: .venv/installed-test
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadgroup

mypy: .venv/installed-test
	$(BIN)/mypy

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
	$(COMPILE_PACKAGES)
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --group $*
	$(COMPILE_PACKAGES)
	@touch $@
