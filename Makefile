PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LIBRARIES := .venv/libraries
NATIVE := kernels/shmoe_kernels/native
PACKAGES := 'import sysconfig; print(sysconfig.get_path("purelib"))'

.PHONY: env demo test test-libraries test-install test-ports test-versions lint bench
env: $(READY)

# Reinstalling is also what rebuilds the C++ core.
$(READY): pyproject.toml setup.py constraints.txt $(NATIVE)/_builds.py $(wildcard $(NATIVE)/csrc/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/shmoe demo

test: $(READY)
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

# GluonTS holds pandas back, so the forecasting libraries get an environment on top of .venv.
$(LIBRARIES)/.installed: pyproject.toml constraints.txt | $(READY)
	$(BIN)/python -m venv $(LIBRARIES)
	echo "import site; site.addsitedir('$$($(BIN)/python -c $(PACKAGES))')" \
		> "$$($(LIBRARIES)/bin/python -c $(PACKAGES))/base.pth"
	$(LIBRARIES)/bin/pip install --quiet --constraint constraints.txt \
		$$(sed -nE 's/^(neuralforecast|gluonts) = \["(.*)"\]/\2/p' pyproject.toml)
	touch $@

test-libraries: $(READY) $(LIBRARIES)/.installed
	$(LIBRARIES)/bin/python -m pytest --numprocesses 2 -m libraries tests/libraries

test-install: $(READY)
	$(BIN)/pytest --numprocesses 2 -m install tests/integration/test_install.py

# Needs the packages that .ci/run names.
test-ports: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m ports tests/core tests/integration/test_gpu.py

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
