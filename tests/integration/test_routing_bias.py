"""What `update_routing_bias` counts. Run as a module, this file is one of two ranks."""

import copy
import pickle
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

import shmoe
import shmoe_reference as reference
from tests.distributed.test_data_parallel import CAN_SHARD
from tests.layer.test_routing import DEEPSEEK
from tests.parity import assert_close, make_layer, twin_of
from tests.torchrun import leave, torchrun

RATE = DEEPSEEK["bias_rate"]


def new_layer(**options):
    torch.manual_seed(0)
    return shmoe.SwitchMoE(8, 12, 16, **DEEPSEEK | options)


def load_of(layer, *batches):
    s = (torch.cat(batches).double() @ layer.router_weight.double().T).sigmoid()
    return reference.moe.chosen(s, layer.top_k, layer.routing_bias).sum(0)


def assert_counted(layer, *batches):
    """A step takes only signs, so the counts are compared too."""
    load = load_of(layer, *batches)
    expected = reference.updated_bias(layer.routing_bias, load, RATE)
    assert torch.equal(layer._load, load)
    shmoe.update_routing_bias(layer)
    assert torch.equal(layer.routing_bias, expected)
    shmoe.update_routing_bias(layer)  # nothing ran since
    assert torch.equal(layer.routing_bias, expected)


def test_accumulated_calls_count_and_padding_and_evaluations_do_not(backend):
    layer = make_layer(backend, 8, 12, 6, **DEEPSEEK)
    x, mask = torch.randn(4, 20, 8).to(backend.device), (torch.rand(20) < 0.6).to(backend.device)
    layer(x[0]).sum().backward()
    layer(x[1], mask).sum().backward()
    with shmoe.collect_routing(mask), shmoe.collect_routing():
        layer(x[2])
    layer.eval()(x[3])
    layer.train()
    with torch.no_grad():  # as a BatchNorm counts it
        layer(x[3]), layer(x[3])
    assert_counted(layer, x[0], x[1][mask], x[2][mask], x[3], x[3])


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_recomputed_forward_counts_once(reentrant, compiled):
    torch.compiler.reset()
    layer, x = new_layer(), torch.randn(30, 8, requires_grad=True)
    forward = torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer
    checkpoint(forward, x, use_reentrant=reentrant).sum().backward()
    assert_counted(layer, x)


def test_a_checkpoint_inside_a_compiled_function():
    torch.compiler.reset()
    layer, x = new_layer(), torch.randn(30, 8, requires_grad=True)
    step = torch.compile(lambda x: checkpoint(layer, x, use_reentrant=False), backend="aot_eager")
    step(x).sum().backward()
    assert_counted(layer, x)


def test_a_compiled_step_is_compiled_once():
    torch.compiler.reset()
    layer = new_layer()

    @torch.compile(fullgraph=True, dynamic=True)
    def step(x, mask):
        with shmoe.collect_routing(mask) as calls:
            y = layer(x)
        return y, calls.switch_loss

    for n in (30, 41, 17):
        x, mask = torch.randn(n, 8), torch.rand(n) < 0.7
        with torch._dynamo.config.patch(error_on_recompile=n == 17):
            y, loss = step(x, mask)
        (y.sum() + loss).backward()
        assert_close(y, twin_of(layer)(x.double())[0])
        assert_counted(layer, x[mask])


def test_the_bias_evens_out_a_skewed_load():
    layer, x = new_layer(bias_rate=0.005), torch.randn(512, 8) + 1.5
    assert (load_of(layer, x) == 0).any()
    for _ in range(200):
        layer(x)
        shmoe.update_routing_bias(nn.Sequential(layer))
    load = load_of(layer, x)
    assert 32 < load.min() <= load.max() < 96


@pytest.mark.parametrize(
    "convert",
    [
        lambda layer: layer.bfloat16(),
        lambda layer: nn.Sequential(layer).to(torch.float16)[0],
        lambda layer: layer.type(torch.bfloat16),
        lambda layer: pickle.loads(pickle.dumps(layer.half())),
        lambda layer: copy.deepcopy(layer).bfloat16().float(),
    ],
)
def test_the_bias_stays_float32_with_all_its_digits(convert):
    layer = new_layer()
    bias = layer.routing_bias.normal_().clone()
    layer = convert(layer)
    assert layer.routing_bias.dtype == torch.float32
    assert torch.equal(layer.routing_bias, bias)
    layer(x := torch.randn(30, 8).to(layer.down_proj))
    assert_counted(layer, x)


@pytest.mark.parametrize("assign", [False, True])
def test_a_layer_that_was_built_on_meta(assign):
    source, layer, x = new_layer(), new_layer(device="meta"), torch.randn(30, 8)
    source.routing_bias.normal_(std=0.1)
    layer = layer if assign else layer.to_empty(device="cpu")
    layer.load_state_dict(source.state_dict(), assign=assign)
    with torch.inference_mode():
        assert torch.equal(layer(x), source(x))
    layer(x)
    assert_counted(layer, x, x)


def test_a_model_with_no_bias_is_warned_of():
    with pytest.warns(RuntimeWarning, match="build them with a bias_rate"):
        shmoe.update_routing_bias(shmoe.SwitchMoE(4, 4, 2))


def batches_of(rank):
    return torch.randn(2, 40, 8, generator=torch.Generator().manual_seed(rank)) + 0.5 - rank


@pytest.mark.distributed
def test_ranks_add_their_loads(tmp_path):
    torchrun(__name__, tmp_path)
    layer = new_layer()
    for _ in range(2):
        load = load_of(layer, *batches_of(0), *batches_of(1))
        layer.routing_bias = reference.updated_bias(layer.routing_bias, load, RATE)
    for rank in range(2):
        for bias in torch.load(tmp_path / f"{rank}.pt"):
            assert torch.equal(bias, layer.routing_bias)


def main():
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    models = [nn.parallel.DistributedDataParallel(new_layer())]
    if CAN_SHARD:
        models.append(fully_shard(new_layer(), mesh=dist.init_device_mesh("cpu", (2,))))
    for model in models * 2:
        for x in batches_of(dist.get_rank()):  # DDP broadcasts the buffers before each
            model(x).sum().backward()
        shmoe.update_routing_bias(model)
    biases = [next(model.buffers()) for model in models]
    torch.save(biases, f"{sys.argv[1]}/{dist.get_rank()}.pt")
    leave()


if __name__ == "__main__":
    main()
