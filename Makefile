PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo install test lint bench generated

demo: $(VENV)/.demo
	$(BIN)/oddflow demo

# The scan compiles the default detector, so that the first real one need not.
install: $(VENV)/.product
	$(BIN)/oddflow scan flows/samples/greenhouse.csv >/dev/null

test: $(VENV)/.tools
	$(BIN)/python -m tests.servers.fetch
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.tools
	$(BIN)/python -m tests.servers.fetch
	$(BIN)/python -m benchmarks $(ARGS)

# Files made from the settings models. A test fails when they are out of date.
generated: $(VENV)/.product
	$(BIN)/oddflow schema > flows/flow.schema.json
	$(BIN)/oddflow nodes --markdown > docs/nodes.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Enough for `demo` and `scan`: no model fitting, servers or messages.
$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) charset-normalizer fastexcel filelock fsspec jinja2 numba polars psutil pydantic ray ruamel.yaml typer tzdata
	$(PIP) --no-deps --editable .
	touch $@

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev,deep]"
	touch $@ $(VENV)/.product $(VENV)/.demo
