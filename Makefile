PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The demo's time is nearly all compiling, so it skips the optimisers, and keeps that slow code out of the usual cache.
QUICK := JAX_DISABLE_MOST_OPTIMIZATIONS=1 NUMBA_OPT=1 NUMBA_LOOP_VECTORIZE=0 XDG_CACHE_HOME=$(CURDIR)/work/compiled

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(QUICK) $(BIN)/jaxpmm run --config=demo --workdir=work/demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n auto --dist loadgroup

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.installed
