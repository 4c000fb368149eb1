"""The calls that the audit makes, on meta tensors, and the least that each could cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.cases import MIXTRAL, QWEN3, Shape
from benchmarks.gpu.models import token_counts
from shmoe import Activation, SwitchHurdleConfig
from shmoe.ops.expert_arguments import KEEP_FROM
from shmoe_kernels import Grouped, Needs, Options, Routed
from shmoe_kernels import triton as kernels
from shmoe_kernels.interface import Biases, Scales, weight_shapes

TOKENS, EXPERTS = 14336, 4
VARIANTS = {
    "default": "Top-1 SwiGLU with the exact gate",
    "other": "GELU experts, the switch gate, a mask, and float32 x as under autocast",
    "top-k": "2 experts a token with the exact gate",
    "top-k-switch": "8 of 128 experts with the switch gate, renormalised",
    "sigmoid": "the same with sigmoid scores and a routing bias",
    "experts": "grouped_experts with 8 of 128",
    "gpt-oss": "the same with clamps, biases, and transposed and interleaved weights",
    "gemma": "the same with gated tanh-GELU",
    "int8": "grouped_experts with 8 of 128, on int8 weights",
    "unaligned": "the default, with weights that are views into a flat buffer",
    "generation": "8 of 256 experts on 1 and 16 tokens, forward",
    "Qwen3": "its experts on 8,192 tokens, and on each smaller class of tokens",
    "Mixtral": "the same for Mixtral's",
}
CHECKPOINTS = {"Qwen3": QWEN3, "Mixtral": MIXTRAL}

FORMULAS = {  # of the variants that run `grouped_experts`
    "experts": Activation(),
    "gpt-oss": Activation(alpha=1.702, offset=1, limit=7, interleaved=True),
    "int8": Activation(),
    "gemma": Activation("gelu_tanh"),
}


class Step(NamedTuple):
    name: str
    run: Callable[[], Any]
    most_launches: int
    least_flops: int = 0
    least_bytes: int = 0
    is_large: bool = False  # a checkpoint's pass over many tokens, which `floors` holds to more
    is_aligned: bool = True  # whether d and h are multiples of 16


def _new(*shape: int, dtype: torch.dtype = torch.float32, offset: int = 0) -> Tensor:
    return torch.empty(offset + math.prod(shape), dtype=dtype, device="meta")[offset:].view(shape)


def _size(*tensors: Tensor) -> int:
    return sum(tensor.nbytes for tensor in tensors)


def _switch_steps(dtype: torch.dtype, shape: Shape) -> list[Step]:
    """Inference, and the two passes of training."""
    n, d, h, experts, k = shape
    shapes = (n, d), (experts, d), (experts, 2 * h, d), (experts, d, h)
    inputs = x, *_ = [_new(*shape, dtype=dtype) for shape in shapes]
    inferring = Options(k, True, dtype)
    training = inferring._replace(kept=_new(n * k, 2 * h, dtype=dtype))
    grouped = _new(experts, dtype=torch.int64), _new(n * k, dtype=torch.int32)
    routed = Routed(_new(n, experts), _new(n * k, dtype=torch.int64), *grouped)
    forward, most = partial(kernels.moe_forward, *inputs, None, True), 4 if n == 1 else 8
    backward = x, routed.probs, *inputs, routed, True, Needs(True, True, True, True), training
    flops = 2 * n * d * (3 * h * k + experts)
    return [
        Step(f"N={n} inference", partial(forward, inferring), most, flops),
        Step(f"N={n} forward", partial(forward, training), most, flops),
        Step(f"N={n} backward", partial(kernels.moe_backward, *backward), 9, 2 * flops),
    ]


def layer_steps(dtype: torch.dtype, d: int, h: int, variant: str) -> list[Step]:
    if variant == "generation":
        return [_switch_steps(dtype, Shape(tokens, d, h, 256, 8))[0] for tokens in (1, 16)]
    if shape := CHECKPOINTS.get(variant):
        most, one, *between = token_counts(shape)
        large = [step._replace(is_large=True) for step in _switch_steps(dtype, shape)]
        few = [step for n in between for step in _switch_steps(dtype, shape._replace(n=n))[1:]]
        return [*large, *few, *_switch_steps(dtype, shape._replace(n=one))[:2]]
    other, exact = variant == "other", variant in ("default", "top-k", "unaligned")
    alone = variant in FORMULAS
    renormalized = variant in ("top-k-switch", "sigmoid")
    k, experts = (8, 128) if alone or renormalized else (1 + (variant == "top-k"), EXPERTS)
    outer, rows = (torch.float32, h) if other else (dtype, 2 * h)
    offset, slots, needs = int(variant == "unaligned"), TOKENS * k, Needs(True, True, True, True)
    x, dy = _new(TOKENS, d, dtype=outer), _new(TOKENS, d, dtype=dtype)
    weights = [_new(experts, *s, dtype=dtype, offset=offset) for s in ((rows, d), (d, h))]
    kept = _new(slots, rows, dtype=dtype) if d >= KEEP_FROM and not exact else None
    options = Options(k, renormalized, dtype, kept, FORMULAS.get(variant))
    if variant == "sigmoid":
        options = options._replace(sigmoid=True, routing_bias=_new(experts))
    if variant == "gpt-oss":
        weights = [_new(*w.mT.shape, dtype=dtype).mT for w in weights]
        biases, wide = (
            Biases(*(_new(*w.shape[:2], dtype=t) for w in weights)) for t in (dtype, torch.float32)
        )
        options = options._replace(biases=biases, bias_gradients=wide)
    if variant == "int8":
        weights = [_new(*w.shape, dtype=torch.int8) for w in weights]
        options = options._replace(scales=Scales(*(_new(*w.shape[:2], 1) for w in weights)))
        needs = Needs(True, True, False, False)
    grouped = Grouped(_new(experts, dtype=torch.int64), _new(slots, dtype=torch.int32))
    index, probs = _new(TOKENS, k, dtype=torch.int64), _new(TOKENS, experts)
    if alone:
        inputs, most = (x, index, _new(TOKENS, k), *weights), (6, 9 if variant == "gpt-oss" else 7)
        forward = kernels.experts_forward, *inputs, options
        backward = kernels.experts_backward, dy, *inputs, grouped, needs, options
    else:
        inputs = x, _new(experts, d, dtype=outer, offset=offset), *weights
        mask, most = _new(TOKENS, dtype=torch.bool) if other else None, (5, 7) if k == 1 else (8, 9)
        routed = Routed(probs, index.flatten(), *grouped)
        forward = kernels.moe_forward, *inputs, mask, not exact, options
        backward = kernels.moe_backward, dy, probs, *inputs, routed, not exact, needs, options

    one_pass, moved = 2 * TOKENS * d * (rows + h), _size(*inputs, dy)
    # The least keeps the activations: two passes for a chosen expert, and one for any other.
    passes = experts + k if exact else 2 * k
    return [
        Step("forward", partial(*forward), most[0], k * one_pass, moved),
        Step("backward", partial(*backward), most[1], passes * one_pass, moved + _size(*inputs)),
    ]


def likelihood_steps() -> list[Step]:
    n, head = 853_720, _new(853_720, 3).unbind(1)
    values, mask, draws = _new(n), _new(n, dtype=torch.bool), _new(10, n)
    return [
        Step("likelihood", partial(kernels.hurdle_nll, *[values] * 4, None, None, True), 1),
        Step(
            "head's likelihood", partial(kernels.hurdle_nll, *head, values, mask, values, True), 1
        ),
        Step("counts of uniforms", partial(kernels.hurdle_counts, *[values] * 3, draws, False), 1),
        Step("counts of normals", partial(kernels.hurdle_counts, *[values] * 3, draws, True), 1),
    ]


def rollout_steps(dtype: torch.dtype) -> list[Step]:
    """The forecaster's own width with teacher forcing, and a wide decoder without."""
    config, batch, steps = SwitchHurdleConfig(), 256, []
    for d, hidden, forcing in ((config.d_model, config.d_decoder, True), (256, 1024, False)):
        known, kv = (
            _new(batch, *shape, dtype=dtype)
            for shape in ((config.horizon, d), (config.input_size, 2 * d))
        )
        mask = _new(batch, config.input_size, dtype=torch.bool)
        series = _new(batch), _new(batch), _new(batch, config.horizon) if forcing else None
        weights = [_new(*shape) for shape in weight_shapes(d, hidden).values()]
        run = partial(kernels.rollout, known, kv, mask, *series, weights, config.num_heads, hidden)
        steps.append(Step(f"rollout d={d}", run, 1))
    return steps
