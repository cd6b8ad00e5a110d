# Every target sets up what it needs in .venv. Choose the interpreter with `make test PYTHON=...`.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
PYTEST := $(RUN) -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-all lint benchmarks

demo: $(VENV)/.examples
	$(RUN) examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Installs the peers. docs/benchmarks.md lists the commands.
benchmarks: $(VENV)/.benchmarks

$(RUN):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: run make with PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
