"""The calls that the audit makes, on meta tensors, and the least that each could cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from benchmarks.cases import MIXTRAL, QWEN3, Shape
from benchmarks.gpu.models import token_counts
from shmoe import Activation, SwitchHurdleConfig
from shmoe.ops.mixture import kept_for_training
from shmoe.ops.quantize import FormatName, format_for, in_format
from shmoe_kernels import triton as kernels
from shmoe_kernels.call import Backward, Call, Choices, Gate, Keep, Needs, Router
from shmoe_kernels.formats import FLOAT, Adapter, Matrices
from shmoe_kernels.interface import result_kinds, weight_shapes
from shmoe_kernels.likelihood import Inputs, Loss, Zeros

TOKENS, EXPERTS = 14336, 4
VARIANTS = {
    "default": "Top-1 SwiGLU with the exact gate",
    "other": "GELU experts, the switch gate, a mask, and float32 x as under autocast",
    "top-k": "2 experts a token with the exact gate",
    "top-k-switch": "8 of 128 experts with the switch gate, renormalised",
    "sigmoid": "the same with sigmoid scores and a routing bias",
    "groups": "that, with a choice within 4 of 8 groups",
    "given": "that, with given experts",
    "experts": "grouped_experts with 8 of 128",
    "gpt-oss": "the same with clamps, biases, and transposed and interleaved weights",
    "gemma": "the same with gated tanh-GELU",
    "int8": "grouped_experts with 8 of 128, on int8 weights, and a dense layer of them",
    "mxfp4": "the same in MXFP4, with gpt-oss's clamps, biases and interleaved rows",
    "int4": "the same in int4, with plain SwiGLU",
    "fp8": "the same in FP8 blocks",
    "lora": "grouped_experts with 8 of 128 that are frozen, and LoRAs of rank 8",
    "lora-mxfp4": "the same over the variant mxfp4, with rank 16",
    "lora-exact": "the default, frozen, with LoRAs of rank 64",
    "unaligned": "the default, with weights that are views into a flat buffer",
    "generation": "8 of 256 experts on 1 and 16 tokens, forward",
    "Qwen3": "its experts on 8,192 tokens, and on each smaller class of tokens",
    "Mixtral": "the same for Mixtral's",
}
CHECKPOINTS = {"Qwen3": QWEN3, "Mixtral": MIXTRAL}

GATES = {  # the other variants run `grouped_experts`
    "default": Gate(),
    "other": Gate("switch"),
    "top-k": Gate(top_k=2),
    "top-k-switch": Gate("switch", 8, renormalize=True),
    "sigmoid": Gate("switch", 8, "sigmoid", renormalize=True),
    "groups": Gate("switch", 8, "sigmoid", renormalize=True, num_groups=8, top_groups=4),
    "given": Gate("switch", 8, "sigmoid", renormalize=True),
    "unaligned": Gate(),
    "lora-exact": Gate(),
}
RANKS = {"lora": 8, "lora-mxfp4": 16, "lora-exact": 64}
FORMULAS = {  # those that are not SwiGLU
    "other": Activation("gelu", gated=False),
    "gpt-oss": Activation(alpha=1.702, offset=1, limit=7, interleaved=True),
    "gemma": Activation("gelu_tanh"),
}
FORMULAS["mxfp4"] = FORMULAS["lora-mxfp4"] = FORMULAS["gpt-oss"]
QUANTIZED = {name: format_for(name, {"fp8": 128}.get(name), None) for name in get_args(FormatName)}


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


def _forward(call: Call, keep: Keep) -> Callable[[], Any]:
    return partial(kernels.prepare_forward(call, keep), call.flatten()[0])


def _backward(call: Call, needs: Needs) -> Callable[[], Any]:
    kinds = result_kinds(call, kept_for_training(call))
    y, probs, *saved = (kind and _new(*kind[0], dtype=kind[1]) for kind in kinds)
    back = Backward(y, probs, probs, *saved)
    return partial(kernels.prepare_backward(call, needs), (*call.flatten()[0], *back))


def _switch_steps(dtype: torch.dtype, shape: Shape) -> list[Step]:
    """Inference, and the two passes of training."""
    n, d, h, experts, k = shape
    router = Router(_new(experts, d, dtype=dtype), Gate("switch", k, renormalize=True))
    matrices = (Matrices(_new(experts, *s, dtype=dtype), FLOAT) for s in ((2 * h, d), (d, h)))
    call = Call(_new(n, d, dtype=dtype), router, *matrices, Activation(), dtype)
    most, flops = 4 if n == 1 else 8, 2 * n * d * (3 * h * k + experts)
    return [
        Step(f"N={n} inference", _forward(call, "nothing"), most, flops),
        Step(f"N={n} forward", _forward(call, kept_for_training(call)), most, flops),
        Step(f"N={n} backward", _backward(call, Needs(True, True, True, True)), 9, 2 * flops),
    ]


def _matrices(variant: str, dtype: torch.dtype, *shape: int) -> Matrices:
    experts, outputs, inputs = shape
    if variant == "gpt-oss":
        bias = _new(experts, outputs, dtype=dtype)
        return Matrices(
            _new(experts, inputs, outputs, dtype=dtype), FLOAT, bias=bias, transposed=True
        )
    if variant in QUANTIZED:
        one = in_format(_new(1, outputs, inputs, dtype=dtype), QUANTIZED[variant])
        data, scales = (t.new_empty(experts, *t.shape[1:]) for t in (one.codes, one.scales))
        bias = _new(experts, outputs, dtype=dtype) if variant == "mxfp4" else None
        return Matrices(data, one.format, scales, bias)
    if rank := RANKS.get(variant):
        adapter = Adapter(_new(experts, rank, inputs), _new(experts, rank, outputs), 2.0)
        return replace(_matrices(variant.partition("-")[2], dtype, *shape), adapter=adapter)
    return Matrices(_new(*shape, dtype=dtype, offset=int(variant == "unaligned")), FLOAT)


def _variant_call(dtype: torch.dtype, d: int, h: int, variant: str) -> Call:
    gate, outer = GATES.get(variant), torch.float32 if variant == "other" else dtype
    activation = FORMULAS.get(variant, Activation())
    experts = 128 if gate is None or gate.top_k == 8 else EXPERTS
    routing: Router | Choices = Choices(_new(TOKENS, 8), _new(TOKENS, 8, dtype=torch.int64))
    if gate:
        weight = _new(experts, d, dtype=outer, offset=int(variant == "unaligned"))
        bias = _new(experts) if gate.score == "sigmoid" else None
        mask = _new(TOKENS, dtype=torch.bool) if variant == "other" else None
        given = _new(TOKENS, 8, dtype=torch.int64) if variant == "given" else None
        routing = Router(weight, gate, bias, mask, given)
    w_in = _matrices(variant, dtype, experts, activation.rows(h), d)
    w_out = _matrices(variant, dtype, experts, d, h)
    return Call(_new(TOKENS, d, dtype=outer), routing, w_in, w_out, activation, dtype)


def _quantized_steps(call: Call) -> list[Step]:
    """Generation, and one matrix as a dense layer on one token and on many."""
    steps, w_in = [], call.w_in
    for n in (1, 16):
        slots = Choices(*(t[:n] for t in call.routing))
        steps.append(
            Step(
                f"N={n} inference",
                _forward(replace(call, x=call.x[:n], routing=slots), "nothing"),
                4 + 2 * call.is_adapted,
            )
        )
    matrix = Matrices(w_in.data[:1], w_in.format, w_in.scales[:1])
    for x in (call.x[:1], call.x):
        kernel = kernels.prepare_projection(x, matrix, call.dtype)
        steps.append(
            Step(f"N={len(x)} dense", partial(kernel, (x, matrix.data, matrix.scales, None)), 1)
        )
    return steps


def layer_steps(dtype: torch.dtype, d: int, h: int, variant: str) -> list[Step]:
    if variant == "generation":
        return [_switch_steps(dtype, Shape(tokens, d, h, 256, 8))[0] for tokens in (1, 16)]
    if shape := CHECKPOINTS.get(variant):
        most, one, *between = token_counts(shape)
        large = [step._replace(is_large=True) for step in _switch_steps(dtype, shape)]
        few = [step for n in between for step in _switch_steps(dtype, shape._replace(n=n))[1:]]
        return [*large, *few, *_switch_steps(dtype, shape._replace(n=one))[:2]]
    call = _variant_call(dtype, d, h, variant)
    (experts, rows, _), k, gate = call.w_in.shape, call.top_k, call.gate
    learns, has_biases = not call.w_in.format.is_quantized, call.w_in.bias is not None
    needs = Needs(True, True, learns, learns, has_biases, has_biases)
    most = (6, 7 + 2 * has_biases) if gate is None else (5, 7) if k == 1 else (8, 9)
    if call.is_adapted:
        needs = Needs(True, True, False, False, False, False, True, True, True, True)
        most = most[0] + 2, most[1] + 10
    inputs = _size(call.x, call.routing[0], call.w_in.data, call.w_out.data)
    one_pass, moved = 2 * TOKENS * d * (rows + h), inputs + TOKENS * d * dtype.itemsize
    # The least keeps the activations: two passes for a chosen expert, and one for any other.
    passes = experts + k if gate and gate.is_exact else 2 * k
    steps = [
        Step("forward", _forward(call, kept_for_training(call)), most[0], k * one_pass, moved),
        Step("backward", _backward(call, needs), most[1], passes * one_pass, moved + inputs),
    ]
    return steps if learns else steps + _quantized_steps(call)


def _likelihood_step(name: str, zeros: Zeros, inputs: Inputs) -> Step:
    loss = Loss(zeros, True, (True, True, inputs.logits is not None, False))
    return Step(name, partial(kernels.prepare_nll(inputs, loss), inputs), 1)


def likelihood_steps() -> list[Step]:
    n, head = 853_720, _new(853_720, 3).unbind(1)
    values, mask, draws = _new(n), _new(n, dtype=torch.bool), _new(10, n)
    cells, genes, of_draws = _new(128, 20_000), _new(20_000), (values, values, values, draws)
    return [
        _likelihood_step("likelihood", "hurdle", Inputs(values, values, values, None, values)),
        _likelihood_step("head's likelihood", "hurdle", Inputs(*head, values, values, mask)),
        _likelihood_step("plain zeros", "plain", Inputs(cells, genes, None, None, cells)),
        _likelihood_step("inflated zeros", "inflated", Inputs(cells, genes, cells, None, cells)),
        Step("counts of uniforms", partial(kernels.prepare_counts(normal=False), of_draws), 1),
        Step("counts of normals", partial(kernels.prepare_counts(normal=True), of_draws), 1),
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
        kernel = kernels.prepare_rollout(config.num_heads, hidden)
        run = partial(kernel, (known, kv, mask, *series, *weights))
        steps.append(Step(f"rollout d={d}", run, 1))
    return steps
