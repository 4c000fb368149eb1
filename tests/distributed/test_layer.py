"""One layer whose experts lie on four ranks, against the same layer in one process."""

import copy
import itertools
import math
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.utils.checkpoint import checkpoint

import shmoe
from tests.distributed.ranks import on_ranks, whole
from tests.layer.test_adapters import loras_for
from tests.layer.test_choices import GROUPED, any_experts
from tests.parity import BOUNDS, assert_close, gradients

pytestmark = pytest.mark.distributed

RANKS = 4
OWN_LOSSES = {"switch_weight": 0.3, "z_weight": 0.1}
OPTIONS = [
    GROUPED | OWN_LOSSES,
    {"gate": "switch", "activation": "gelu"},
    {"gate": "switch", "top_k": 8, "backend": "torch", "dtype": torch.float64},
    {"gate": "ste"},
    {"gate": "ste", "top_k": 3, **OWN_LOSSES},
    {"gate": "soft"},
]


def new_layers(experts=8, d=16, **options):
    """One whole, and one sharded."""
    torch.manual_seed(0)
    layer = shmoe.SwitchMoE(d, 12, experts, **options)
    if layer.routing_bias is not None:
        layer.routing_bias.normal_(std=0.1)
    return layer, shmoe.expert_parallel(
        copy.deepcopy(layer), dist.init_device_mesh("cpu", (RANKS,))
    )


def new_batches(layer, sizes):
    """Each rank's x, dy and mask."""
    batches = []
    for size in sizes:
        x, dy = torch.randn(2, size, layer.d_model, dtype=layer.router_weight.dtype)
        mask = torch.rand(size) < 0.8
        batches.append((torch.where(mask[:, None], x, math.nan), dy, mask))
    return batches


def step(forward, x, dy, mask, **options):
    x = x.clone().requires_grad_(len(x) > 0)
    y, routing = forward(x, mask, return_routing=True, **options)
    ((y * dy).sum() + routing.balance_loss).backward()
    return {"y": y, "counts": routing.counts, "expert": routing.expert} | (
        {"dx": x.grad} if len(x) else {}
    )


def assert_same_step(layer, forward, batches, bound=BOUNDS[torch.float32], **options):
    """`forward` wraps a sharded twin in DDP."""
    layer.zero_grad(), forward.zero_grad()
    expected = [step(layer, *batch, **options) for batch in batches]
    assert_close(
        step(forward, *batches[dist.get_rank()], **options), expected[dist.get_rank()], bound
    )
    means = {name: grad / RANKS for name, grad in gradients(layer).items()}
    assert_close(whole(gradients(forward.module)), means, bound)


def every_gate_with_unequal_tokens_or_none():
    for options in OPTIONS:
        layer, sharded = new_layers(**options)
        forward = nn.parallel.DistributedDataParallel(sharded)
        for sizes in ((30, 1, 0, 17), (0, 0, 0, 1), (0, 0, 0, 0)):
            assert_same_step(
                layer, forward, new_batches(layer, sizes), BOUNDS[layer.down_proj.dtype]
            )
        with torch.inference_mode():
            x, _, mask = new_batches(layer, (3, 0, 5, 1))[dist.get_rank()]
            assert_close(sharded(x, mask), layer(x, mask))


def given_experts_that_leave_ranks_idle():
    layer, sharded = new_layers(**GROUPED)
    forward, batches = nn.parallel.DistributedDataParallel(sharded), new_batches(layer, [9] * RANKS)
    for expert in (any_experts(layer, 9), torch.tensor([7, 5, 6]).expand(9, 3)):
        assert_same_step(layer, forward, batches, expert=expert)


def autocast_and_frozen_experts():
    layer, sharded = new_layers(**GROUPED)
    with torch.autocast("cpu"):
        forward = nn.parallel.DistributedDataParallel(sharded)
        assert_same_step(layer, forward, new_batches(layer, (9, 2, 0, 5)), BOUNDS[torch.bfloat16])
    for weights in (layer.down_proj, layer.gate_up_proj, sharded.down_proj, sharded.gate_up_proj):
        weights.requires_grad_(False)
    assert_same_step(layer, forward, new_batches(layer, (9, 2, 0, 5)))


def adapters():
    """Their factors are whole, so they are averaged like any other parameter."""
    layer, sharded = new_layers(**GROUPED)
    loras, batches = loras_for(layer, 3), new_batches(layer, (9, 2, 0, 5))
    factors, found = [t.requires_grad_() for lora in loras.values() for t in lora[:2]], []
    x, dy, mask = batches[dist.get_rank()]
    for module in (sharded, layer):
        grads = torch.autograd.grad(module(x, mask, **loras), factors, dy)
        dist.all_reduce(flat := torch.cat([grad.flatten() for grad in grads]))
        found.append(flat)
    assert_close(*found)


def checkpoints_and_compiled_code():
    layer, sharded = new_layers(**GROUPED | OWN_LOSSES)
    x, dy, mask = new_batches(layer, (9, 2, 0, 5))[dist.get_rank()]

    def results(forward, module):
        module.zero_grad()
        y = forward(own := x.clone().requires_grad_(), mask)
        y.backward(dy)
        return whole({"y": y, "dx": own.grad, **gradients(module)})

    expected = results(sharded, sharded)
    for forward in (
        partial(checkpoint, sharded, use_reentrant=False),
        partial(checkpoint, sharded, use_reentrant=True),
        torch.compile(sharded, backend="aot_eager"),
    ):
        assert_close(results(forward, sharded), expected)
    assert sharded._load.sum() == 4 * 3 * mask.sum()


def a_token_crosses_to_a_rank_once():
    """The least that could cross is x, y and their gradients, for each token and each other rank
    that holds an expert of its."""
    d, k, tokens, sent = 1024, 8, 256, []
    options = GROUPED | {"top_k": k, "num_groups": 8, "top_groups": 4}
    _, sharded = new_layers(64, d, **options)
    sharded.routing_bias.zero_()
    torch.manual_seed(rank := dist.get_rank())

    def counting(
        arrived, rows, arriving=None, leaving=(1,) * RANKS, theirs=dist.all_to_all_single, **options
    ):
        sent.append((sum(leaving) - leaving[rank]) * rows.shape[1] * rows.itemsize)
        return theirs(arrived, rows, arriving, arriving and leaving, **options)

    with mock.patch.object(dist, "all_to_all_single", counting):
        y, routing = sharded(torch.randn(tokens, d, requires_grad=True), return_routing=True)
        y.sum().backward()
    homes = (routing.expert // 16).tolist()
    pairs = sum(len(set(ranks) - {rank}) for ranks in homes)
    slots = sum(home != rank for home in itertools.chain(*homes))
    dist.all_reduce(totals := torch.tensor([sum(sent), pairs, slots]))
    found, pairs, slots = totals.tolist()
    least, beside, headers = 4 * pairs * d * 4, 2 * pairs * 2 * k * 4, RANKS * 3 * 4 * 8
    assert found == least + beside + headers < 1.01 * least
    print(f"{found / least:.4f} of the least; a row for each slot is {slots / pairs:.2f}")


def refusals():
    layer, sharded = new_layers(**GROUPED)
    mesh, square = sharded.down_proj.device_mesh, dist.init_device_mesh("cpu", (2, 2))
    uneven = nn.Sequential(layer, shmoe.SwitchMoE(4, 4, 6))
    for model, where, message in (
        (uneven, mesh, "1.gate_up_proj has 6 experts, which 4 ranks"),
        (layer, square, "mesh has 2 dimensions"),
        (sharded, mesh, "gate_up_proj is sharded already"),
        (nn.Linear(2, 2), mesh, "holds no SwitchMoE"),
        (shmoe.quantize_experts(copy.deepcopy(layer), "int8"), mesh, "is a QuantizedTensor"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            shmoe.expert_parallel(model, where)
    assert type(layer.down_proj) is nn.Parameter
    with pytest.raises(TypeError, match="DTensor"):
        shmoe.quantize_experts(sharded, "int8")

    for placement in (Replicate(), Shard(1)):
        other = copy.deepcopy(sharded)
        other.down_proj = nn.Parameter(
            distribute_tensor(layer.down_proj.detach(), mesh, [placement])
        )
        with pytest.raises(TypeError, match="runs only those that shmoe"):
            other(torch.randn(3, 16))

    torch.manual_seed(dist.get_rank())
    sharded(torch.randn(9, 16)).sum().backward()
    torch.optim.SGD([sharded.router_weight], 1e-3).step()  # with no mean over the ranks
    with pytest.raises(RuntimeError, match="hold different routers"):
        sharded(torch.randn(9, 16))


def test_a_sharded_layer_is_the_whole_one():
    checks = [every_gate_with_unequal_tokens_or_none, given_experts_that_leave_ranks_idle]
    checks += [autocast_and_frozen_experts, adapters, checkpoints_and_compiled_code]
    printed = on_ranks(RANKS, *checks, a_token_crosses_to_a_rank_once, refusals)
    print(printed)
    assert printed.count("of the least") == RANKS
