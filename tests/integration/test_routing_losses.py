"""`balance_loss` and `collect_routing`, in the training loops that other people write."""

import contextlib
import copy
import gc
import random
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils import checkpoint as checkpoints

import shmoe
import shmoe_reference as reference
from tests import parity
from tests.parity import gradients, inputs, make_layer

assert_close = partial(parity.assert_close, bound=1e-10)


@pytest.fixture(autouse=True)
def in_float64(request):
    """A router that is nearly balanced has a loss of few digits in float32."""
    torch.set_default_dtype(torch.float32 if "backend" in request.fixturenames else torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


class Stack(nn.ModuleList):
    def __init__(self, depth=3, **options):
        super().__init__(shmoe.SwitchMoE(8, 6, 3, **options) for _ in range(depth))

    def forward(self, x, which=(0, 1, 2), call=lambda layer, x: layer(x)):
        for i in which:
            x = x + call(self[i], x.sin())
        return x

    def plain_losses(self, x, which=(0, 1, 2), mask=None):
        """The output, the balance loss and the z-loss, by their definitions."""
        balance, z = [], []

        def call(layer, x):
            tokens = x.reshape(-1, 8) if mask is None else x[mask]
            logits = tokens @ layer.router_weight.T
            balance.append(reference.balance_loss(logits.softmax(-1)))
            z.append(logits.logsumexp(-1).square().mean())
            return twin(layer)(x)

        return self(x, which, call), torch.stack(balance).mean(), torch.stack(z).mean()


def twin(layer):
    """The same parameters, with a memory of its own."""
    other = copy.copy(layer)
    other._last_forward = type(layer._last_forward)()
    return other


def step(model, y, balance, z):
    model.zero_grad()
    (y.square().mean() + 3 * balance + 0.1 * z).backward()
    grads = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
    return {"balance": balance, "z": z, **grads}


def collected(model, *arguments, mask=None):
    with shmoe.collect_routing(mask) as calls:
        y = model(*arguments)
    return y, calls.balance_loss, calls.z_loss


@pytest.mark.parametrize("compiled", [False, True])
def test_only_this_steps_layers_count(compiled):
    rng, model = random.Random(0), Stack(4)
    call = (
        torch.compile(lambda layer, x: layer(x), backend="eager")
        if compiled
        else nn.Module.__call__
    )
    for _ in range(60):
        x, which = torch.randn(9, 8), rng.sample(range(4), rng.randint(1, 4))
        kind = rng.choice(["step", "step", "no backward", "read later", "evaluate", "validate"])
        if compiled and kind in ("read later", "evaluate"):
            continue
        model.train(kind not in ("evaluate", "validate") or rng.random() < 0.5)
        if kind == "evaluate":
            with rng.choice([torch.no_grad, torch.inference_mode])():
                model(x, which, call)
            model.train()
            x, which, kind = torch.randn(9, 8), rng.sample(range(4), 2), "step"
        with torch.set_grad_enabled(kind != "validate"):
            expected, y = model.plain_losses(x, which)[1], model(x, which, call)
            if kind == "read later":
                y.sum().backward()
            loss = shmoe.balance_loss(model)
            assert_close(loss, expected)
            assert shmoe.balance_loss(model) == loss
        if kind == "step":
            (y.sum() + loss).backward()


def test_a_skipped_layer_when_the_loss_is_compiled_too():
    model, x = Stack(), torch.randn(9, 8)
    loss = torch.compile(lambda w: (model(x, w), shmoe.balance_loss(model))[1], backend="eager")
    for which in ((0, 1, 2), (1,), (0, 2)):
        assert_close(loss(which), model.plain_losses(x, which)[1])


def test_a_layer_that_was_frozen_and_replaced():
    model, x = Stack(1), torch.randn(9, 8)
    model(x, [0])
    model.append(copy.deepcopy(model[0]))
    model[0].requires_grad_(False)
    model(2 * x, [1])
    assert_close(shmoe.balance_loss(model), model.plain_losses(2 * x, [1])[1])


def test_reading_a_part_does_not_end_the_step():
    model, x = Stack(2), torch.randn(9, 8)
    middle = model(x, [0])
    shmoe.balance_loss(model[0])
    model(middle, [1])
    assert_close(shmoe.balance_loss(model), model.plain_losses(x, [0, 1])[1])


@pytest.mark.parametrize("which", [(0, 1, 2), (0,), (2,)])
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_evaluation_between_forward_and_loss_is_refused(which, frozen, mode):
    model, x = Stack().requires_grad_(not frozen), torch.randn(9, 8, requires_grad=True)
    y = model(x)
    with mode():
        for _ in range(2):
            model.eval()(x, which)
    with pytest.raises(RuntimeError, match="ran without gradients"):
        (y.sum() + shmoe.balance_loss(model.train())).backward()


def test_a_frozen_backbone_without_gradients_is_a_constant():
    model, x = Stack(2), torch.randn(9, 8)
    model[0].eval().requires_grad_(False)
    with torch.no_grad():
        middle = model(x, [0])
    model(middle, [1])
    loss = shmoe.balance_loss(model)
    loss.backward()
    assert_close(loss, model.plain_losses(x, [0, 1])[1])


@pytest.mark.parametrize("loss", ["balance_loss", "z_loss", None])
def test_one_reentrant_checkpoint_among_other_layers_is_refused(loss):
    model, x = Stack(), torch.randn(9, 8, requires_grad=True)
    with shmoe.collect_routing() as calls:
        model(checkpoints.checkpoint(model[0], x, use_reentrant=True), [1, 2])
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        (getattr(calls, loss) if loss else shmoe.balance_loss(model)).backward()


@pytest.mark.parametrize("options", [{}, {"gate": "switch", "top_k": 2}, {"gate": "soft"}])
@pytest.mark.parametrize("padded", [False, True])
def test_shared_layers_and_padding(options, padded):
    model, x, which = Stack(**options), torch.randn(4, 7, 8), (0, 1, 0, 0)
    mask = torch.rand(4, 7) < 0.25 if padded else None
    expected = step(model, *model.plain_losses(x, which, mask))
    assert_close(step(model, *collected(model, x, which, mask=mask)), expected)
    flat = collected(model, x.flatten(0, 1), which, mask=mask.long() if padded else None)
    assert_close(step(model, *flat), expected)


@pytest.mark.parametrize("grad", [False, True])
def test_each_calls_routing_is_that_of_a_masked_call(backend, grad):
    layer = make_layer(backend, 8, 6, 3, top_k=2)
    x = inputs(layer, 3, 5)[0].detach()
    own, outer = torch.rand(2, 3, 5, device=x.device) < 0.7
    x[~(own & outer)] = torch.nan
    with torch.set_grad_enabled(grad):
        layer(x, own)
        with shmoe.collect_routing(outer) as calls:
            layer(x, own)
        (routing,), expected = calls, layer(x, own & outer, return_routing=True)[1]
        torch.testing.assert_close(routing, expected)
        logits = x[own & outer] @ layer.router_weight.T
        parity.assert_close(calls.z_loss, logits.logsumexp(-1).square().mean())


def test_gradient_accumulation():
    model, batches = Stack(), torch.randn(3, 9, 8)

    def accumulate(losses):
        model.zero_grad()
        for x in batches:
            sum(part.sum() for part in losses(x)).backward()
        return gradients(model)

    assert_close(accumulate(partial(collected, model)), accumulate(model.plain_losses))
    with shmoe.collect_routing() as calls:
        model(batches[0]).sum().backward()
        model(batches[1])
    for loss in (calls.balance_loss, calls.z_loss):
        with pytest.raises(RuntimeError, match="collect_routing block for each"):
            loss.backward()


@pytest.mark.parametrize("kind", ["plain", "selective", "compiled"])
@pytest.mark.parametrize("backward_inside", [False, True])
def test_checkpointing(kind, backward_inside):
    model, x = Stack(gate="soft" if kind == "selective" else "ste"), torch.randn(9, 8)
    options = {"use_reentrant": False}
    if kind == "selective":
        saved = [torch.ops.aten.mm.default]
        options["context_fn"] = partial(checkpoints.create_selective_checkpoint_contexts, saved)
    run = nn.Module.__call__
    if kind == "compiled":
        run = torch.compile(lambda layer, x: layer(x), backend="aot_eager", fullgraph=True)
    expected = step(model, *model.plain_losses(x))
    with contextlib.ExitStack() as block:
        calls = block.enter_context(shmoe.collect_routing())
        y = model(x, (0, 1, 2), partial(checkpoints.checkpoint, run, **options))
        if not backward_inside:
            block.close()
        assert_close(step(model, y, calls.balance_loss, calls.z_loss), expected)
    assert_close(calls.balance_loss, expected["balance"])


@pytest.mark.parametrize("compiled", ["layers", "model", "block"])
def test_compiled(compiled):
    torch.compiler.reset()
    model, which, counter = Stack(), (0, 1, 2, 0) * 3, CompileCounterWithBackend("aot_eager")
    build = partial(torch.compile, backend=counter, fullgraph=True)
    if compiled == "layers":
        run = partial(collected, partial(model, call=build(lambda layer, x: layer(x))))
    else:
        run = (
            partial(collected, build(model))
            if compiled == "model"
            else build(partial(collected, model))
        )
    for _ in range(3):
        x, mask = torch.randn(3, 5, 8, requires_grad=True), torch.rand(3, 5) < 0.6
        expected = step(model, *model.plain_losses(x, which, mask))
        assert_close(step(model, *run(x, which, mask=mask)), expected)
    assert counter.frame_count <= (2 if compiled == "layers" else 1)


def test_blocks_nest_and_see_their_own_thread():
    model, x = Stack(), torch.randn(9, 8)
    with shmoe.collect_routing() as outer, ThreadPoolExecutor(1) as pool:
        model(x, [0])
        with shmoe.collect_routing() as inner:
            model(x, [1, 2])
        pool.submit(model, x).result()
        model(x, [0])
    model(x)
    assert (len(outer), len(inner)) == (4, 2)
    torch.testing.assert_close(list(outer)[1:3], list(inner))


def test_a_failed_block_closes_and_keeps_nothing():
    model, x = Stack(), torch.randn(9, 8)
    with pytest.raises(ValueError, match="d_model"), shmoe.collect_routing():
        model[0](model[0](x)[:, :3])
    model(torch.randn(9, 8))
    probe = weakref.ref(x)
    del x
    gc.collect()
    assert probe() is None


def test_what_collect_routing_refuses():
    layer, x = Stack()[0], torch.randn(2, 5, 8)
    with pytest.raises(TypeError, match=r"mask has type torch\.float64"):
        shmoe.collect_routing(torch.ones(2, 5))
    with pytest.raises(ValueError, match=r"shape \[5, 2\], but .* \[2, 5\]"):
        collected(layer, x, mask=torch.ones(5, 2, dtype=torch.bool))
    with pytest.raises(RuntimeError, match="changed in place"):
        collected(lambda: x.add_(layer(x)))
    with pytest.warns(RuntimeWarning, match="no SwitchMoE ran"):
        assert collected(lambda: x)[1:] == (0, 0)
