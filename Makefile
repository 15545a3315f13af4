# Each target sets up what it needs in $(VENV). Only Python 3.11 or later is assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The CUDA extra that suits this machine's driver, if it has one.
DRIVER := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\([0-9]*\).*/\1/p')
GPU ?= $(if $(DRIVER),$(if $(filter 12,$(DRIVER)),cuda12,cuda13))
EXTRAS_base := $(GPU)
EXTRAS_test := test $(or $(GPU),nvrtc)
EXTRAS_bench := bench $(GPU)
EXTRAS_lint := lint

.PHONY: demo test lint bench compare

demo: $(VENV)/.has-base
	$(BIN)/gpuvol demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 8

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# QUICK=1 leaves out the slow cases, DATA names a folder of real data sets, ONLY is pytest's -k.
OUT ?= bench/results/$(shell date +%Y%m%d-%H%M%S)
bench: $(VENV)/.has-bench
	out="$(OUT)"; mkdir -p "$$out" \
	&& $(BIN)/pytest bench -q -W default --benchmark-json "$$out/run.json" --benchmark-quiet \
		$(if $(filter-out 0,$(QUICK)),--quick) $(if $(DATA),--data="$(DATA)") -k "$(ONLY)" \
	&& $(BIN)/python -m bench.report "$$out/run.json"

compare: $(VENV)/.has-bench
	$(BIN)/python -m bench.compare "$(OLD)" "$(NEW)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(EXTRAS_$*),[$$(echo $(EXTRAS_$*) | tr ' ' ,)])"
	touch $@
