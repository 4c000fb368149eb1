import importlib.metadata
import os
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from shmoe.ops.backends import HAS_NATIVE
from shmoe_kernels.native import loader, scratch
from tests.interpreter import patch_once_a_launch

STUBBED = "SHMOE_TEST_STUB" in os.environ  # then a real driver must not be loaded
CUDA = not STUBBED and torch.cuda.is_available()
if not CUDA and not STUBBED:
    os.environ["TRITON_INTERPRET"] = "1"  # before anything imports Triton
# GPU containers turn TF32 on for every process. A test that wants it asks for it.
os.environ.pop("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", None)
torch.set_float32_matmul_precision("highest")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Test processes share the cores, so idle threads of their children must not spin.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    torch.set_num_threads(1)

# A checkout that was never installed has no C++ core, and may lack the forecaster's packages.
IS_BARE = not HAS_NATIVE and not any(importlib.metadata.distributions(name="shmoe"))
BUILDS = {} if IS_BARE else loader.builds()
NATIVE_BUILDS = [f"native-{isa}" for isa in BUILDS]
collect_ignore = ["core", "forecast", "integration/test_refusals.py"] if IS_BARE else []
DATA = Path(os.environ.get("SHMOE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_report_header():
    return f"shmoe is not installed, so this leaves out {collect_ignore}" if IS_BARE else []


class Where(NamedTuple):
    name: str
    device: str


@pytest.fixture(params=["torch", *NATIVE_BUILDS, "triton"] + ["torch-cuda"] * CUDA)
def backend(request):
    """Each backend, each instruction set that this processor has, and CUDA where it exists."""
    name, _, variant = request.param.partition("-")
    if name == "native":
        if variant not in BUILDS:
            pytest.skip("the C++ core is not built")
        with loader.using(BUILDS[variant]):
            yield Where(name, "cpu")
    else:
        if name == "triton":
            pytest.importorskip("triton", "3.6")
            patch_once_a_launch()
        yield Where(name, "cuda" if CUDA and (name == "triton" or variant) else "cpu")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def poisoned_memory(monkeypatch):
    """Fresh tensors hold NaN or the largest integer, so reading what nobody wrote shows."""
    monkeypatch.setattr(scratch, "MOST_SPARE_FLOATS", 0)
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def data_dir():
    if not DATA.is_dir():
        pytest.skip(f"the public data sets are not at {DATA}; set SHMOE_DATA")
    return DATA
