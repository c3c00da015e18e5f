PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint docs bench

demo: .venv/run.stamp
	$(BIN)/poquim demo

test: .venv/dev.stamp
	$(BIN)/pytest -q -n auto

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src

docs: .venv/dev.stamp
	$(BIN)/mkdocs build

bench: .venv/dev.stamp
	$(BIN)/python benchmarks/run.py

.venv/run.stamp: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

# Most of what these extras install is never imported, so modules are compiled on first use.
unexport PYTHONDONTWRITEBYTECODE
.venv/dev.stamp: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -e ".[test,lint,docs]"
	touch $@
