# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= $(VENV)-oldest
NEWEST ?= $(VENV)-newest
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)
SEED ?= 0
RUN := $(VENV)/bin/python

.PHONY: demo test conformance test-oldest test-newest test-install lint docs experiments bench clean

demo: $(VENV)/.has-plot
	$(RUN) -m experiments.demo

# The tests run a process on each core, and OpenBLAS's own threads would only wait for each other.
test conformance test-oldest test-newest: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/.has-test
	$(RUN) -m $(PYTEST)

conformance: $(VENV)/.has-test
	CONFORMANCE=$(SEED) $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist worksteal tests/conformance tests/released

# Every lower bound of pyproject.toml, exactly. It needs Python 3.11 or 3.12, which those versions have wheels for.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	grep -vE '^(bench|docs|lint) ' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable '.[test]'
	$(OLDEST)/bin/python -m $(PYTEST)

# The newest of everything. The newest JAX needs a recent Python: make test-newest PYTHON=python3.13
test-newest:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 13) and "Name a current Python: make test-newest PYTHON=python3.13")'
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	$(NEWEST)/bin/python -m $(PYTEST)

test-install:
	$(PYTHON) tests/install.py

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

# Builds site/, and fails on a broken link or example. REFRESH=1 also stores the examples' output in docs/.
docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build

experiments: $(VENV)/.has-plot $(VENV)/.has-symbolic
	$(RUN) -m experiments

# These two variables hold OpenBLAS to slow kernels, which would be unfair to the peers.
bench: $(VENV)/.has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(RUN) -m experiments.benchmarks $(ONLY)

clean:
	rm -rf $(VENV) $(OLDEST) $(NEWEST) site

$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "glmjax needs Python 3.11 or later: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.[$*]'
	@touch $@
