PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-gpu test-extras lint docs benchmark paper learned validation-page studies driven cells config-reference

# Cavity 1, shortened from 40 trajectories of 20 ps.
demo: .venv/installed
	$(BIN)/torchcav run cavity1 -o out/demo --overwrite --set dynamics.equilibrate="3 ps" \
		--set dynamics.duration="5 ps" --set dynamics.trajectories=4 --set dynamics.replicas=4
	$(BIN)/torchcav spectrum out/demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# Long trajectories, and what needs further kernels or torch.compile to be compiled.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# The tests that need a GPU. They run one at a time, and fail at once if there is none.
test-gpu: .venv/installed-dev
	@$(BIN)/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available() and "torch sees no GPU. Install a build of torch for CUDA into .venv.")'
	$(BIN)/python -m pytest -m cuda

# The optional packages. They get a folder of their own, so that all other tests run without them.
test-extras: .venv/extras/installed
	PYTHONPATH=.venv/extras OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m extras

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in out/site. Any warning is an error.
docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

BENCHMARKS := cavity1_speed large_box box_sizes kernel_limit scaling ranks multiple_time_stepping \
	gradient_cost network_cost custom_terms benzene_speed gpu_step against_commit
benchmark: .venv/installed-dev
	@failed=0; for name in $(BENCHMARKS); do \
		echo "== $$name"; $(BIN)/python benchmarks/$$name.py || failed=1; done; exit $$failed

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

# Wave packets, a shaped pulse and a pumped polariton, in out/driven.
driven: .venv/installed
	@set -e; for name in wave_packet shaped_pulse pumping; do \
		$(BIN)/python experiments/driven/$$name.py; done

# Optical constants, three routes to the same polaritons, and a designed Bragg cavity, in out/cells.
cells: .venv/installed-dev
	$(BIN)/python experiments/optics/water.py
	$(BIN)/python experiments/optics/cells.py

config-reference: .venv/installed
	$(BIN)/python docs/config_reference.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchcav needs Python 3.11 or newer: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[docs]"
	touch $@ .venv/installed

.venv/extras/installed: .venv/installed-dev .ci/install-extras
	.ci/install-extras $(BIN)/python $(@D)
	touch $@
