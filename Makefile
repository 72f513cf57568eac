PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROBLEM := tutorials/probe.xbb --prior "normal(0, 0.5)"
BENCH := --efficiency 0.9 --max-squeezing 0 --max-photons 4
DEMO := solve $(PROBLEM) $(BENCH)
CHECK := simulate $(PROBLEM) $(BENCH) --seed 1
PYTEST := -q -n auto --dist worksteal

.PHONY: demo test test-slow other-kernels lint docs benchmarks old-stack

demo: $(VENV)/.installed
	$(BIN)/bayes-plugin solve $(PROBLEM) --basis linear --estimator projected
	$(BIN)/bayes-plugin $(DEMO)
	$(BIN)/bayes-plugin $(CHECK)

test: $(VENV)/.developer
	$(BIN)/pytest $(PYTEST) -m "not slow"

# The long tests, most of which compare with many simulated runs.
test-slow: $(VENV)/.developer
	$(BIN)/pytest $(PYTEST) -m slow

# All the tests again, with the arithmetic of an older processor.
other-kernels: $(VENV)/.developer
	$(BIN)/python tests/other_kernels.py $(PYTEST)

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in site/. It runs every tutorial, and any warning is an error.
docs: $(VENV)/.developer
	MPLBACKEND=Agg OPENBLAS_NUM_THREADS=1 NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.developer
	$(BIN)/python benchmarks/run.py

# The main job, from a wheel, in an existing Strawberry Fields environment (Python 3.11 or 3.12).
old-stack:
	$(PYTHON) -m venv --clear .venv-old
	.venv-old/bin/pip install -q -c .ci/old-stack.txt strawberryfields .
	.venv-old/bin/bayes-plugin $(DEMO) --check
	.venv-old/bin/bayes-plugin $(CHECK)
	.venv-old/bin/bayes-plugin simulate $(PROBLEM) --detectors homodyne --stages 4 --seed 1
	MPLBACKEND=Agg .venv-old/bin/python tutorials/01_first_strategy.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.developer: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
