# Each target first sets up what it needs in .venv.

PYTHON ?= python3
DEVICE ?= cpu
BENCHES ?= neighbors stclu quality messy noise uses constants scale cost_model dpc partitions dlcc growth papers

BIN := .venv/bin
# One thread a worker: torch's own threads would fight the other workers for the cores.
PYTEST := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/python -m pytest -q -p no:benchmark -n logical --maxprocesses 4 --dist worksteal

.PHONY: demo test lint format packaging bench gpu

demo: .venv/dev
	$(BIN)/torchdp demo

test: .venv/dev
	$(PYTEST) $(ARGS)
	@if $(BIN)/python -c 'import torch; raise SystemExit(not torch.cuda.is_available())'; then \
		echo "Again on CUDA"; TORCHDP_TEST_DEVICE=cuda $(PYTEST) $(ARGS); \
	else echo "torch sees no GPU, so its path ran on the simulated device only."; fi

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/dev
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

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
