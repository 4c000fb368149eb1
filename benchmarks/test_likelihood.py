"""The likelihood with its three gradients, on as many counts as one M5 horizon has."""

import pytest
import torch
import torch.nn.functional as F

import shmoe
import shmoe_reference as reference
from benchmarks.measure import DEVICE, Contender, compare, kept_bytes

SERIES, STEPS = 30490, 28
HEAD = shmoe.HurdleHead(1)


def textbook(*arguments):
    return reference.hurdle_nll(*arguments).mean()


def textbook_head(raw, target):
    logits, raw_mu, raw_alpha = raw.unbind(-1)
    return textbook(logits, F.softplus(raw_mu), F.softplus(raw_alpha), target)


@pytest.mark.parametrize("layout", ["contiguous", "transposed", "the head's interleaved outputs"])
def test_likelihood(benchmark, layout):
    rate = torch.exp(1.3 * torch.randn(SERIES, STEPS, device=DEVICE) - 0.5)
    target = torch.poisson(rate)  # about half zeros, as in M5
    params = [rate.log(), rate.clone(), 0.1 + torch.rand_like(rate)]
    ours, theirs = shmoe.hurdle_nb_nll, textbook
    if layout == "transposed":
        params, target = [p.T for p in params], target.T
    elif layout != "contiguous":
        params, ours, theirs = [torch.stack(params, -1)], HEAD.nll, textbook_head
    params = [p.requires_grad_() for p in params]
    torch.testing.assert_close(ours(*params, target), theirs(*params, target))

    def step(loss):
        return lambda: torch.autograd.grad(loss(*params, target), params)

    contenders = [Contender("shmoe", step(ours)), Contender("textbook formula", step(theirs))]
    if not benchmark.disabled:
        compiled = step(torch.compile(theirs, dynamic=False))
        contenders.append(Contender("textbook formula, compiled", compiled, compiles=True))
    title = f"Likelihood with gradients, {layout}"
    compare(benchmark, title, target.numel(), contenders, kept_bytes)
