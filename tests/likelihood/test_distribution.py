import math
from functools import partial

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


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("at", range(3))
def test_numbers_beside_a_narrow_tensor_keep_their_value(dtype, at):
    numbers = [0.9, 2.3, 0.1]
    numbers[at] = 2.0
    expected = HurdleNegativeBinomial(*torch.tensor(numbers)).mean
    numbers[at] = torch.tensor([2], dtype=dtype)
    assert HurdleNegativeBinomial(*numbers).mean == expected


def test_a_count_given_as_a_number_keeps_its_digits():
    d, count = HurdleNegativeBinomial(0, torch.tensor(2e7).double(), 0), 2.0**24 + 1
    assert d.log_prob(count) == d.log_prob(torch.tensor(count, dtype=torch.float64))


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_the_laws_hold_against_the_summed_pmf(dtype, bound):
    logits, mu, alpha = torch.rand(3, 150, dtype=dtype)
    mu = 10 ** (11 * mu**0.3 - 8)
    d = HurdleNegativeBinomial(30 * logits - 15, mu, 10 ** (10 * alpha - 8) / mu.clamp(min=1))
    counts = torch.arange(6000, dtype=torch.float64)[:, None]
    log_pmf = d.log_prob(counts).double()
    pmf, close = log_pmf.exp(), partial(torch.testing.assert_close, rtol=bound, check_dtype=False)
    close(pmf.sum(0), torch.ones(150), atol=0)
    close(d.mean, (pmf * counts).sum(0), atol=0)
    close(d.entropy(), -(pmf * log_pmf).sum(0), atol=bound / 10)
    variance = (pmf * (counts - (pmf * counts).sum(0)) ** 2).sum(0)
    close(d.variance, variance, atol=bound / 10, rtol=10 * bound)
    close(d.cdf(counts[::40]), pmf.cumsum(0)[::40], atol=bound / 10)
    close(d.log_prob(d.mode), log_pmf.amax(0), atol=0)
    assert {t.dtype for t in (d.mean, d.variance, d.mode, d.entropy(), d.icdf(0.5))} == {dtype}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_cdf_and_icdf_invert_each_other(dtype):
    d, q = random_distribution(4000, top=4, dtype=dtype), torch.rand(4000, dtype=dtype)
    k = d.icdf(q)
    assert ((d.cdf(k - 1) < q) & (q <= d.cdf(k))).all()
    inside = d.cdf(k) < 1
    assert torch.equal(d.icdf(d.cdf(k))[inside], k[inside])


@pytest.mark.parametrize(("mu", "alpha"), [(3e5, 1e-12), (1e5, 0.01), (3000, 2), (0.5, 1e4)])
def test_the_entropy_of_a_wide_distribution(mu, alpha):
    d = HurdleNegativeBinomial(torch.tensor(1.0).double(), mu, alpha)
    log_pmf = d.log_prob(torch.arange(4e5, dtype=torch.float64))
    assert d.entropy().item() == pytest.approx(-(log_pmf.exp() * log_pmf).sum().item(), rel=1e-11)


def test_the_entropys_gradient():
    logs = (4 * torch.randn(3, 6, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda t: HurdleNegativeBinomial(t[0], t[1].exp(), t[2].exp()).entropy(), logs
    )


def test_mode_and_entropy_at_the_limits():
    logits = torch.tensor([-math.inf, 0, math.inf, math.nan])
    d = HurdleNegativeBinomial(logits, 0, 0, validate_args=False)
    close = partial(torch.testing.assert_close, equal_nan=True)
    close(d.mode, torch.tensor([0, 0, 1, math.nan]))
    close(d.entropy(), torch.tensor([0, math.log(2), 0, math.nan]))
    assert HurdleNegativeBinomial(logits[:0], 1, 1).entropy().shape == (0,)


@pytest.mark.parametrize("plate", [False, True])
def test_pyro_draws_observes_and_fits_it(plate):
    pyro = pytest.importorskip("pyro")
    sales = HurdleNegativeBinomial(0.5, 4.0, 0.3).sample((400,))

    def model(sales=None):
        forecast = HurdleNegativeBinomial(0.5, pyro.param("log_mu", torch.zeros(())).exp(), 0.3)
        if not plate:
            return pyro.sample("sales", forecast.expand([400]).to_event(1), obs=sales)
        with pyro.plate("days", 400):
            return pyro.sample("sales", forecast, obs=sales)

    with pyro.get_param_store().scope():
        assert len(model().unique()) > 2
        steps = pyro.infer.SVI(
            model, lambda _: None, pyro.optim.SGD({"lr": 0.002}), pyro.infer.Trace_ELBO()
        )
        losses = [steps.step(sales) for _ in range(40)]
        mu = pyro.param("log_mu").exp()
    assert mu.item() == pytest.approx(4, rel=0.15)
    assert losses[-1] == pytest.approx(
        -HurdleNegativeBinomial(0.5, mu, 0.3).log_prob(sales).sum().item()
    )
