"""Weights, exposures, and the simpler distributions that the hurdle contains."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.distributions import Poisson

import shmoe
import shmoe_reference as reference
from tests.likelihood.test_loss import sample, with_gradients
from tests.parity import assert_close


@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_weights(backend, reduction):
    params, target = sample(device=backend.device)
    params[0] = params[0].T.contiguous().T
    weight, mask = torch.rand(11).to(target).requires_grad_(), target < 4
    options = {"mask": mask, "reduction": reduction, "backend": backend.name}
    given = torch.where(mask, weight, math.nan)
    actual = shmoe.hurdle_nb_nll(*params, target, weight=given, **options)
    each = reference.hurdle_nll(*(p.double() for p in params), target.double()) * weight * mask
    expected = {"none": each, "sum": each.sum(), "mean": each.sum() / (weight * mask).sum()}
    leaves = [*params, weight]
    assert_close(with_gradients(actual, leaves), with_gradients(expected[reduction], leaves))


def test_whole_weights_repeat_their_elements():
    head, h, target = shmoe.HurdleHead(4), torch.randn(4, 4), torch.tensor([0, 3, 1, 7])
    times = torch.tensor([2, 0, 1, 3])
    repeated = head.loss(h.repeat_interleave(times, 0), target.repeat_interleave(times))
    assert_close(head.loss(h, target, weight=times), repeated)
    assert head.loss(h, target, weight=0 * times) == 0


@pytest.mark.parametrize("alone", [False, True])
def test_the_scale_gets_a_gradient(backend, alone):
    (logits, _, alpha), target = sample(device=backend.device)
    raw = torch.linspace(-18, 60, 77).view(7, 11).to(target).requires_grad_()
    scale, mask = (0.1 + torch.rand(7, 1)).to(target).requires_grad_(), target != 2
    params = [t.detach() if alone else t for t in (logits, raw, alpha)]
    options = {"scale": scale, "mask": mask, "reduction": "none", "backend": backend.name}
    spoilt = torch.where(mask, params[1], math.nan)
    actual = shmoe.hurdle_nb_nll_from_raw(params[0], spoilt, params[2], target, **options)
    logits, mu, alpha = (t.double() for t in params)
    expected = reference.hurdle_nll(
        logits, scale * F.softplus(mu), F.softplus(alpha), target.double()
    )
    assert_close(with_gradients(actual, [scale]), with_gradients(expected * mask, [scale]))


@pytest.mark.parametrize("compiled", [False, True])
def test_the_heads_scale_may_be_learned_and_masked(compiled):
    head, h, target = shmoe.HurdleHead(4), torch.randn(5, 4), torch.tensor([0.0, 3, 1, 7, 0])
    scale = torch.tensor([0.5, 2, math.nan, 1, 0], requires_grad=True)
    mask = scale > 0
    loss = torch.compile(head.loss, backend="aot_eager", fullgraph=True) if compiled else head.loss
    expected = -head(h[mask], scale[mask]).log_prob(target[mask]).mean()
    actual = loss(h, target, scale, mask=mask)
    assert_close(with_gradients(actual, [scale]), with_gradients(expected, [scale]))


def test_no_dispersion_is_the_hurdle_poisson(backend):
    (logits, mu, _), y = sample(device=backend.device)
    options = {"reduction": "none", "backend": backend.name}
    actual = shmoe.hurdle_nb_nll(logits, mu, torch.zeros(()).to(mu), y, **options)
    size = Poisson(mu.double()).log_prob(y.double()) - torch.log(-torch.expm1(-mu.double()))
    expected = -torch.where(y > 0, F.logsigmoid(logits) + size, F.logsigmoid(-logits))
    assert_close(with_gradients(actual, [logits, mu]), with_gradients(expected, [logits, mu]))


def test_the_released_recipe_of_a_tied_logit_is_the_plain_negative_binomial(backend):
    (_, mu, alpha), y = sample(device=backend.device)
    t, options = torch.log1p(alpha * mu) / alpha, {"reduction": "none", "backend": backend.name}
    tied = shmoe.hurdle_nb_nll(t + torch.log(-torch.expm1(-t)), mu, alpha, y, **options)
    plain = shmoe.nb_nll(mu, alpha, y, **options)
    assert_close(with_gradients(tied, [mu, alpha]), with_gradients(plain, [mu, alpha]))


@pytest.mark.parametrize("scale", [None, torch.tensor(3.0)])
@pytest.mark.parametrize("raw", [-1100, -90, -3])
def test_the_heads_log_prob_is_its_loss_where_softplus_underflows(raw, scale):
    head, outputs = shmoe.HurdleHead(1), torch.tensor([0.5, raw, raw], requires_grad=True)
    loss = head.nll(outputs, torch.tensor(5.0), scale)
    assert loss.isfinite()
    for forecast in (
        head.distribution(outputs, scale),
        head.distribution(outputs, scale).expand([2]),
    ):
        found = -forecast.log_prob(5).mean()
        expected = head.nll(outputs, torch.tensor(5.0), scale)
        assert_close(with_gradients(found, [outputs]), with_gradients(expected, [outputs]))
