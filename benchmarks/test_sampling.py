"""Draws from the distributions of one M5 horizon, uniforms included."""

import pytest
import torch

import shmoe
from benchmarks.measure import DEVICE, Contender, compare, kept_bytes

SERIES, STEPS = 30490, 28


@pytest.mark.parametrize("paths", [1, 10])
def test_sampling(benchmark, paths):
    level = 1.3 * torch.randn(SERIES, 1, device=DEVICE) - 0.5  # about half zeros, as in M5
    mu = torch.exp(level + 0.2 * torch.randn(SERIES, STEPS, device=DEVICE))
    alpha = 0.1 + torch.rand_like(mu)
    ours = shmoe.HurdleNegativeBinomial(mu.log(), mu, alpha)
    plain = torch.distributions.NegativeBinomial(1 / alpha, logits=(alpha * mu).log())
    contenders = [
        Contender("shmoe", lambda: ours.sample((paths,))),
        Contender("torch's NegativeBinomial, with no hurdle", lambda: plain.sample((paths,))),
    ]
    compare(
        benchmark, f"Sampling, {paths} a distribution", paths * mu.numel(), contenders, kept_bytes
    )
