# Every target sets up what it needs in .venv. Choose the interpreter with `make test PYTHON=...`.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
OLDEST := .venv-oldest
GPU := .venv-gpu
# libtpu stays off every environment's path, so that only tpu_compile, with no network, loads it.
WITH_LIBTPU = PYTHONPATH=$(1)/libtpu unshare -n $(if $(filter 0,$(shell id -u)),,--map-root-user) $(1)/bin/python
# The GPU compiler describes its GPUs only in releases of JAX that need Python 3.12.
CANDIDATES = $(PYTHON) python3.14 python3.13 python3.12 $(wildcard $(HOME)/.pyenv/versions/*/bin/python3.1[3-9] $(HOME)/.pyenv/versions/*/bin/python3.12)
GPU_BASE = $(shell for each in $(CANDIDATES); do \
	$$each -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$each && break; done)
TESTS ?= tests
CPP_FILES := $(wildcard native/*.cpp native/*.h native/*/*.h)
SOURCES := pyproject.toml $(CPP_FILES) native/build.py
# Many tests start a process, which would otherwise compile all the libraries' Python again.
KEEP_BYTECODE := PYTHONDONTWRITEBYTECODE= PYTHONPYCACHEPREFIX="$(CURDIR)/.test_cache/bytecode"
PYTEST := $(KEEP_BYTECODE) $(RUN) -m pytest --numprocesses 2 --dist worksteal

LONG := OPTIMISED=1 $(PYTEST)
TPU_PARTS := test-tpu-1 test-tpu-2 test-tpu-3

.PHONY: demo docs test test-all test-proofs test-engines test-studies test-sanitized test-gpu test-tpu $(TPU_PARTS)
.PHONY: test-oldest lint benchmarks gpu-compile tpu-compile tpu-compile-oldest

demo: $(VENV)/.examples
	$(RUN) examples/demo.py

# The manual as a site, in site/. The tutorials run as it is built, and any warning is an error.
docs: $(VENV)/.docs
	PATH="$(abspath $(VENV))/bin:$$PATH" $(RUN) -m sphinx --fail-on-warning --doctree-dir build/docs/doctrees docs site

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: test test-proofs test-engines test-studies test-sanitized test-gpu test-tpu docs

# The statistical proofs. Run them whenever the sampler changes.
test-proofs: $(VENV)/.test
	$(LONG) tests/mcmc

# The engines against one another, on every layout, and the kernel's other builds.
test-engines: $(VENV)/.test
	$(LONG) -m slow tests/engines tests/running --ignore tests/running/test_budgets.py

# Whole fits against known truths.
test-studies: $(VENV)/.test
	$(LONG) -m slow tests --ignore tests/mcmc --ignore tests/engines --ignore tests/running

# The accelerators' budgets. The TPU's compiler takes one program at a time, so they come in parts.
test-gpu: $(VENV)/.test $(GPU)/.ready
	GPU_PYTHON=$(GPU)/bin/python $(PYTEST) tests/running/test_budgets.py -k a100

test-tpu: $(TPU_PARTS)

$(TPU_PARTS): test-tpu-%: $(VENV)/.test $(GPU)/libtpu
	TPU_PYTHON="env $(call WITH_LIBTPU,$(GPU))" $(PYTEST) tests/running/test_budgets.py -k part$*

# The kernel's tests under AddressSanitizer and UndefinedBehaviorSanitizer. It needs Linux and GCC.
test-sanitized: $(VENV)/.test
	$(RUN) native/build.py build/sanitized -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 KERNEL_FOLDER=build/sanitized $(PYTEST) tests/engines/test_twins.py \
	tests/engines/test_term_twins.py tests/engines/test_damage.py tests/engines/test_choice.py -k "not install"

# The lower bounds, at or below what Colab has. That jaxtyping's plugin loads too late to check shapes.
test-oldest: $(OLDEST)/.test
	$(KEEP_BYTECODE) $(OLDEST)/bin/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" -o addopts= $(TESTS)

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP_FILES)
	$(RUN) native/build.py build/strict -O1 -Wall -Wextra -Werror

# Installs the peers. docs/speed.md says how to run them.
benchmarks: $(VENV)/.benchmarks

# XLA's GPU compiler, with no GPU. It needs CUDA's ptxas on the PATH.
gpu-compile: $(GPU)/.ready
	JAX_PLATFORMS=cpu $(GPU)/bin/python -m benchmarks.gpu_compile $(ARGS)

# The TPU compiler, with no TPU and no network. It needs Linux.
tpu-compile: $(GPU)/libtpu
	$(call WITH_LIBTPU,$(GPU)) -m benchmarks.tpu_compile $(ARGS)

tpu-compile-oldest: $(OLDEST)/libtpu
	$(call WITH_LIBTPU,$(OLDEST)) -m benchmarks.tpu_compile $(ARGS)

# The libtpu that each environment's JAX names.
$(GPU)/libtpu: $(GPU)/.ready
$(OLDEST)/libtpu: $(OLDEST)/.test
$(GPU)/libtpu $(OLDEST)/libtpu:
	$(@D)/bin/python -m pip install --quiet --no-deps --upgrade --target $@ "$$($(@D)/bin/python -c \
	'from importlib.metadata import requires; print(next(r for r in requires("jax") if r.startswith("libtpu")).split(";")[0])')"
	@touch $@

# The CUDA plugin must be of JAX's own version, and may come out after it. So it sets the version.
$(GPU)/.ready: pyproject.toml
	$(or $(GPU_BASE),$(error The GPU compiler needs Python 3.12 or later: run make with PYTHON=python3.12)) -m venv --clear $(GPU)
	$(GPU)/bin/python -m pip install --quiet --no-deps jax-cuda13-plugin nvidia-cuda-nvcc-cu12
	V=$$($(GPU)/bin/python -c 'from importlib.metadata import version; print(version("jax-cuda13-plugin"))'); \
	$(GPU)/bin/python -m pip install --quiet --no-compile --editable ".[examples]" bartz jax==$$V jax-cuda13-pjrt==$$V
	@touch $@

$(RUN):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: run make with PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/.test: $(SOURCES)
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) -P tests/oldest.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/bounds.txt --editable ".[test]"
	@touch $@

# Installing builds the kernel, so a change to the C++ installs again.
$(VENV)/.%: $(SOURCES) | $(RUN)
	$(RUN) -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
