"""`FlopCounterMode` on the ops, against its count of the same matmuls in torch."""

import subprocess
import sys

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import shmoe
import shmoe_reference as reference
from tests.model.helpers import make_batch, make_model
from tests.parity import twin_of


def flops(function):
    with FlopCounterMode(display=False) as counter:
        result = function()
        forward = counter.get_total_flops()
        if result.requires_grad:
            result.sum().backward()
    return forward, counter.get_total_flops() - forward


@pytest.mark.parametrize("activation", ["swiglu", "gelu"])
@pytest.mark.parametrize("frozen", [None, 0, 2])
def test_every_expert_costs_what_the_reference_does(activation, frozen):
    layer = shmoe.SwitchMoE(8, 12, 3, top_k=3, gate="switch", activation=activation)
    for at, parameter in enumerate(layer.parameters()):
        parameter.requires_grad_(at != frozen)
    twin, x = twin_of(layer).float(), torch.randn(10, 8, requires_grad=frozen != 0)
    ours, theirs = flops(lambda: layer(x)), flops(lambda: twin(x)[0])
    assert ours == theirs
    assert min(ours) > 0


def test_only_chosen_experts_count_and_the_exact_gates_others():
    x, unit, router = torch.randn(10, 8, requires_grad=True), 2 * 10 * 8 * 12, 2 * 10 * 8 * 5
    switch, exact = (shmoe.SwitchMoE(8, 12, 5, top_k=2, gate=gate) for gate in ("switch", "ste"))
    assert flops(lambda: switch(x)) == (6 * unit + router, 12 * unit + 2 * router)
    assert flops(lambda: exact(x)) == (6 * unit + router, (12 + 9) * unit + 2 * router)


def test_grouped_experts():
    shapes = (10, 8), (10, 3), (3, 24, 8), (3, 8, 12)
    x, weights, *experts = (torch.randn(shape, requires_grad=True) for shape in shapes)
    given = x, torch.arange(3).expand(10, 3), weights, *experts
    assert flops(lambda: shmoe.grouped_experts(*given)) == flops(
        lambda: reference.grouped_experts(*given)
    )


def test_the_networks_kernels_count_as_its_layers_do():
    fused, called = make_model(), make_model(backend="torch")
    called.decoder.register_forward_hook(lambda *_: None)
    batch = make_batch(fused.config)
    with sdpa_kernel(SDPBackend.MATH):  # the counter has no formula for the CPU's fused one
        assert flops(lambda: fused(batch).raw) == flops(lambda: called(batch).raw)


@pytest.mark.parametrize(
    "order", ["shmoe, torch.utils.flop_counter", "torch.utils.flop_counter, shmoe"]
)
def test_either_may_be_imported_first(order):
    check = "assert torch.ops.shmoe.mix in torch.utils.flop_counter.flop_registry"
    assert subprocess.run([sys.executable, "-c", f"import {order}; {check}"]).returncode == 0
