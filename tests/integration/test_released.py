"""What format versions 1 (commit e633603), 3 (d1b48d0) and 4 (8c410e0) saved still opens, and gives
the numbers it gave."""

from pathlib import Path

import pytest
import torch

import shmoe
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

    exported = torch.export.load(SAVED / "version1_program.pt2")
    plain = exported.run_decompositions(shmoe.decompositions())
    assert not any("shmoe" in str(node.target) for node in plain.graph.nodes)
    assert_close(plain.module()(saved["x"], torch.arange(10.0) % 4), loss)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the file")
def test_a_program_whose_ops_name_no_activation():
    """It has a SwiGLU and a GELU layer, and `grouped_experts` on each one's weights."""
    program = torch.export.load(SAVED / "version3_program.pt2").module()
    expected = torch.load(SAVED / "version3_program_results.pt")
    y = program(expected.pop("x"))
    y.square().sum().backward()
    assert_close({"y": y, **{name: p.grad for name, p in program.named_parameters()}}, expected)


@pytest.mark.parametrize("name", ["deepseek", "clamped", "ungated"])
def test_pickled_layers_with_a_bias_a_shared_expert_or_a_formula(name):
    saved = torch.load(SAVED / "version4_layers.pt", weights_only=False)
    layer, x = saved["layers"][name], saved["x"].requires_grad_()
    y, routing = layer(x, saved["mask"], return_routing=True)
    loss = (y * saved["dy"]).sum() + routing.balance_loss
    results = [y, *torch.autograd.grad(loss, [x, *layer.parameters()])]
    assert_close(dict(enumerate(results)), dict(enumerate(saved["results"][name])))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the file")
def test_a_program_with_every_argument_of_its_ops():
    """It has those three layers, and experts with biases, transposed weights and int8 ones."""
    program = torch.export.load(SAVED / "version4_program.pt2")
    expected = torch.load(SAVED / "version4_program_results.pt")
    inputs, module = (expected.pop("x"), expected.pop("mask")), program.module()
    y = module(*inputs)
    y.square().sum().backward()
    assert_close({"y": y, **{name: p.grad for name, p in module.named_parameters()}}, expected)

    plain = program.run_decompositions(shmoe.decompositions())
    assert not any("shmoe" in str(node.target) for node in plain.graph.nodes)
    assert_close(plain.module()(*inputs), expected["y"])
