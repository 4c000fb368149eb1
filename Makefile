PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: env demo test test-install test-ports test-versions lint bench
env: $(READY)

# Reinstalling is also what rebuilds the C++ core.
$(READY): pyproject.toml setup.py constraints.txt $(wildcard kernels/shmoe_kernels/native/csrc/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/shmoe demo

test: $(READY)
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

test-install: $(READY)
	$(BIN)/pytest --numprocesses 2 -m install tests/integration/test_install.py

# Needs the packages that .ci/run names.
test-ports: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m ports tests/core

# Downloads gigabytes, so .ci/run leaves it out.
test-versions: $(READY)
	PYTHON=$(PYTHON) .ci/versions

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	mkdir -p runs
	$(BIN)/pytest benchmarks/ --benchmark-only --benchmark-json=runs/benchmarks.json
