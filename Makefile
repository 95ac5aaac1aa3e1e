PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: demo test test-long notebooks lint test-lowest test-released

demo: $(VENV)/installed
	$(BIN)/pm-lognormal demo -o demo --overwrite

test: $(VENV)/installed
	$(PYTEST) -m "not notebooks and not long"

test-long: $(VENV)/installed
	$(PYTEST) -m long

notebooks: $(VENV)/installed
	$(PYTEST) -m notebooks

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The releases' tests that use only public names, against this code. It needs git's history.
RELEASES ?= b8b5310 0c462f5
test-released: $(VENV)/installed
	for release in $(RELEASES); do \
	  OMP_NUM_THREADS=1 $(BIN)/python .ci/released_tests.py $$release -n auto --maxprocesses 4 || exit; \
	done

# Pins every requirement that has a line of its own in pyproject.toml to its lower bound.
# Those versions get a compile cache of their own, since they fail on one that others have used.
test-lowest:
	PYTENSOR_FLAGS=base_compiledir=$(CURDIR)/.venv-lowest/cache \
	$(MAKE) test test-long VENV=.venv-lowest PINS="$$(sed -n 's/^ *"\(.*\)>=\([^,]*\).*",$$/\1==\2/p' pyproject.toml | xargs)"

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]" $(PINS)
	touch $@
