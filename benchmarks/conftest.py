"""Prints each file's table as it ends, and adds the device to pytest-benchmark's JSON."""

import os

import pytest
import torch

from benchmarks import cuda, measure, report

os.environ.pop("TRITON_INTERPRET", None)  # the interpreter is never timed

CASES = pytest.StashKey[list]()
OPTIONAL = {  # each is a marker, and the flag that adds its cases
    "sweep": "the sweep and the slow cases",
    "granite": "Granite 3.1 1B-A400M, which downloads 2.7 GB",
}


def pytest_addoption(parser):
    for name, cases in OPTIONAL.items():
        parser.addoption(f"--{name}", action="store_true", help=f"also run {cases}")


def pytest_configure(config):
    for name in OPTIONAL:
        config.addinivalue_line("markers", f"{name}: runs only with --{name}")
    measure.keep_freed_memory()
    if measure.ON_GPU:
        cuda.leave_the_default_stream()
    # Compiled rivals are shared between cases, and must never fall back to eager in silence.
    torch._dynamo.config.recompile_limit = 64


def pytest_collection_modifyitems(config, items):
    for name in OPTIONAL:
        if not config.getoption(name, False):
            config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker(name)])
            items[:] = [item for item in items if not item.get_closest_marker(name)]


@pytest.fixture(autouse=True)
def _case(request, benchmark):
    torch.manual_seed(0)
    torch.set_float32_matmul_precision("highest")  # whatever the environment's default is
    yield
    if "rows" in benchmark.extra_info and not benchmark.disabled:
        request.config.stash.setdefault(CASES, []).append(benchmark.extra_info)


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info["shmoe"] = report.environment()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item, nextitem):
    result = yield
    cases = item.config.stash.get(CASES, [])
    if cases and (nextitem is None or nextitem.path != item.path):
        parts = "", *report.tables(cases).values(), f"{report.environment()}.", ""
        terminal = item.config.get_terminal_writer()
        terminal.line("\n\n".join(parts))
        terminal.flush()
        cases.clear()
    return result
