"""The likelihoods with their gradients: on one M5 horizon, and on a batch of single cells."""

import pytest
import torch
import torch.nn.functional as F

import shmoe
import shmoe_reference as reference
from benchmarks.measure import DEVICE, Contender, compare

SERIES, STEPS = 30490, 28
CELLS, GENES = 128, 20_000
HEAD = shmoe.HurdleHead(1)


def textbook(*arguments):
    return reference.hurdle_nll(*arguments).mean()


def textbook_head(raw, target):
    logits, raw_mu, raw_alpha = raw.unbind(-1)
    return textbook(logits, F.softplus(raw_mu), F.softplus(raw_alpha), target)


def race(benchmark, title, ours, theirs, params, target):
    params = [p.requires_grad_() for p in params]
    torch.testing.assert_close(ours(*params, target), theirs(*params, target))

    def step(loss):
        return lambda: torch.autograd.grad(loss(*params, target), params)

    contenders = [Contender("shmoe", step(ours)), Contender("textbook formula", step(theirs))]
    if not benchmark.disabled:
        compiled = step(torch.compile(theirs, dynamic=False))
        contenders.append(Contender("textbook formula, compiled", compiled, compiles=True))
    compare(benchmark, title, target.numel(), contenders, likelihoods=True)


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
    race(benchmark, f"The hurdle, {layout}", ours, theirs, params, target)


@pytest.mark.parametrize("log_mean", [-2, 3], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", ["nb_nll", "zinb_nll"])
def test_single_cells(benchmark, name, log_mean):
    """Each gene has one dispersion."""
    logits, log_mu = torch.randn(2, CELLS, GENES, device=DEVICE)
    mu, alpha = torch.exp(log_mu + log_mean), 0.1 + torch.rand(GENES, device=DEVICE)
    target = torch.distributions.NegativeBinomial(1 / alpha, logits=(alpha * mu).log()).sample()
    params = [mu, alpha] if name == "nb_nll" else [logits - 2, mu, alpha]

    def theirs(*arguments):
        return getattr(reference, name)(*arguments).mean()

    title = f"`{name}`, {(target == 0).float().mean():.0%} zeros"
    race(benchmark, title, getattr(shmoe, name), theirs, params, target)
