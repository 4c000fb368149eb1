"""The ops in torch's own, for runtimes that lack shmoe.

Nothing here reads a value on the host, so one graph serves any number of tokens. Each expert
gathers its own slots, and so an expert that nobody chose multiplies no rows.
"""

from __future__ import annotations

import math
import traceback
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.call import Call, Choices, Results, Router
from shmoe_kernels.torch import activations
from shmoe_kernels.torch.experts import projections
from shmoe_kernels.torch.moe import route, weigh
from shmoe_kernels.torch.rollout import rollout as portable_rollout

_ONNX_SAYS_SO = torch.__version__ >= "2.9"  # `is_in_onnx_export` once knew only the older exporter


def is_wanted() -> bool:
    """Whether `torch.onnx.export` is tracing. Only a trace is worth importing `torch.onnx` for."""
    if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        return False
    if _ONNX_SAYS_SO or torch.compiler.is_dynamo_compiling():
        return torch.onnx.is_in_onnx_export()
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("torch.onnx.") for name in callers)


def _run_experts(call: Call, choices: Choices) -> Tensor:
    (weights, index), dtype, x = choices, call.dtype, call.x.reshape(-1, call.x.shape[-1])
    count, slots, outputs = int(call.w_in.shape[0]), [], []
    for e in range(count):
        slots.append((index == e).nonzero())  # each one's token, and which of its k it is
        up, down = projections(call, e)
        tokens = x.index_select(0, slots[-1][:, 0]).to(dtype)
        hidden = activations.apply(up.forward(tokens), call.activation)
        outputs.append(down.forward(hidden))
    rows = x.new_zeros(x.shape[0], index.shape[1], x.shape[1], dtype=dtype)
    rows = rows.index_put(torch.cat(slots).unbind(1), torch.cat(outputs))
    weights = weights.masked_fill((index == -1) | (index == count), 0)
    weights = weights.masked_fill((index < -1) | (index > count), math.nan)
    return (rows * weights[..., None]).sum(1).to(dtype).view(call.x.shape)


def _group(index: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The counts and the order."""
    flat = index.flatten()
    bucket = flat.masked_fill((flat < 0) | (flat > count), count)
    counts = (bucket[:, None] == torch.arange(count, device=index.device)).sum(0)
    position = torch.arange(flat.shape[0], device=index.device)
    return counts, (bucket * flat.shape[0] + position).sort().indices.int()


def _best_of(ranks: Tensor, k: int) -> Tensor:
    """One `argmax` at a time, which unlike `topk` gives a tie to the lowest index everywhere."""
    every, chosen = torch.arange(ranks.shape[1], device=ranks.device), []
    for _ in range(k):
        chosen.append(ranks.argmax(1, keepdim=True))
        ranks = ranks.masked_fill(every == chosen[-1], -math.inf)
    return torch.cat(chosen, 1)


def forward(call: Call) -> Results:
    """It keeps the slots."""
    routing, probs, expert = call.routing, None, None
    if isinstance(routing, Router):
        probs, index = route(call.x, routing, _best_of)
        expert = index.flatten()
        routing, _ = weigh(probs, expert, routing.gate)
    counts, order = _group(routing.experts, call.w_in.shape[0])
    return Results(_run_experts(call, routing), probs, counts, expert, order, None)


def attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    q, k, v = (t.unflatten(-1, (heads, -1)).transpose(1, 2) for t in (q, *kv.chunk(2, -1)))
    has_key = mask.any(-1, keepdim=True)
    out = F.scaled_dot_product_attention(q, k, v, (mask | ~has_key)[:, None, None])
    return out.transpose(1, 2).flatten(2) * has_key[..., None]


def rollout(*arguments: Any, **_: Any) -> tuple[Tensor, Tensor]:
    """Takes its op's arguments."""
    *inputs, weights, heads = arguments[:8]
    return portable_rollout([*inputs, *weights], heads)
