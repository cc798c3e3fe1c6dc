PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: all setup setup-dev test test-slow lint docs reference bench

all: setup
	$(BIN)/sir-pipeline run config/studies/*.yaml

setup: .venv/installed
	@$(BIN)/python -m compileall -q sir_pipeline

.venv/installed: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.txt --editable .
	touch $@

# The tools of the checks and the manual, which the examples do not need.
setup-dev: setup .venv/installed-dev

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --constraint requirements.txt --editable '.[dev]'
	touch $@

test: setup-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --quiet

# These start many processes, or time them, so they take turns. The other slow checks run side by side.
IN_TURNS := $(filter-out $(addprefix tests/slow/test_,fitting.py many_random_studies.py promises.py release_examples.py \
	roadrunner.py),$(wildcard tests/slow/test_*.py))

test-slow: setup-dev
	$(BIN)/pytest -m slow --quiet -rs --numprocesses auto --maxprocesses 8 --dist worksteal $(addprefix --ignore=,$(IN_TURNS))
	$(BIN)/pytest -m slow --quiet -rs $(IN_TURNS)

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Run every example of the manual, which draws its figure, and build the site. Any warning is an error.
docs: setup-dev
	$(BIN)/python docs/run_examples.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env docs site
	@echo Open site/index.html

# Rewrite the JSON Schemas and docs/keys.md from the classes that read studies.
reference: setup
	$(BIN)/python docs/make_reference.py

.venv-bench/installed: pyproject.toml requirements.txt benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install --quiet --constraint requirements.txt --requirement benchmarks/requirements.txt --editable '.[bench]'
	touch $@

bench: .venv-bench/installed
	$(BENCH)/python -m compileall -q sir_pipeline
	$(BENCH)/python -m benchmarks.kernel
	$(BENCH)/python -m benchmarks.peers --plot results/error_against_time.png
	$(BENCH)/python -m benchmarks.triggers
	$(BENCH)/python -m benchmarks.groups
	$(BENCH)/python -m benchmarks.hospital
	$(BENCH)/python -m benchmarks.places
	$(BENCH)/python -m benchmarks.projections
	$(BENCH)/python -m benchmarks.stiff
	$(BENCH)/python -m benchmarks.delays
	$(BENCH)/python -m benchmarks.stochastic
	$(BENCH)/python -m benchmarks.fit
	$(BENCH)/python -m benchmarks.compare
	$(BENCH)/python -m benchmarks.large
	$(BENCH)/python -m benchmarks.equilibrium
	$(BENCH)/python -m benchmarks.city
	$(BENCH)/python -m benchmarks.start
	$(BENCH)/python -m benchmarks.scale
