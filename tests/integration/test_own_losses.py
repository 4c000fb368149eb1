"""The router's losses, where the layer adds their gradients by itself."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import shmoe
import shmoe_reference as reference
from tests.layer.test_choices import GROUPED
from tests.parity import assert_close, gradients, inputs, make_layer

WEIGHTS = {"switch_weight": 0.7, "z_weight": 0.2}


def new_model(**options):
    return nn.Sequential(
        *(shmoe.SwitchMoE(8, 12, 8, **GROUPED | WEIGHTS | options) for _ in range(2))
    )


def by_hand(model, *batches):
    """The gradients of the mean over the batches, with the losses written out."""
    twin = copy.deepcopy(model)
    twin.zero_grad()
    for layer in twin:
        layer.switch_weight = layer.z_weight = 0
    for x in batches:
        with shmoe.collect_routing() as calls:
            loss = twin(x).square().mean()
        own = len(calls) * (0.7 * calls.switch_loss + 0.2 * calls.z_loss)
        ((loss + own) / len(batches)).backward()
    return gradients(twin)


@pytest.mark.parametrize(
    "options", [{}, {"gate": "soft"}, GROUPED], ids=["ste", "soft", "deepseek"]
)
def test_a_backward_pass_adds_the_references_losses(backend, options):
    layer = make_layer(backend, 8, 12, 8, **options, **WEIGHTS)
    x, mask = inputs(layer, 2, 9)[0], (torch.rand(2, 9) < 0.7).to(backend.device)
    x = torch.where(mask[..., None], x, math.nan).requires_grad_()
    y, routing = layer(x, mask, return_routing=True)
    y += 1  # in place, as a residual may be
    leaves = x, layer.router_weight
    found = torch.autograd.grad(y, leaves, torch.zeros_like(y))

    logits = x[mask].double() @ layer.router_weight.double().T
    s = logits.sigmoid() if layer.score == "sigmoid" else logits.softmax(-1)
    switch = reference.switch_loss(s / s.sum(-1, keepdim=True), routing.counts)
    expected = torch.autograd.grad(0.7 * switch + 0.2 * reference.z_loss(logits), leaves)
    assert_close(dict(enumerate(found)), dict(enumerate(expected)))


@pytest.mark.parametrize("case", ["evaluation", "no tokens"])
def test_nothing_is_added(case):
    model = new_model().train(case != "evaluation")
    (0 * model(torch.randn(0 if case == "no tokens" else 9, 8))).sum().backward()
    assert not any(grad.any() for grad in gradients(model).values())


def compiled(forward):
    torch.compiler.reset()
    whole = torch.__version__ >= "2.13"  # before that, a checkpoint breaks the graph
    return torch.compile(forward, backend="aot_eager", fullgraph=whole)


WRAPPERS = {
    "eager": lambda model: model,
    "checkpoint": lambda model: partial(checkpoint, model, use_reentrant=False),
    "reentrant": lambda model: partial(checkpoint, model, use_reentrant=True),
    "compiled checkpoint": lambda model: compiled(
        lambda x: checkpoint(model, x, use_reentrant=False)
    ),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_under_accumulation_and_a_scaler_that_grows(wrapper):
    model, scaler = new_model(), torch.amp.GradScaler("cpu", growth_interval=1)
    forward, optimizer = WRAPPERS[wrapper](model), torch.optim.SGD(model.parameters(), 0.1)
    for count in (3, 1, 2):
        batches = [torch.randn(9, 8, requires_grad=True) for _ in range(count)]
        for x in batches:
            loss = forward(x).square().mean()
            with shmoe.scale_router_losses(1 / count):
                scaler.scale(loss / count).backward()
        scaler.unscale_(optimizer)
        assert_close(gradients(model), by_hand(model, *batches))
        scaler.step(optimizer), scaler.update(), optimizer.zero_grad()

    forward(x).square().mean().backward()  # with neither factor
    assert_close(gradients(model), by_hand(model, x))


def test_under_accelerates_accumulation():
    accelerator = pytest.importorskip("accelerate").Accelerator(
        cpu=True, gradient_accumulation_steps=3
    )
    model, batches = new_model(), torch.randn(3, 9, 8)
    for x in batches:
        accelerator.backward(model(x).square().mean())
    accelerator.state._reset_state(True)  # which is the process's, and a later Trainer's
    assert_close(gradients(model), by_hand(model, *batches))


def test_a_scaled_pass_that_fails_leaves_no_factor_behind():
    model, x = new_model(), torch.randn(9, 8)
    failing = model(x)
    failing.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError), shmoe.scale_router_losses(5):
        torch.amp.GradScaler("cpu").scale([failing.sum()])[0].backward()
    with shmoe.scale_router_losses(4), shmoe.scale_router_losses(0.25):
        model(x).square().mean().backward()
    assert_close(gradients(model), by_hand(model, x))


def test_a_compiled_step_that_scales_its_own_loss():
    model, x, scaler = new_model(), torch.randn(9, 8), torch.amp.GradScaler("cpu", 8.0)
    torch.compiler.reset()
    torch.compile(lambda: scaler.scale(model(x).square().mean()).backward(), backend="aot_eager")()
    assert_close({name: grad / 8 for name, grad in gradients(model).items()}, by_hand(model, x))


def test_what_is_no_weight_is_refused():
    with pytest.raises(ValueError, match="z_weight is -1"):
        shmoe.SwitchMoE(4, 4, 2, z_weight=-1)
    with pytest.raises(ValueError, match="factor is nan"), shmoe.scale_router_losses(math.nan):
        pass
