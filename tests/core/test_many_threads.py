"""What the experts would do on more threads than this machine has, by counting."""

import subprocess

import pytest
import torch

import shmoe
from shmoe_kernels.call import Needs
from shmoe_kernels.native import loader
from shmoe_kernels.native.structs import Description, pack_gradients
from tests.core.compilers import HERE, MODEL, WIDE, build

SHAPES = [  # N, d, h, E, k
    (16, 4096, 14336, 1, 1),
    (4096, 4096, 14336, 1, 1),
    (1, 4096, 14336, 8, 2),
    (4096, 4096, 14336, 8, 2),
    (4096, 512, 1024, 4, 1),
    (14336, 128, 512, 4, 1),
    (14336, 32, 64, 4, 1),
    (1, 1024, 512, 32, 8),
    (64, 1024, 512, 32, 8),
    (2048, 1024, 512, 32, 8),
    (8192, 2048, 768, 128, 8),
    (4096, 7168, 2048, 256, 8),
]
LEAST_ROOM = 16 * 2**20

pytestmark = [
    pytest.mark.parametrize("shape", SHAPES, ids=str),
    pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str),
]


def routings(n, experts, k):
    """Each expert's slots, under an even router and under a skewed one."""
    for skew in (0, 1):
        chances = torch.arange(1.0, experts + 1).pow(-skew).expand(n, experts)
        yield chances.multinomial(k).flatten().bincount(minlength=experts)


@pytest.mark.parametrize("threads", [1, 2, 32, 64, 256])
def test_backwards_scratch_is_within_twice_the_gradients(shape, dtype, threads):
    n, d, h, experts, k = shape
    gradients = (3 * experts * d * h + n * d) * dtype.itemsize
    layer = shmoe.SwitchMoE(d, h, experts, top_k=k, gate="ste", device="meta", dtype=dtype)
    call = layer._call(torch.empty(n, d, device="meta", dtype=dtype), None)
    for counts in routings(n, experts, k):
        floats = loader.core().shmoe_backward_scratch(
            Description(call).pack(call.flatten()[0], threads, [0, 0, counts.data_ptr(), 0, 0, 0]),
            pack_gradients(1, *Needs(True, True, True, True)),  # only whether each is null counts
        )
        assert 4 * floats <= max(2 * gradients, LEAST_ROOM)


@pytest.fixture(scope="module")
def division(tmp_path_factory):
    folder = tmp_path_factory.mktemp("division")
    return build(f"g++ {WIDE} {MODEL}", HERE / "division.cpp", folder / "division")


def test_64_threads_are_busy_three_quarters_of_the_time(division, shape, dtype):
    n, d, h, experts, k = shape
    for counts in routings(n, experts, k):
        arguments = 64, d, h, loader.TYPES[dtype], k, *counts.tolist()
        forward, backward = subprocess.check_output([division, *map(str, arguments)]).split()
        assert float(forward) >= 0.75
        assert float(backward) >= 0.75
