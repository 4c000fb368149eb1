import math

import pytest
import torch
from scipy import stats

from shmoe import HurdleNegativeBinomial


def random_distribution(n, top=6.0, dtype=torch.float64):
    logits, mu, alpha = torch.rand(3, n, dtype=dtype)
    return HurdleNegativeBinomial(8 * logits - 4, 10 ** ((top + 8) * mu - 8), 10 ** (9 * alpha - 8))


def test_moments_and_cdf_agree_with_the_summed_pmf():
    d = random_distribution(60, top=0.7)
    counts = torch.arange(3000.0, dtype=torch.float64)[:, None]
    pmf = d.log_prob(counts).exp()
    torch.testing.assert_close(pmf.cumsum(0)[:200], d.cdf(counts[:200] + 0.5))
    torch.testing.assert_close((pmf * counts).sum(0), d.mean)
    torch.testing.assert_close((pmf * (counts - d.mean) ** 2).sum(0), d.variance)
    assert not d.cdf(-0.5).any()
    assert (d.cdf(math.inf) == 1).all()


@pytest.mark.parametrize("q", [1e-4, 0.1, 0.5, 0.9, 0.9999])
def test_icdf_is_the_least_count_that_reaches_q(q):
    d = random_distribution(2000, top=7)
    k = d.icdf(q)
    assert torch.equal(k, k.round())
    assert (d.cdf(k) >= q).all()
    assert (d.cdf(k - 1) < q).all()


def test_icdf_for_a_mean_in_the_millions_takes_few_evaluations(monkeypatch):
    from shmoe.nn import quantiles

    calls, tail = [], quantiles._tail
    monkeypatch.setattr(quantiles, "_tail", lambda *args: calls.append(1) or tail(*args))
    k = HurdleNegativeBinomial(50.0, torch.tensor(5e6), 0.25).icdf(0.9)
    assert k.item() == stats.nbinom.ppf(0.9, 4, 1 / (1 + 1.25e6))
    assert len(calls) < 10


def test_icdf_at_the_ends():
    d = HurdleNegativeBinomial(0.0, 3.0, 1.0)
    assert d.icdf(torch.tensor([0, 0.5, 0.500001, 1])).tolist() == [0, 0, 1, math.inf]
    with pytest.raises(ValueError, match="from 0 to 1"):
        d.icdf(80)


def test_samples_follow_the_distribution():
    d = HurdleNegativeBinomial(torch.tensor([-1.0, 2]), torch.tensor([0.3, 40]), 0.7)
    draws = d.sample((20000,))
    assert draws.shape == (20000, 2)
    for k in (0, 1, 2, 20, 60):
        torch.testing.assert_close((draws <= k).float().mean(0), d.cdf(k), atol=0.012, rtol=0)


def test_sampling_a_tiny_mean_gives_ones():
    assert (HurdleNegativeBinomial(math.inf, 1e-8, 1.0).sample((1000,)) == 1).all()


def test_it_composes_with_torchs_distributions():
    d = torch.distributions.Independent(random_distribution(3).expand((2, 3)), 1)
    assert d.log_prob(d.sample()).shape == (2,)
    with pytest.raises(ValueError, match="mu"):
        HurdleNegativeBinomial(0.0, -1.0, 1.0, validate_args=True)
