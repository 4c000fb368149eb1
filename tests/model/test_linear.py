"""The fused linear layer of training on the CPU, against torch in float64."""

import random

import pytest
import torch
import torch.nn.functional as F

from shmoe.ops.linear import Parameters, linear
from tests.parity import assert_close

pytestmark = pytest.mark.usefixtures("poisoned_memory")


@pytest.mark.parametrize("seed", range(8))
def test_random_layers(backend, seed, set_threads):
    rng = random.Random(seed)
    set_threads(rng.randint(1, 3))
    rows, inputs, outputs = (rng.randint(0, 9), 77), rng.randint(3, 130), rng.randint(1, 130)
    before = rng.choice(["norm", "relu", None])

    def new(*shape, wanted=True):
        transposed = torch.randn(shape[::-1]).permute(*range(len(shape))[::-1])
        return transposed.to(backend.device).requires_grad_() if wanted else None

    x, residual = new(*rows, inputs), new(*rows, outputs, wanted=rng.random() < 0.5)
    norm = [new(inputs, wanted=before == "norm") for _ in range(2)]
    parameters = Parameters(new(outputs, inputs), new(outputs, wanted=rng.random() < 0.5), *norm)
    actual = linear(x, parameters, backend.name, before == "relu", residual)
    assert ("Linear" in actual.grad_fn.name()) == (backend.name == "native")

    weight, bias, gain, shift = (t if t is None else t.double() for t in parameters)
    wide = x.double().relu() if before == "relu" else x.double()
    wide = F.layer_norm(wide, (inputs,), gain, shift) if before == "norm" else wide
    expected = F.linear(wide, weight, bias) + (0 if residual is None else residual)
    leaves, dy = [t for t in (x, residual, *parameters) if t is not None], torch.randn_like(actual)
    results = (
        dict(enumerate([y, *torch.autograd.grad(y, leaves, dy)])) for y in (actual, expected)
    )
    assert_close(*results)


def test_what_the_kernel_cannot_take_is_left_to_torch():
    x, weight = torch.randn(4, 5), torch.randn(3, 6, requires_grad=True)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        linear(x, Parameters(weight, None, None, None), "native")
    with torch.autocast("cpu"):
        assert (
            linear(x, Parameters(weight[:, :5], None, None, None), "auto").dtype == torch.bfloat16
        )
