"""What format versions 1 (commit e633603) and 3 (d1b48d0) saved still opens, and gives the numbers
it gave."""

from pathlib import Path

import pytest
import torch

import shmoe
from shmoe_kernels import Needs
from tests.parity import assert_close

SAVED = Path(__file__).with_name("saved")


@pytest.fixture
def saved():
    return torch.load(SAVED / "version1_layers.pt", weights_only=False)


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
def test_pickled_layers_and_their_state_dicts(saved, gate):
    pickled, x = saved["layers"][gate], saved["x"].requires_grad_()
    fresh = shmoe.SwitchMoE(8, 6, 3, gate=gate, activation=pickled.activation)
    fresh.load_state_dict(pickled.state_dict())
    assert repr(pickled) == repr(fresh)
    for layer in (pickled, fresh):
        y, routing = layer(x, return_routing=True)
        loss = (y * saved["dy"]).sum() + routing.balance_loss
        results = [y, *torch.autograd.grad(loss, [x, *layer.parameters()])]
        assert_close(dict(enumerate(results)), dict(enumerate(saved["results"][gate])))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the file")
def test_an_exported_program_runs_and_trains(saved):
    program = torch.export.load(SAVED / "version1_program.pt2").module()
    loss = program(saved["x"], torch.arange(10.0) % 4)
    loss.sum().backward()
    results = {"loss": loss, **{name: p.grad for name, p in program.named_parameters()}}
    assert_close(results, torch.load(SAVED / "version1_program_results.pt"))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the file")
def test_a_program_whose_ops_name_no_activation():
    """It has a SwiGLU and a GELU layer, and `grouped_experts` on each one's weights."""
    program = torch.export.load(SAVED / "version3_program.pt2").module()
    expected = torch.load(SAVED / "version3_program_results.pt")
    y = program(expected.pop("x"))
    y.square().sum().backward()
    assert_close({"y": y, **{name: p.grad for name, p in program.named_parameters()}}, expected)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("scaled", [False, True])
def test_plans_on_tensors_run_as_the_launchers_do(backend, scaled):
    from shmoe_kernels.triton import hurdle, launch, moe

    device, needs = torch.device(backend.device), Needs(*[True] * 4)
    shapes = (9, 8), (9, 8), (3, 8), (3, 12, 8), (3, 8, 6)
    dy, *layer = (torch.randn(shape, device=device) for shape in shapes)
    target = launch.target_of(device)
    forward, y, routed = moe.plan_forward(target, *layer, None, scaled)
    backward, grads = moe.plan_backward(target, dy, None, *layer, routed, scaled, needs)
    inputs = *torch.rand(3, 9, device=device), torch.arange(9.0, device=device), None, None
    likelihood, *results = hurdle.plan_hurdle(inputs, inputs[3], True)
    launch.run(forward + backward + likelihood, device)

    expected = [
        moe.moe_forward(*layer, None, scaled)[0],
        *moe.moe_backward(dy, None, *layer, routed, scaled, needs),
        *hurdle.hurdle_nll(*inputs, True),
    ]
    torch.testing.assert_close([y, *grads, *results], expected, rtol=0, atol=0)
    assert all(len(one) == 5 for one in forward)
