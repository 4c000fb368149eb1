"""Little work takes little memory and no threads, and a fork inherits none."""

import os
import subprocess
import sys

import pytest
import torch
from torch.profiler import profile

from tests.parity import BOUNDS, assert_close, make_layer

FORKS = """
import os, signal, torch, shmoe
from shmoe.ops.attention import attention

def work(layer, tokens):
    x = torch.ones(tokens, layer.d_model)
    loss = shmoe.hurdle_nb_nll_from_raw(*[layer(x)] * 3, x)
    return [loss.item(), torch.autograd.grad(loss, layer.down_proj)[0][:, 0].sum().item()]

torch.set_num_threads(2)
threads = len(os.listdir("/proc/self/task"))
work(shmoe.SwitchMoE(16, 16, 2), 8)
attention(torch.ones(4, 3, 8), torch.ones(4, 5, 16), torch.ones(4, 5, dtype=torch.bool), 2, "auto")
assert len(os.listdir("/proc/self/task")) == threads, "threads for so little work"

layer = shmoe.SwitchMoE(128, 512, 4)
for tokens in (8, 64):  # few enough that torch starts no threads for its own part
    expected = work(layer, tokens)
    if (child := os.fork()) == 0:
        signal.alarm(60)
        os._exit(work(layer, tokens) != expected or torch.get_num_threads() != 2)
    assert os.waitpid(child, 0)[1] == 0, "the child hung or erred"
    assert work(layer, tokens) == expected
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_a_forked_child_runs_the_kernels_after_its_parent():
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run([sys.executable, "-c", FORKS], env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@torch.no_grad()
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("top_k", [1, 2])
def test_one_token_reads_only_its_experts(backend, autocast, top_k):
    dtype = torch.float32 if autocast else torch.bfloat16
    layer = make_layer(backend, 64, 96, 128, top_k=top_k, dtype=dtype)
    x = torch.randn(1, 64).to(layer.down_proj)
    expected = layer(x)
    with (
        profile(profile_memory=True) as run,
        torch.autocast(backend.device, torch.bfloat16, autocast),
    ):
        y = layer(x)
    largest = max(max(e.self_cpu_memory_usage, e.self_device_memory_usage) for e in run.events())
    assert 0 < largest < layer.down_proj.numel()  # half of its bytes in bfloat16
    assert y.dtype == torch.bfloat16
    assert_close(y, expected, BOUNDS[torch.bfloat16])
