PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test notebooks benchmark-env

demo: .venv/.core
	$(BIN)/python docs/demo.py

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

notebooks: .venv/.test
	$(BIN)/python notebooks/execute.py

benchmark-env: .venv/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.test .venv/.benchmarks: .venv/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
