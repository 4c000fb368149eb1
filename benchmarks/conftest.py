"""Ends a benchmark run with the comparison tables, and adds the device to its JSON."""

import os

import pytest
import torch

from benchmarks import report

os.environ.pop("TRITON_INTERPRET", None)  # the interpreter is never timed

CASES = pytest.StashKey[list]()


@pytest.fixture(autouse=True)
def _case(request, benchmark):
    torch.manual_seed(0)
    torch.compiler.reset()
    yield
    if "rows" in benchmark.extra_info and not benchmark.disabled:
        request.config.stash.setdefault(CASES, []).append(benchmark.extra_info)


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info["shmoe"] = report.environment()


@pytest.hookimpl(wrapper=True)
def pytest_terminal_summary(terminalreporter, config):
    result = yield
    if cases := config.stash.get(CASES, None):
        terminalreporter.write_line(f"\n{report.environment()}\n\n{report.details(cases)}")
    return result
