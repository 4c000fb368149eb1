"""The ops in torch's own, for runtimes that lack shmoe. Each takes its op's arguments.

Nothing here reads a value on the host, so one graph serves any number of tokens. Each expert
gathers its own slots, and so an expert that nobody chose multiplies no rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe.ops.expert_arguments import new_kept
from shmoe_kernels import Options, Routed
from shmoe_kernels._activation import from_text
from shmoe_kernels.interface import Biases, Scales, activation_of
from shmoe_kernels.torch import activations
from shmoe_kernels.torch.experts import _parameters
from shmoe_kernels.torch.hurdle import hurdle_nll as portable_nll
from shmoe_kernels.torch.moe import _scores_and_ranks, _slots
from shmoe_kernels.torch.rollout import rollout as portable_rollout


def is_wanted() -> bool:
    """Whether `torch.onnx.export` is tracing. Only a trace is worth importing `torch.onnx` for."""
    is_tracing = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return is_tracing and torch.onnx.is_in_onnx_export()


def _run_experts(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> Tensor:
    dtype, activation = options.dtype or w_in.dtype, activation_of(options.activation, w_in, w_out)
    count, slots, outputs = int(w_in.shape[0]), [], []
    for e in range(count):
        slots.append((index == e).nonzero())  # each one's token, and which of its k it is
        first, second = _parameters(w_in, w_out, options, e, dtype)
        tokens = x.index_select(0, slots[-1][:, 0]).to(dtype)
        outputs.append(F.linear(activations.apply(F.linear(tokens, *first), activation), *second))
    rows = x.new_zeros(x.shape[0], index.shape[1], x.shape[1], dtype=dtype)
    rows = rows.index_put(torch.cat(slots).unbind(1), torch.cat(outputs))
    weights = weights.masked_fill((index == -1) | (index == count), 0)
    weights = weights.masked_fill((index < -1) | (index > count), math.nan)
    return (rows * weights[..., None]).sum(1).to(dtype)


def _group(index: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The fields of `Grouped`."""
    flat = index.flatten()
    bucket = flat.masked_fill((flat < 0) | (flat > count), count)
    counts = (bucket[:, None] == torch.arange(count, device=index.device)).sum(0)
    position = torch.arange(flat.shape[0], device=index.device)
    return counts, (bucket * flat.shape[0] + position).sort().indices.int()


def _best_experts(ranks: Tensor, k: int) -> Tensor:
    """One `argmax` at a time, which unlike `topk` gives a tie to the lowest index everywhere."""
    every, chosen = torch.arange(ranks.shape[1], device=ranks.device), []
    for _ in range(k):
        chosen.append(ranks.argmax(1, keepdim=True))
        ranks = ranks.masked_fill(every == chosen[-1], -math.inf)
    return torch.cat(chosen, 1)


def experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
    s_in: Tensor | None = None,
    s_out: Tensor | None = None,
    may_round_tokens: bool = False,
) -> tuple[Tensor, ...]:
    options = Options(
        dtype=dtype,
        activation=from_text(activation),
        biases=Biases(b_in, b_out),
        scales=Scales(s_in, s_out),
    )
    y = _run_experts(x, index, weights, w_in, w_out, options)
    return y, *_group(index, w_in.shape[0]), new_kept(w_in, index.numel(), dtype, keep)


def mixture(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> tuple[Tensor, ...]:
    options = Options(top_k, renormalize, dtype, activation=from_text(activation))
    probs, ranks = _scores_and_ranks(x, router, sigmoid, bias)
    index = _best_experts(ranks, top_k)
    if mask is not None:
        probs, index = probs.masked_fill(~mask[:, None], 0), index.masked_fill(~mask[:, None], -1)
    routed = Routed(probs, index.flatten(), *_group(index, router.shape[0]))
    _, weights, _ = _slots(routed, scaled, options)
    y = _run_experts(x, index, weights, w_in, w_out, options)
    return y, *routed, new_kept(w_in, index.numel(), dtype, keep)


def _top_1(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    backend: str,
) -> tuple[Tensor, ...]:
    return mixture(x, router, w_in, w_out, mask, scaled, 1, False, w_out.dtype, False, backend)[:5]


def attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    q, k, v = (t.unflatten(-1, (heads, -1)).transpose(1, 2) for t in (q, *kv.chunk(2, -1)))
    has_key = mask.any(-1, keepdim=True)
    out = F.scaled_dot_product_attention(q, k, v, (mask | ~has_key)[:, None, None])
    return out.transpose(1, 2).flatten(2) * has_key[..., None]


def _without_backend(function: Callable[..., Any], arguments: int) -> Callable[..., Any]:
    return lambda *given, **_: function(*given[:arguments])


rollout = _without_backend(portable_rollout, 9)


def decompositions() -> dict[Any, Callable[..., Any]]:
    """A table for `ExportedProgram.run_decompositions`, after which a program runs without shmoe.

    It serves inference: the exact gate's gradient is not among its results.
    """
    ops = torch.ops.shmoe
    return {
        ops.mixture.default: mixture,
        ops.moe.default: _top_1,
        ops.experts.default: experts,
        ops.attention.default: attention,
        ops.rollout.default: rollout,
        ops.hurdle_nll.default: _without_backend(portable_nll, 7),
    }
