"""Int8 experts against our own bfloat16, and with dynamic activations against zentorch's int8."""

import importlib.util
import itertools

import pytest
import torch

import shmoe
from benchmarks.measure import DEVICE, Contender, compare
from benchmarks.test_top_k import PAST_THE_CACHES, SIZES

ao = pytest.importorskip("torchao.quantization")


def in_int8(weights, dynamic):
    kind = ao.Int8DynamicActivationInt8WeightConfig if dynamic else ao.Int8WeightOnlyConfig
    holder = torch.nn.Module()
    holder.weights = torch.nn.Parameter(weights)
    config = ao.FqnToConfig({"weights": kind(set_inductor_config=False)})
    ao.quantize_(holder, config, filter_fn=None)
    return holder.weights


def has_zentorch():
    if DEVICE.type != "cpu" or not importlib.util.find_spec("zentorch"):
        return False
    import zentorch

    torch.ops.zentorch.zentorch_flush_moe_weight_cache()  # which goes by address
    torch.ops.zentorch.zentorch_clear_weight_cache()
    return zentorch._C.is_bf16_supported()


def zentorch_int8(x, index, weights, w_in, w_out, s_in, s_out):
    y, routing = torch.zeros_like(x), (weights, index.int())
    torch.ops.zentorch.zentorch_fused_moe(
        y, x, w_in, w_out, None, None, *routing, False, "silu", s_in, s_out
    )
    return y


@pytest.mark.parametrize("n", [1, 16, 64, 512, 2048])
@pytest.mark.parametrize("dynamic", [False, True], ids=["weight-only", "dynamic"])
@torch.no_grad()
def test_inference(benchmark, dynamic, n):
    d, h, experts, k = (64, 64, *SIZES[2:]) if benchmark.disabled else SIZES
    copies = (
        round(PAST_THE_CACHES / (3 * d * h * experts)) if n <= 16 and not benchmark.disabled else 1
    )
    with DEVICE:
        x = torch.randn(n, d).bfloat16()
        routings = [torch.rand(n, experts).topk(k) for _ in range(7)]
        layer = [(torch.randn(experts, *s) / s[1] ** 0.5).bfloat16() for s in ((2 * h, d), (d, h))]
    expected = shmoe.grouped_experts(x, *routings[0][::-1], *layer)

    def contender(name, function, parameters):
        sets = [[p.clone() for p in parameters] for _ in range(copies)]
        turns = zip(itertools.cycle(routings), itertools.cycle(sets))

        def run():
            (weights, index), own = next(turns)
            return function(x, index, weights, *own)

        assert (run() - expected).abs().max() < 0.06 * expected.abs().max(), name
        for _ in sets:  # zentorch packs each on its first call
            run()
        return Contender(name, run)

    stored = [in_int8(w, dynamic) for w in layer]
    contenders = [
        contender("shmoe", shmoe.grouped_experts, stored),
        contender("shmoe in bfloat16", shmoe.grouped_experts, layer),
    ]
    if dynamic and has_zentorch():
        unpacked = [w.qdata for w in stored] + [w.scale.squeeze(-1) for w in stored]
        contenders.append(contender("zentorch in int8", zentorch_int8, unpacked))
    kind = "dynamic int8" if dynamic else "int8 weights"
    compare(benchmark, f"Inference, {n}, {d}, {h}, {experts}, k={k}, {kind}", n, contenders, None)
