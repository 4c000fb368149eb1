"""Experts in each format against our own bfloat16, and int8 tokens against zentorch's too."""

import functools
import itertools
import math

import pytest
import torch

import shmoe
from benchmarks.libraries import start_zentorch, zentorch_experts
from benchmarks.measure import DEVICE, Contender, compare
from benchmarks.test_top_k import PAST_THE_CACHES, SIZES

# d, h, E and k
SHAPES = {"Granite": SIZES, "gpt-oss": (2880, 2880, 32, 4)}
FORMATS = {
    "MXFP4": {"format": "mxfp4"},
    "MXFP4, int8 tokens": {"format": "mxfp4", "activations": "int8"},
    "int4": {"format": "int4"},
    "int4, int8 tokens": {"format": "int4", "activations": "int8"},
    "FP8": {"format": "fp8", "group_size": 128},
    "int8": {"format": "int8"},
    "int8, int8 tokens": {"format": "int8", "activations": "int8"},
}


@functools.lru_cache(2)
def stored(sizes, name=None):
    """Both projections, in enough copies that none stays in a cache. The experts are alike."""
    d, h, experts, _ = sizes
    torch.manual_seed(0)
    pair = [(torch.randn(s, device=DEVICE) / s[1] ** 0.5).bfloat16() for s in ((2 * h, d), (d, h))]
    pair = [shmoe.quantize(w, **FORMATS[name]) for w in pair] if name else pair
    copies = math.ceil(PAST_THE_CACHES / (experts * sum(w.nbytes for w in pair))) if d > 64 else 1
    return [[torch.stack([w] * experts) for w in pair] for _ in range(copies)]


@pytest.mark.parametrize("n", [1, 16, 64, 512])
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("model", ["Granite", pytest.param("gpt-oss", marks=pytest.mark.sweep)])
@torch.no_grad()
def test_inference(benchmark, model, format, n):
    d, _, experts, k = sizes = (64, 64, 4, 2) if benchmark.disabled else SHAPES[model]
    x = torch.randn(n, d, device=DEVICE).bfloat16()
    routings = [torch.rand(n, experts, device=DEVICE).topk(k) for _ in range(7)]

    def contender(name, function, sets):
        turns = zip(itertools.cycle(routings), itertools.cycle(sets))

        def run():
            (weights, index), own = next(turns)
            return function(x, index, weights, *own)

        return Contender(name, run)

    wide, small = stored(sizes), stored(sizes, format)
    contenders = [
        contender("shmoe", shmoe.grouped_experts, small),
        contender("shmoe in bfloat16", shmoe.grouped_experts, wide),
    ]
    if format == "int8, int8 tokens" and DEVICE.type == "cpu" and start_zentorch(x.dtype):
        sets = [[w.codes.clone() for w in own] + [w.scales[..., 0] for w in own] for own in small]
        contenders.append(contender("zentorch in int8", zentorch_experts, sets))
    expected, *others = (c.run().float() for c in contenders)
    assert all((y - expected).norm() < 0.25 * expected.norm() for y in others)
    for _, each in itertools.product(small, contenders):  # zentorch packs each on its first call
        each.run()
    point = {"row": f"{model}, {format}", "n": n}
    compare(benchmark, f"{point['row']}, {n}", n, contenders, None, budget=1.5, quantized=point)
