"""The compiled kernels on tests/emulator. Like tests/stubbed, they need a process without Triton's
interpreter: `make test-compiled`."""

import os

import pytest

if "SHMOE_TEST_STUB" not in os.environ:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(params=["sm_80", "sm_90", "sm_100"])
def target(request):
    return request.param


@pytest.fixture
def gpu(target):
    """Shuffles blocks and warps. Any fault that it sees fails the test."""
    from tests.emulator.gpu import running_gpu

    with running_gpu(target, order=1) as gpu:
        yield gpu
    assert not gpu.faults, "\n".join(gpu.faults[:5])
