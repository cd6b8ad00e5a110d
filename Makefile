# Every target sets up what it needs in .venv. Choose the interpreter with `make test PYTHON=...`.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
OLDEST := .venv-oldest
GPU := .venv-gpu
# The GPU compiler describes its GPUs only in releases of JAX that need Python 3.12.
CANDIDATES = $(PYTHON) python3.14 python3.13 python3.12 $(wildcard $(HOME)/.pyenv/versions/*/bin/python3.1[3-9])
GPU_BASE = $(shell for own in $(CANDIDATES); do \
	$$own -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$own && break; done)
TESTS ?= tests
PYTEST := $(RUN) -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-all test-oldest lint benchmarks gpu-compile

demo: $(VENV)/.examples
	$(RUN) examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.test $(GPU)/.ready
	GPU_PYTHON=$(GPU)/bin/python $(PYTEST)

# The lower bounds, at or below what Colab has. That jaxtyping's plugin loads too late to check shapes.
test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" -o addopts= $(TESTS)

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Installs the peers. docs/speed.md says how to run them.
benchmarks: $(VENV)/.benchmarks

# XLA's GPU compiler, with no GPU. It needs CUDA's ptxas on the PATH.
gpu-compile: $(GPU)/.ready
	JAX_PLATFORMS=cpu $(GPU)/bin/python -m benchmarks.gpu_compile

$(GPU)/.ready: pyproject.toml
	$(or $(GPU_BASE),$(error The GPU compiler needs Python 3.12 or later: run make with PYTHON=python3.12)) -m venv --clear $(GPU)
	$(GPU)/bin/python -m pip install --quiet --no-compile --editable ".[examples]" bartz
	V=$$($(GPU)/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(GPU)/bin/python -m pip install --quiet --no-deps jax-cuda13-pjrt==$$V jax-cuda13-plugin==$$V nvidia-cuda-nvcc-cu12
	@touch $@

$(RUN):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: run make with PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) -P tests/oldest.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/bounds.txt --editable ".[test]"
	@touch $@

$(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
