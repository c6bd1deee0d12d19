# Each target first sets up what it needs in .venv.

PYTHON ?= python3
DEVICE ?= cpu
BENCHES ?= neighbors stclu quality messy noise rules uses after_fit steering explore batch binary \
	curation pseudo_labels scale distributed cost_model dpc kmeans dlcc complexity papers

BIN := .venv/bin
# One thread a worker: torch's own threads would fight the other workers for the cores.
PYTEST = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/python -m pytest -q -p no:benchmark -n logical --maxprocesses 4 --dist worksteal

# The ends of the supported range, from conda-forge. The oldest are pyproject.toml's lower bounds.
RELEASES_oldest ?= python=3.10 pytorch-cpu=2.4 numpy=1.24 scipy=1.11 \
	scikit-learn=1.6 matplotlib-base=3.7 'pyparsing<3.3'
RELEASES_newest ?= 'python>=3.13' 'pytorch-cpu>=2.14' numpy scipy

.PHONY: demo test test-oldest test-newest lint format docs packaging bench gpu

demo: .venv/dev
	$(BIN)/torchdp demo
	@mkdir -p build
	$(BIN)/python examples/topics.py --encoder tfidf --page build/topics.html

test: .venv/dev
	$(PYTEST) $(ARGS)
	@if $(BIN)/python -c 'import torch; raise SystemExit(not torch.cuda.is_available())'; then \
		echo "Again on CUDA"; TORCHDP_TEST_DEVICE=cuda $(PYTEST) $(ARGS); \
	else echo "torch sees no GPU, so its path ran on the simulated device only."; fi

test-oldest test-newest: BIN = .envs/$*/bin
test-oldest test-newest: test-%: .envs/%/ready
	$(PYTEST) $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/dev
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

docs: .venv/dev
	$(BIN)/python -m mkdocs build --strict

gpu: .venv/dev
	$(BIN)/python -m bench.gpu $(ARGS)

packaging: .venv/dev
	$(BIN)/python .ci/check_install.py

ifneq ($(filter bench,$(MAKECMDGOALS)),)
ifndef DATA
$(error Name the folder of labelled sets: make bench DATA=DIR [DEVICE=cuda])
endif
endif

# A benchmark that fails does not cost the tables of those after it.
bench: .venv/bench
	@failed=; for name in $(BENCHES); do \
		printf '\n## bench.%s\n\n' $$name; \
		$(BIN)/python -m bench.$$name --data "$(DATA)" --device $(DEVICE) || failed="$$failed $$name"; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed" >&2; exit 1; }

.venv/dev: pyproject.toml requirements-dev.txt
	[ -x $(BIN)/pip ] || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -r requirements-dev.txt
	@touch $@

.venv/bench: .venv/dev requirements-bench.txt
	$(BIN)/python -m pip install -q -r requirements-bench.txt
	@touch $@

# The constraints keep pip from replacing what conda-forge installed.
.envs/%/ready: pyproject.toml
	micromamba create -q -y -p $(abspath $(@D)) --override-channels -c conda-forge $(RELEASES_$*) pip
	$(@D)/bin/python -m pip list --format=freeze > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/constraints.txt \
		-e '.[cli,dip,plot,sklearn]' hypothesis pandas psutil pytest pytest-xdist
	@touch $@
