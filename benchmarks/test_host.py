"""The host's time for a call on the GPU path, on tensors too small to matter.

Without a GPU the stub driver takes our launches, and the rivals run on the CPU.
"""

import contextlib

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import shmoe
from benchmarks import rivals
from benchmarks.measure import DEVICE, Contender, compare

pytest.importorskip("triton", "3.6")

from benchmarks.stub import stub_gpu

TOKENS, WIDTH = 2, 16


class Dense(nn.Module):
    """A SwiGLU block, with gate and up in one `nn.Linear` or in two."""

    def __init__(self, joined):
        super().__init__()
        self.gate = None if joined else nn.Linear(WIDTH, WIDTH, bias=False)
        self.up = nn.Linear(WIDTH, 2 * WIDTH if joined else WIDTH, bias=False)
        self.down = nn.Linear(WIDTH, WIDTH, bias=False)
        self.joined = joined

    def forward(self, x):
        if self.joined:
            return self.down(rivals.swiglu(self.up(x)))
        return self.down(F.silu(self.gate(x)) * self.up(x))


@pytest.fixture(autouse=True)
def _on_the_gpu_path():
    with contextlib.nullcontext() if DEVICE.type == "cuda" else stub_gpu():
        yield


def race(benchmark, title, runs):
    """Our first calls compile and bind, so they would not show how often to repeat a call."""
    for run in [*runs.values()] * 3:
        run()
    contenders = [Contender(name, run) for name, run in runs.items()]
    compare(benchmark, title, TOKENS, contenders, None, host=True)


@pytest.mark.parametrize("top_k", [1, 2])
@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
def test_layer(benchmark, training, top_k):
    x = torch.randn(TOKENS, WIDTH, device=DEVICE, requires_grad=training)
    modules = {
        "shmoe": shmoe.SwitchMoE(WIDTH, WIDTH, 4, top_k=top_k, backend="triton"),
        "dense block, two matmuls": Dense(joined=True),
        "dense block, three matmuls": Dense(joined=False),
    }

    def run(module):
        leaves, dy = [x, *module.to(DEVICE).parameters()], x.detach()
        return lambda: torch.autograd.grad(module(x), leaves, dy) if training else module(x)

    title = f"{'Training step' if training else 'Inference'}, k={top_k}"
    with torch.set_grad_enabled(training):
        race(benchmark, title, {name: run(module) for name, module in modules.items()})


def test_likelihood(benchmark):
    params = [torch.ones(TOKENS, 4, device=DEVICE, requires_grad=True) for _ in range(3)]
    target = torch.ones(TOKENS, 4, device=DEVICE)

    def ours():
        torch.autograd.grad(shmoe.hurdle_nb_nll(*params, target, backend="triton"), params)

    def theirs():
        sizes = torch.distributions.NegativeBinomial(*params[:1], None, params[1], False)
        torch.autograd.grad(sizes.log_prob(target).mean(), params[:2])

    race(
        benchmark, "Likelihood with gradients", {"shmoe": ours, "torch's negative binomial": theirs}
    )
