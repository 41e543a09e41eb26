PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

QUICK := tests/core tests/trainer/risk tests/service/engine tests/end_to_end/test_stored_files.py

.PHONY: demo test quick lint benchmarks

demo: $(VENV)/installed
	$(BIN)/kinewave demo

test: lint
	$(BIN)/python -m compileall -q core trainer service clients  # The tests start hundreds of processes.
	$(BIN)/python -m pytest -n 2 --dist loadfile
	NUMBA_CPU_NAME=generic $(BIN)/python -m pytest tests/end_to_end/test_stored_files.py

quick: lint
	$(BIN)/python -m pytest -n 2 --dist loadfile -x -q $(QUICK)

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/installed-for-tests
	$(BIN)/python -m pip install --quiet -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Kinewave needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-for-tests: pyproject.toml requirements-test.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -r requirements-test.txt -e ".[all]"
	touch $@ $(VENV)/installed
