"""The sampling kernel against `icdf`, which SciPy computes, and against the reference."""

import math

import pytest
import torch

import shmoe
import shmoe_reference as reference

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def counts(backend, *tensors, **options):
    on_device = (t.to(backend.device) for t in tensors)
    return shmoe.hurdle_nb_counts(*on_device, backend=backend.name, **options).cpu()


def parameters(n, low, high):
    """With means from 10^low to 10^high, from Poisson's spread to a very wide one."""
    logits, mu, alpha = torch.rand(3, n)
    return 12 * logits - 4, 10 ** (low + (high - low) * mu), 10 ** (12 * alpha**0.5 - 10)


def some_draws(n, normal):
    draws = 1.5 * torch.randn(6, n)
    return draws.clamp(-5, 5) if normal else torch.special.ndtr(draws).clamp(max=1 - 2**-24)


def assert_are_quantiles(found, params, draws, normal):
    exact = shmoe.HurdleNegativeBinomial(*(t.double() for t in params))
    u = torch.special.ndtr(draws.double()) if normal else draws.double()
    assert (exact.icdf((u - 1e-9).clamp(min=0)).float() <= found).all()
    assert (found <= exact.icdf(u + 1e-9).float()).all()
    assert (found == exact.icdf(u).float()).float().mean() > 0.99


@pytest.mark.parametrize("normal", [False, True])
@pytest.mark.parametrize(("low", "high"), [(-8, 0), (0, 2.5), (2.5, 6)])
def test_it_agrees_with_icdf(backend, normal, low, high):
    n = 1003
    if backend.device == "cpu" and backend.name == "triton":  # the interpreter is slow
        n, high = (21, high) if high < 6 else (3, 4 if normal else 6)
    params, draws = parameters(n, low, high), some_draws(n, normal)
    assert_are_quantiles(counts(backend, *params, draws, normal=normal), params, draws, normal)


def test_a_huge_dispersion(backend):
    """1 / alpha is then tiny beside the whole numbers that it is added to."""
    logits, mu, alpha, u = torch.tensor([[3], [1], [1e8], [0.99]], dtype=torch.float64)
    assert shmoe.hurdle_nb_counts(logits, mu, alpha, u) == 107_614_266
    n = 3 if backend == ("triton", "cpu") else 400
    params = 3 * torch.randn(n), 10 ** (6 * torch.rand(n) - 4), 10 ** (4 + 4 * torch.rand(n))
    draws = some_draws(n, False)
    exact = shmoe.HurdleNegativeBinomial(*(t.double() for t in params))
    found = counts(backend, *params, draws)
    assert (exact.icdf((draws.double() - 1e-7).clamp(min=0)).float() <= found).all()
    assert (found <= exact.icdf((draws.double() + 1e-7).clamp(max=1)).float()).all()


def test_draws_on_either_side_of_a_step(backend):
    params = parameters(50, -1, 1.5)
    exact = shmoe.HurdleNegativeBinomial(*(t.double() for t in params))
    step = exact.cdf(exact.icdf(torch.rand(50).double() * 0.99)).float().clamp(max=0.9999)
    draws = torch.stack([step.nextafter(torch.tensor(side)) for side in (0.0, 1.0)])
    assert torch.equal(counts(backend, *params, draws), exact.icdf(draws.double()).float())


@pytest.mark.parametrize("shapes", [((), ()), ((3,), (2, 1, 3)), ((2, 1), (5,)), ((4, 0), (0,))])
def test_broadcasting_against_the_reference(backend, shapes):
    params, draws = 0.1 + 2 * torch.rand(3, *shapes[0]), torch.rand(shapes[1])
    expected = reference.hurdle_counts(*params.double(), draws.double())
    assert torch.equal(counts(backend, *params, draws), expected.float())


def test_the_ends_and_what_is_out_of_range(backend):
    inf, nan = math.inf, math.nan
    rows = [
        (0, 2, 1, 0, 0),
        (0, 2, 1, 1, inf),
        (inf, 0, 0, 0.5, 1),
        (-inf, 2, 1, 0.999, 0),
        (0, 2, 1, 1.5, nan),
        (0, 2, 1, -0.5, nan),
        (0, 2, 1, nan, nan),
        (nan, 2, 1, 0.1, nan),
        (0, -2, 1, 0.1, nan),
        (0, inf, 1, 0.9, nan),
        (0, 2, nan, 0.9, nan),
    ]
    *inputs, expected = torch.tensor(rows).T
    torch.testing.assert_close(counts(backend, *inputs), expected, equal_nan=True, rtol=0, atol=0)


def test_sample_runs_the_kernel_on_its_device(backend, monkeypatch):
    monkeypatch.setattr("shmoe.nn.quantiles.icdf", None)
    params = [t.to(backend.device).requires_grad_() for t in parameters(7, -1, 1)]
    drawn = shmoe.HurdleNegativeBinomial(*params, backend=backend.name).sample((3,))
    assert (drawn.shape, drawn.device, drawn.requires_grad) == ((3, 7), params[0].device, False)


def test_types_and_refusals():
    one = torch.ones(2)
    assert shmoe.hurdle_nb_counts(one.half(), one, one, one / 2).dtype == torch.float32
    assert shmoe.hurdle_nb_counts(one, one, one, one.double() / 2).dtype == torch.float64
    with pytest.raises(TypeError, match="draws has type"):
        shmoe.hurdle_nb_counts(one, one, one, one.long())
    with pytest.raises(ValueError, match="do not broadcast"):
        shmoe.hurdle_nb_counts(one, one, one, torch.ones(3))
