# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint paper bench growth discovery stress docs

demo: $(VENV)/.has-core
	$(BIN)/dglasso demo

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS can name parts to run alone, as in: make paper ARGS=weather
paper stress growth: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.$@ $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

discovery: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.discovery $(ARGS)

# Copies the tables and plots in results/ into the pages under docs/.
docs: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.report

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
