"""Other families' experts modules in bfloat16, on our kernels and on transformers' default."""

import itertools

import pytest
import torch

from benchmarks.measure import DEVICE, Contender, compare

transformers = pytest.importorskip("transformers")

from transformers.models.gemma4.modeling_gemma4 import Gemma4TextExperts  # noqa: E402
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssExperts  # noqa: E402

from shmoe.integrations.transformers import DEFAULT  # noqa: E402


def gpt_oss(d, h, experts):
    sizes = {"hidden_size": d, "intermediate_size": h, "num_local_experts": experts}
    return GptOssExperts(transformers.GptOssConfig(**sizes))


def gemma(d, h, experts):
    sizes = {"hidden_size": d, "moe_intermediate_size": h, "num_experts": experts}
    return Gemma4TextExperts(transformers.Gemma4TextConfig(**sizes))


# The checkpoints' widths and k, with a quarter of their experts or more: (d, h, E), k.
FAMILIES = {"gpt-oss": (gpt_oss, (2880, 2880, 8), 4), "Gemma 4": (gemma, (2816, 704, 32), 8)}


@pytest.mark.parametrize(("n", "training"), [(1, False), (16, False), (256, False), (256, True)])
@pytest.mark.parametrize("family", FAMILIES)
def test_experts(benchmark, family, n, training):
    make, (d, h, count), k = FAMILIES[family]
    d, h = (64, 64) if benchmark.disabled else (d, h)
    with DEVICE:
        experts = make(d, h, count).bfloat16()
        x, dy = torch.randn(2, n, d).bfloat16()
        routings = [torch.rand(n, count).bfloat16().topk(k) for _ in range(8)]
    for parameter in experts.parameters():
        parameter.data.normal_(std=0.02)
    leaves = [x.requires_grad_(), *experts.parameters()]

    def on(implementation):
        turns = itertools.cycle(routings)

        @torch.set_grad_enabled(training)
        def run():
            experts.config._experts_implementation, (weights, index) = implementation, next(turns)
            y = experts(x, index, weights)
            return torch.autograd.grad(y, leaves, dy)[0] if training else y

        return run

    ours, theirs = on("shmoe")(), on(DEFAULT)()
    assert (ours - theirs).abs().max() < 3e-2 * theirs.abs().max()
    contenders = [Contender("shmoe", on("shmoe")), Contender("transformers' default", on(DEFAULT))]
    title = (
        f"{'Training step' if training else 'Inference'}, {n}, {d}, {h}, {count}, k={k}, {family}"
    )
    compare(benchmark, title, n, contenders, None)
