# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test lint experiments bench clean

demo: $(VENV)/.has-plot
	$(RUN) -m experiments.demo

test: $(VENV)/.has-test
	$(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

experiments: $(VENV)/.has-plot $(VENV)/.has-symbolic
	$(RUN) -m experiments

# These two variables hold OpenBLAS to slow kernels, which would be unfair to the peers.
bench: $(VENV)/.has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(RUN) -m experiments.benchmarks $(ONLY)

clean:
	rm -rf $(VENV) experiments/figures

$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "glmjax needs Python 3.11 or later: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.[$*]'
	@touch $@
