"""Compares the layer with the float64 reference."""

import pytest
import torch

import shmoe
import shmoe_reference as reference
from tests.conftest import CUDA

# The largest error allowed, as a share of the tensor's largest value. docs/numerics.md lists them.
BOUNDS = {torch.float64: 1e-12, torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}

needs_cuda = pytest.mark.skipif(not CUDA, reason="needs a CUDA device")


def relative_error(actual, expected):
    assert actual.shape == expected.shape
    if not expected.numel():
        return 0.0
    error = (actual.detach().cpu().double() - expected.detach().cpu()).abs().max()
    return float(error / expected.detach().abs().max().clamp(min=1e-300).cpu()) if error else 0.0


def assert_close(actual, expected, bound=BOUNDS[torch.float32]):
    """For tensors, or dicts of them."""
    if not isinstance(expected, dict):
        actual, expected = {"value": actual}, {"value": expected}
    assert actual.keys() == expected.keys()
    errors = {name: relative_error(actual[name], expected[name].double()) for name in expected}
    assert all(error <= bound for error in errors.values()), errors


def make_layer(backend, d, h, experts, **options):
    layer = shmoe.SwitchMoE(d, h, experts, backend=backend.name, device=backend.device, **options)
    if layer.routing_bias is not None:  # large enough to change the choice
        layer.routing_bias.normal_(std=0.1)
    return layer


def gradients(module):
    return {name: p.grad for name, p in module.named_parameters() if p.requires_grad}


def _results(module, x, dy, y, balance):
    # A heavy balance term, so that its gradient is as visible as the output's.
    ((y * dy).sum() + 3 * balance).backward()
    return {"y": y, **({"x": x.grad} if x.requires_grad else {}), **gradients(module)}


def run_layer(layer, x, dy, mask=None, x_grad=True, expert=None):
    layer.zero_grad()
    x = x.detach().requires_grad_(x_grad)
    y, routing = layer(x, mask, expert=expert, return_routing=True)
    return _results(layer, x, dy, y, routing.balance_loss)


def twin_of(layer):
    sizes = layer.d_model, layer.d_hidden, layer.num_experts
    options = layer.gate, layer.activation, layer.top_k, layer.renormalize
    names = (
        "score",
        "route_scale",
        "bias_rate",
        "d_shared",
        "shared_gate",
        "num_groups",
        "top_groups",
    )
    routing = {name: getattr(layer, name) for name in names}
    twin = reference.SwitchMoE(*sizes, *options, **routing).double()
    twin.load_state_dict(layer.state_dict())
    for name, p in layer.named_parameters():
        twin.get_parameter(name).requires_grad_(p.requires_grad)
    return twin


def run_reference(layer, x, dy, mask=None, x_grad=True, expert=None):
    twin, x = twin_of(layer), x.detach().cpu().double().requires_grad_(x_grad)
    others = (None if t is None else t.cpu() for t in (mask, expert))
    return _results(twin, x, dy.cpu().double(), *twin(x, *others))


def shifted(tensor):
    """The same values, one element into a flat buffer."""
    return torch.cat([tensor.new_zeros(1), tensor.flatten()])[1:].view(tensor.shape)


def inputs(layer, *shape):
    """x and dy."""
    like = layer.down_proj
    return torch.randn(2, *shape, layer.d_model).to(like).unbind()


def assert_parity(layer, x, dy, mask=None, x_grad=True, expert=None):
    actual = run_layer(layer, x, dy, mask, x_grad, expert)
    assert all(value.dtype == x.dtype for value in actual.values())
    assert_close(actual, run_reference(layer, x, dy, mask, x_grad, expert), BOUNDS[x.dtype])
    return actual
