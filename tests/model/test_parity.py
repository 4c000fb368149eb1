import pytest
import torch

import shmoe_reference as reference
from shmoe.nn.objectives import hybrid_objective, probabilistic_objective
from shmoe.ops.attention import attention
from tests.model.helpers import make_batch, make_model, twin_of
from tests.parity import assert_close, gradients

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def losses(model, twin, batch, forced, epoch=None):
    device = model.head.proj.weight.device
    here, wide = batch.to(device), batch.to("cpu", torch.float64)
    output, (params, balance) = model(here, forced.to(device)), twin(wide, forced)
    shared = params, wide.target, wide.target_mask, balance
    if epoch is None:
        ours = probabilistic_objective(model.head, output, here)
        return ours, reference.probabilistic_objective(*shared)
    ours = hybrid_objective(model.head, output, here, epoch)
    return ours, reference.hybrid_objective(*shared, epoch)


@pytest.mark.parametrize(
    ("options", "forcing", "epoch"),
    [
        ({}, 0.0, None),
        ({}, 1.0, None),
        ({}, 0.5, 2),
        ({"self_attention": False, "activation": "gelu", "num_layers": 1}, 0.5, 20),
        ({"gate": "switch", "d_model": 21, "num_heads": 3}, 0.5, None),
    ],
)
def test_loss_and_every_gradient(backend, options, forcing, epoch):
    model = make_model(backend=backend.name, **options).to(backend.device)
    twin, batch = twin_of(model), make_batch(model.config)
    ours, theirs = losses(model, twin, batch, torch.rand(5, 4) < forcing, epoch)
    (ours + theirs.to(ours.device)).backward()
    assert_close({"loss": ours, **gradients(model)}, {"loss": theirs, **gradients(twin)})


def test_forecasts(backend):
    model = make_model(backend=backend.name, horizon=28).to(backend.device)
    batch = make_batch(model.config, b=2 if backend.name == "triton" else 19)
    forecast = model.predict(batch._replace(target=batch.target + 1e6).to(backend.device))
    params, _ = twin_of(model)(batch.to("cpu", torch.float64))
    actual = forecast.logits, forecast.mu, forecast.alpha, forecast.mean
    assert_close(
        dict(enumerate(actual)), dict(enumerate([*params, reference.hurdle_mean(*params)]))
    )


def test_a_50_step_loss_curve(backend):
    model = make_model(backend=backend.name, num_layers=1, num_experts=2, horizon=2).to(
        backend.device
    )
    twin, curves = twin_of(model), []
    batches = [make_batch(model.config) for _ in range(3)]
    optimizer = torch.optim.AdamW([*model.parameters(), *twin.parameters()], 3e-3)
    for step in range(50):
        ours, theirs = losses(model, twin, batches[step % 3], torch.rand(5, 2) < 1 - step / 20)
        optimizer.zero_grad()
        (ours + theirs.to(ours.device)).backward()
        optimizer.step()
        curves.append([ours.item(), theirs.item()])
    ours, theirs = torch.tensor(curves).T
    assert_close(ours, theirs, 1e-4)
    assert ours[-3:].mean() < 0.8 * ours[:3].mean()


@pytest.mark.parametrize(
    ("queries", "keys", "d", "heads"),
    [(56, 56, 32, 2), (1, 1, 1, 1), (101, 7, 66, 2), (3, 130, 15, 5)],
)
def test_attention(backend, queries, keys, d, heads):
    q, kv, dout = (
        torch.randn(3, queries, d),
        torch.randn(3, keys, 2 * d),
        torch.randn(3, queries, d),
    )
    mask = torch.rand(3, keys) < torch.tensor([[0], [0.6], [1]])
    leaves = q.requires_grad_(), kv.requires_grad_()
    actual = attention(*(t.to(backend.device) for t in (q, kv, mask)), heads, backend.name).cpu()
    split = (reference.model.split_heads(t.double(), heads) for t in (q, *kv.chunk(2, -1)))
    expected = reference.model.attend(*split, mask)
    assert_close(
        *(dict(enumerate([y, *torch.autograd.grad(y, leaves, dout)])) for y in (actual, expected))
    )


def test_a_batch_of_the_wrong_shape_is_named():
    model = make_model()
    batch = make_batch(model.config)
    with pytest.raises(ValueError, match=r"batch.past_real has shape \[5, 9, 3\]"):
        model(batch._replace(past_real=batch.past_real[:, 1:]))
