"""The likelihood with its three gradients, on as many counts as one M5 horizon has."""

import torch

import shmoe
import shmoe_reference as reference
from benchmarks.measure import DEVICE, Contender, compare, kept_bytes

COUNTS = 30490 * 28


def textbook(*arguments):
    return reference.hurdle_nll(*arguments).mean()


def test_likelihood(benchmark):
    rate = torch.exp(1.3 * torch.randn(COUNTS, device=DEVICE) - 0.5)
    target = torch.poisson(rate)  # about half zeros, as in M5
    params = [p.requires_grad_() for p in (rate.log(), rate.clone(), 0.1 + torch.rand_like(rate))]
    ways = {
        "shmoe": shmoe.hurdle_nb_nll,
        "textbook formula": textbook,
        "textbook formula, compiled": torch.compile(textbook),
    }
    torch.testing.assert_close(shmoe.hurdle_nb_nll(*params, target), textbook(*params, target))
    contenders = [
        Contender(name, lambda loss=loss: torch.autograd.grad(loss(*params, target), params))
        for name, loss in ways.items()
    ]
    compare(
        benchmark, f"Likelihood with gradients, {COUNTS:,} counts", COUNTS, contenders, kept_bytes
    )
