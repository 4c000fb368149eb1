PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
DEMO_READY := .venv/.installed-demo
LIBRARIES := .venv/libraries
NATIVE := kernels/shmoe_kernels/native
PACKAGES := 'import sysconfig; print(sysconfig.get_path("purelib"))'
# Reinstalling is also what rebuilds the C++ core.
BUILT_FROM := pyproject.toml setup.py constraints.txt $(NATIVE)/builds.py $(wildcard $(NATIVE)/csrc/*)
PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
QUICK := tests/layer tests/likelihood tests/model tests/core/test_bfloat16.py \
	$(addprefix tests/integration/test_,convert.py refusals.py released.py) \
	$(addprefix tests/forecast/test_,frames.py layouts.py metrics.py released.py)

.PHONY: env demo quick test test-compiled test-compiled-subset test-libraries test-install
.PHONY: test-accuracy test-distributed test-ports test-versions lint bench
env: $(READY)

$(READY): $(BUILT_FROM)
	PYTHON="$(PYTHON)" .ci/install ".[dev]"
	touch $@ $(DEMO_READY)

$(DEMO_READY): $(BUILT_FROM)
	PYTHON="$(PYTHON)" .ci/install .
	touch $@

demo: $(DEMO_READY)
	$(BIN)/shmoe demo

# For use between commits. It leaves out Triton's interpreter, subprocesses and torch.compile.
quick: lint
	$(BIN)/pytest $(PARALLEL) --quiet -k "not triton" $(QUICK)

# glibc would hand each large array back to the system, and fault the next one in again.
test test-accuracy: export MALLOC_TRIM_THRESHOLD_ := 1000000000
test test-accuracy: export MALLOC_MMAP_THRESHOLD_ := 1000000000
test: $(READY)
	$(BIN)/pytest $(PARALLEL)

test-accuracy: $(READY)
	$(BIN)/pytest $(PARALLEL) -m accuracy tests/forecast

test-distributed: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m distributed

# Runs the compiled GPU kernels on an emulator. It needs Linux and g++ 12 or later.
test-compiled: $(READY)
	SHMOE_TEST_STUB=1 $(BIN)/pytest $(PARALLEL) tests/compiled

test-compiled-subset: $(READY)
	SHMOE_TEST_STUB=1 $(BIN)/pytest $(PARALLEL) -m subset tests/compiled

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
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m ports tests/core tests/gpu tests/integration/test_export.py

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
