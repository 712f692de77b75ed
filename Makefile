PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Every job is a new process, and would compile the library's source again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist worksteal

.PHONY: install demo test test-slow test-thorough lint docs benchmark

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/snakemake

test: install
	$(PYTEST) -n auto --maxprocesses 4 -m "not slow"

# A third worker uses the time that the SLURM tests spend waiting.
test-slow: install
	$(PYTEST) -n 3 -m "slow and not thorough"

test-thorough: install
	$(PYTEST) -n auto --maxprocesses 4 -m thorough

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow

# Any warning fails the build, and so does a broken link between pages.
docs: install
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs site

benchmark: install
	$(BIN)/python -m benchmarks
