PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-rest test-layers lint benchmark

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

# What `test` leaves out: the slowest tests, and the earlier releases, which need the git history.
test-rest: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m "released or slow"

# The tests of tensors and layers, and the manual's examples of them. torch and JAX are large, so
# they get an environment of their own.
test-layers: .venv-layers/installed
	.venv-layers/bin/python -c "import jax, torch"
	.venv-layers/bin/pytest -q tests/layers tests/end_to_end/test_docs.py -k "layers or gradients"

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

.venv-layers/installed: pyproject.toml
	$(PYTHON) -m venv .venv-layers
	.venv-layers/bin/pip install --quiet --editable ".[torch,jax]" "torch==2.13.0" pandas pytest
	touch $@
