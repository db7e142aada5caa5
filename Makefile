PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark paper learned validation-page studies

# Cavity 1, shortened from 40 trajectories of 20 ps.
demo: .venv/installed
	$(BIN)/torchcav run cavity1 -o out/demo --overwrite --set dynamics.equilibrate="3 ps" \
		--set dynamics.duration="5 ps" --set dynamics.trajectories=4 --set dynamics.replicas=4
	$(BIN)/torchcav spectrum out/demo

test: .venv/installed-dev
	$(BIN)/python -m pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python benchmarks/cavity1_speed.py
	$(BIN)/python benchmarks/gradient_cost.py
	$(BIN)/python benchmarks/network_cost.py

# Every result of the paper, in out/paper. With FULL=1 it has the paper's statistics.
EXPERIMENTS := table_2 $(sort $(basename $(notdir $(wildcard experiments/figure_*.py)))) water
paper: .venv/installed
	@set -e; for script in $(EXPERIMENTS) comparison; do \
		$(BIN)/python experiments/$$script.py $(if $(FULL),--full); done

validation-page: paper
	$(BIN)/python experiments/validation_page.py $(if $(FULL),--full)

# Fixed charges against the learned surfaces, in out/paper.
learned: .venv/installed
	$(BIN)/python experiments/learned.py $(if $(FULL),--full)

# The design studies, in out/design.
studies: .venv/installed
	@set -e; for script in experiments/design/study_*.py experiments/design/estimator_errors.py; do \
		$(BIN)/python $$script; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchcav needs Python 3.11 or newer: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
