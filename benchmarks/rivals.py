"""Other ways to compute the layer, each written to be as fast as its approach allows.

All take (x, router, w_in, w_out) in SwitchMoE's layout.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Layer = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def swiglu(pre: Tensor) -> Tensor:
    gate, up = pre.chunk(2, -1)
    return F.silu(gate) * up


def has_onednn(like: Tensor) -> bool:
    if not like.is_cpu or not torch.backends.mkldnn.is_available():
        return False
    return like.dtype == torch.float32 or torch.ops.mkldnn._is_mkldnn_bf16_supported()


class _OneDnnLinear(torch.autograd.Function):
    @staticmethod
    def product(x: Tensor, weight: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], "")

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _OneDnnLinear.product(x, weight)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor]:
        x, weight = ctx.saved_tensors
        if x.dtype != torch.float32:  # torch sends these to oneDNN itself, with no copy
            return dy @ weight, dy.T @ x
        # `product` would first transpose dy, which costs more than these two copies.
        weights_gradient = torch.ops.aten.mkldnn_linear_backward_weights
        dweight, _ = weights_gradient(dy.to_mkldnn(), x.to_mkldnn(), weight, False)
        return _OneDnnLinear.product(dy, weight.T), dweight


# `F.linear` on oneDNN. torch's own float32 matmul reaches a third of the peak on some AMD cores.
onednn_linear = _OneDnnLinear.apply


def linears(like: Tensor) -> dict[str, Callable]:
    """The matmuls that such tensors have, by name."""
    return {"torch": F.linear} | ({"oneDNN": onednn_linear} if has_onednn(like) else {})


@functools.cache
def compiled(function: Callable) -> Callable:
    """For each shape apart."""
    return torch.compile(function, dynamic=False)


@functools.cache
def compiled_once(function: Callable) -> Callable:
    """For all shapes."""
    return torch.compile(function, dynamic=True)


def dense(
    x: Tensor, w_in: Tensor, w_out: Tensor, linear: Callable = F.linear, units: Callable = swiglu
) -> Tensor:
    return linear(units(linear(x, w_in)), w_out)


def _mix(x: Tensor, gates: Tensor, w_in: Tensor, w_out: Tensor, linear: Callable) -> Tensor:
    """All experts in two large matmuls. It copies w_out, unless that lies as `side_by_side`'s."""
    hidden = swiglu(linear(x, w_in.flatten(0, 1)).unflatten(1, w_in.shape[:2]))
    return linear((hidden * gates[..., None]).flatten(1), w_out.transpose(0, 1).flatten(1))


def side_by_side(w_out: Tensor) -> Tensor:
    """The same values, lying as one matrix [d, E h]."""
    return w_out.transpose(0, 1).contiguous().transpose(0, 1)


def _mix_in_turn(x: Tensor, gates: Tensor, w_in: Tensor, w_out: Tensor, expert: Callable) -> Tensor:
    """An expert at a time, whose activations stay nearer the cache."""
    experts = zip(gates.split(1, 1), w_in, w_out, strict=True)
    terms = [gate * expert(x, *weights) for gate, *weights in experts]
    return sum(terms[1:], terms[0])


def soft_gate(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, linear: Callable = F.linear
) -> Tensor:
    return _mix(x, (x @ router.T).softmax(-1), w_in, w_out, linear)


def soft_gate_loop(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, expert: Callable = dense
) -> Tensor:
    return _mix_in_turn(x, (x @ router.T).softmax(-1), w_in, w_out, expert)


def _straight_through(x: Tensor, router: Tensor) -> Tensor:
    p = (x @ router.T).softmax(-1)
    return F.one_hot(p.argmax(-1), len(router)) + (p - p.detach())


def autograd_gate(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    return _mix(x, _straight_through(x, router), w_in, w_out, F.linear)


def autograd_gate_loop(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, expert: Callable = dense
) -> Tensor:
    return _mix_in_turn(x, _straight_through(x, router), w_in, w_out, expert)


@dataclasses.dataclass
class Gate:
    """A sparse router. Unless it is `scaled`, its lone expert has weight 1, for inference.

    With `exact` logits it chooses as ours does. A GPU is far quicker in a half type, as
    transformers' routers have it, though the rounding then reroutes some tokens.
    """

    k: int
    scaled: bool
    exact: bool = True

    def __call__(self, x: Tensor, router: Tensor) -> tuple[Tensor, Tensor | None]:
        logits = F.linear(x.float(), router.float()) if self.exact else F.linear(x, router).float()
        if not self.scaled:
            return logits.argmax(-1, keepdim=True), None
        if self.k == 1:
            top, index = logits.softmax(-1).max(-1, keepdim=True)
            return index, top
        top, index = logits.topk(self.k)
        return index, top.softmax(-1)  # which renormalises


class _Gather(torch.autograd.Function):
    """matrix[rows]. `inverse` lists where the first row went, then the second, and so on."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rows: Tensor, inverse: Tensor) -> Tensor:
        ctx.save_for_backward(inverse)
        ctx.copies = len(rows) // len(matrix)
        return matrix.index_select(0, rows)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, None, None]:
        dy = dy.index_select(0, *ctx.saved_tensors)
        return dy.unflatten(0, (-1, ctx.copies)).sum(1) if ctx.copies > 1 else dy, None, None


def _sorted(
    gate: Gate, x: Tensor, router: Tensor, experts: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """`experts` takes the tokens by expert, and where each expert's end."""
    index, weights = gate(x, router)
    chosen, order = index.flatten().sort()
    every = torch.arange(len(router), device=x.device)
    ends = torch.searchsorted(chosen, every, right=True, out_int32=True)
    tokens = order if gate.k == 1 else order // gate.k
    if gate.k > 1 and not x.is_cpu:  # gathers, since a GPU would add by atomics in both passes
        places = torch.empty_like(order).scatter_(
            0, order, torch.arange(len(order), device=x.device)
        )
        rows = experts(_Gather.apply(x, tokens, places), ends)
        rows = _Gather.apply(rows, places, order).unflatten(0, index.shape)
        return (rows * weights.to(rows.dtype)[..., None]).sum(1)
    rows = experts(x.index_select(0, tokens), ends)
    if weights is not None:
        rows = rows * weights.view(-1, 1)[order].to(rows.dtype)
    if gate.k == 1:
        return rows.new_empty(x.shape).index_copy_(0, tokens, rows)
    return rows.new_zeros(x.shape).index_add_(0, tokens, rows)


def _each(weights: Tensor) -> Tensor | tuple[Tensor, ...]:
    """Indexing is quicker, but its backward pass would fill a whole gradient for each expert."""
    return weights.unbind() if torch.is_grad_enabled() else weights


def loop(
    gate: Gate, x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, expert: Callable = dense
) -> Tensor:
    ups, downs = _each(w_in), _each(w_out)
    if len(x) == 1:  # nothing to sort
        index, weights = gate(x, router)
        rows = [expert(x, ups[e], downs[e]) for e in index[0].tolist()]
        return rows[0] if weights is None else weights.to(rows[0].dtype) @ torch.cat(rows)

    def experts(tokens: Tensor, ends: Tensor) -> Tensor:
        groups = enumerate(tokens.split([b - a for a, b in pairwise([0, *ends.tolist()])]))
        return torch.cat([expert(group, ups[e], downs[e]) for e, group in groups if len(group)])

    return _sorted(gate, x, router, experts)


def widened_loop(gate: Gate, x: Tensor, *weights: Tensor, linear: Callable = F.linear) -> Tensor:
    """Each chosen expert in float32: the faster way on a processor with no half-type matmul."""

    def expert(tokens: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
        return dense(tokens, w_in.float(), w_out.float(), linear)

    return loop(gate, x.float(), *weights, expert).to(x.dtype)


def grouped_mm(gate: Gate, x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    """It never waits for a GPU."""

    def experts(tokens: Tensor, ends: Tensor) -> Tensor:
        return F.grouped_mm(swiglu(F.grouped_mm(tokens, w_in.mT, offs=ends)), w_out.mT, offs=ends)

    return _sorted(gate, x, router, experts)


def _onednn_block(w_in: Tensor, w_out: Tensor, tokens: int, tile: int) -> Callable:
    """Inference only. Weights are packed if they serve several tiles; SiLU and the product are
    fused in."""
    linear, pack = torch.ops.mkldnn._linear_pointwise, torch.ops.mkldnn._reorder_linear_weight
    w_gate, up, down = (*w_in.chunk(2), w_out)
    if tokens > tile:
        w_gate, up, down = (pack(weight, tile) for weight in (w_gate, up, down))

    def block(x: Tensor) -> Tensor:
        silu = linear(x, w_gate, None, "swish", [], "")
        return linear(linear.binary(x, silu, up, None, "mul"), down, None, "none", [], "")

    return block


def onednn_dense(x: Tensor, w_in: Tensor, w_out: Tensor, tile: int) -> Tensor:
    block = _onednn_block(w_in, w_out, len(x), tile)
    return block(x) if len(x) <= tile else torch.cat([block(rows) for rows in x.split(tile)])


def onednn_soft_gate(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, tile: int) -> Tensor:
    gates, y = (x @ router.T).softmax(-1), torch.zeros_like(x)
    for gate, up, down in zip(gates.split(1, 1), w_in, w_out, strict=True):
        block = _onednn_block(up, down, len(x), tile)
        for rows, weights, sums in zip(x.split(tile), gate.split(tile), y.split(tile), strict=True):
            sums.addcmul_(block(rows), weights)
    return y


def onednn_loop(
    gate: Gate, x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, tile: int
) -> Tensor:
    (index, weights), k = gate(x, router), gate.k
    y = torch.empty_like(x) if k == 1 else torch.zeros_like(x)
    groups = index.flatten().argsort().split(index.flatten().bincount().tolist())
    for e, group in enumerate(groups):
        if not len(group):
            continue
        block = _onednn_block(w_in[e], w_out[e], len(group), tile)
        for slots in group.split(tile):
            rows = slots if k == 1 else slots // k
            out = block(x.index_select(0, rows))
            if weights is not None:
                out.mul_(weights.view(-1, 1)[slots])
            y.index_copy_(0, rows, out) if k == 1 else y.index_add_(0, rows, out)
    return y
