# Each target sets up what it needs in $(VENV). Only Python 3.11 or later is assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet
INSTALL = $(PIP) install $(PIP_FLAGS) --editable
IS_QUICK := $(filter-out 0,$(QUICK))

# The CUDA extra that suits this machine, if any does. CUDA 13 needs its own driver, and GPUs of
# compute capability 7.5 or more. CuPy 14 has no build for CUDA 11.
DRIVER := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\([0-9]*\).*/\1/p')
OLD_GPUS = $(shell nvidia-smi --query-gpu=compute_cap --format=csv,noheader | awk '$$1 < 7.5')
ifneq ($(filter 9 10 11,$(DRIVER)),)
$(warning this driver is for CUDA $(DRIVER) and gpuvol needs 12 or later, so it will use the CPU)
else ifneq ($(DRIVER),)
GPU ?= $(if $(filter 12,$(DRIVER))$(OLD_GPUS),cuda12,cuda13)
endif

# Each CUDA extra has a stamp, so a venv made on a login node gains one on a GPU node. With no
# GPU, the tests take the CuPy that is there, or else one that can only compile.
CUPY := $(if $(GPU),$(VENV)/.cupy-$(GPU))
CUPY_FOR_TESTS := $(or $(CUPY),$(wildcard $(VENV)/.cupy-*),$(VENV)/.cupy-nvrtc)

.PHONY: demo test test-lowest lint docs bench compare gpu-report image test-image

demo: $(VENV)/.has-base $(CUPY)
	$(BIN)/gpuvol demo

# QUICK=1 leaves out the slow tests. With worksteal the workers start far apart in the suite, so
# they seldom compile the same kernel at once, and an idle one takes over another's queue.
PYTEST := pytest -n auto --maxprocesses 8 --dist worksteal $(if $(IS_QUICK),-m "not slow")

# The tests import few of the modules that pip would compile, so Python compiles and keeps those.
test: PIP_FLAGS := --no-compile
test: $(VENV)/.has-test $(CUPY_FOR_TESTS)
	PYTHONDONTWRITEBYTECODE= $(BIN)/$(PYTEST)

# The tests on the oldest versions that pyproject.toml allows, in a venv of their own.
test-lowest:
	$(PYTHON) -m venv $(VENV)/lowest
	sed -n '/^dependencies/,/^]/p; /^dask =/p; /^plot =/p' pyproject.toml \
		| sed -n 's/.*"\([a-z-]*\)[^">]*>=\([0-9.]*\)".*/\1==\2/p' > $(VENV)/lowest/versions.txt
	$(VENV)/lowest/bin/pip install --quiet --constraint $(VENV)/lowest/versions.txt --editable ".[test]"
	$(VENV)/lowest/bin/$(PYTEST)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Any warning fails it, as does a link to a page or heading that is not there.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "open build/docs/index.html"

# QUICK=1 leaves out the slow cases, DATA names a folder of real data sets, ONLY is pytest's -k.
OUT ?= bench/results/$(shell date +%Y%m%d-%H%M%S)
bench: $(VENV)/.has-bench $(CUPY)
	out="$(OUT)"; mkdir -p "$$out" \
	&& $(BIN)/pytest bench -q -W default --benchmark-json "$$out/run.json" --benchmark-quiet \
		$(if $(IS_QUICK),--quick) $(if $(DATA),--data="$(DATA)") -k "$(ONLY)" \
	&& $(BIN)/python -m bench.report "$$out/run.json"

compare: $(VENV)/.has-bench
	$(BIN)/python -m bench.compare "$(OLD)" "$(NEW)"

# The self-check, the law tests and the benchmark on this machine's GPU, in one file to send us.
gpu-report: $(VENV)/.has-test $(VENV)/.has-bench $(CUPY)
	$(BIN)/python -m bench.gpu_report "$(OUT)"

# The image needs no venv. A tool counts only if it answers, since `docker` may have no engine.
IMAGE ?= gpuvol
CONTAINER_TOOL ?= $(shell for tool in docker podman buildah; do \
	$$tool info >/dev/null 2>&1 && echo $$tool && break; done)
TOOL = $(or $(CONTAINER_TOOL),$(error none of docker, podman and buildah works here; \
	install one, or run `docker info` to see what is wrong))

# BUILD_FLAGS go to the tool as they are, as in BUILD_FLAGS="--build-arg EXTRAS=cuda12,dask".
image:
	$(TOOL) build --file Dockerfile.cuda --tag "$(IMAGE)" $(BUILD_FLAGS) .

test-image:
	$(PYTHON) tests/image/from_outside.py "$(TOOL)" "$(IMAGE)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".$(if $(filter-out base,$*),[$*])"
	touch $@

# CuPy's builds share their files, so any other goes first.
$(VENV)/.cupy-%: pyproject.toml | $(BIN)/python
	rm -f $(VENV)/.cupy-*
	$(PIP) --quiet uninstall --yes cupy-cuda12x cupy-cuda13x nvidia-cuda-nvrtc nvidia-cuda-nvrtc-cu12
	$(INSTALL) ".[$*]"
	touch $@
