"""Int8 experts against our own bfloat16, and with dynamic activations against zentorch's int8."""

import itertools

import pytest
import torch

import shmoe
from benchmarks.libraries import start_zentorch, zentorch_experts
from benchmarks.measure import DEVICE, Contender, compare
from benchmarks.test_top_k import PAST_THE_CACHES, SIZES
from tests.int8 import int8_config, quantised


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

    stored = [quantised(w, int8_config(dynamic)) for w in layer]
    contenders = [
        contender("shmoe", shmoe.grouped_experts, stored),
        contender("shmoe in bfloat16", shmoe.grouped_experts, layer),
    ]
    if dynamic and DEVICE.type == "cpu" and start_zentorch(x.dtype):
        unpacked = [w.qdata for w in stored] + [w.scale.squeeze(-1) for w in stored]
        contenders.append(contender("zentorch in int8", zentorch_experts, unpacked))
    kind = "dynamic int8" if dynamic else "int8 weights"
    compare(benchmark, f"Inference, {n}, {d}, {h}, {experts}, k={k}, {kind}", n, contenders, None)
