PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-rest lint benchmark

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

# What `test` leaves out: the slowest tests, and the earlier releases, which need the git history.
test-rest: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m "released or slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites the tables of docs/performance.md. ARGS="--quick" only checks that it runs.
benchmark: .venv/installed-dev
	$(BIN)/python benchmarks/run.py $(ARGS)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
