"""Other ways to compute the layer, each written to be as fast as its approach allows.

All take (x, router, w_in, w_out) in SwitchMoE's layout.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

Layer = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def swiglu(pre: Tensor) -> Tensor:
    gate, up = pre.chunk(2, -1)
    return F.silu(gate) * up


def dense(x: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    return swiglu(x @ w_in.T) @ w_out.T


def _mix(x: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    """All experts in two large matmuls, which beats a loop over them."""
    hidden = swiglu((x @ w_in.flatten(0, 1).T).unflatten(1, w_in.shape[:2]))
    return (hidden * weights[..., None]).flatten(1) @ w_out.mT.flatten(0, 1)


def soft_gate(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    return _mix(x, (x @ router.T).softmax(-1), w_in, w_out)


def autograd_gate(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    p = (x @ router.T).softmax(-1)
    return _mix(x, F.one_hot(p.argmax(-1), len(router)) + (p - p.detach()), w_in, w_out)


def _route(x: Tensor, router: Tensor) -> tuple[Tensor, Tensor | None]:
    """Each token's expert. In training also a factor of 1 that carries the cheaper gradient."""
    logits = x @ router.T
    if not torch.is_grad_enabled():
        return logits.argmax(-1), None
    top, expert = logits.softmax(-1).max(-1)
    return expert, (1 + top - top.detach())[:, None]


def _sorted(x: Tensor, router: Tensor, experts: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    expert, factor = _route(x, router)
    order = expert.argsort()
    grouped = experts(x.index_select(0, order), expert.bincount(minlength=len(router)))
    y = torch.empty_like(x).index_copy_(0, order, grouped)
    return y if factor is None else y * factor


def loop(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    def experts(tokens: Tensor, counts: Tensor) -> Tensor:
        groups = zip(tokens.split(counts.tolist()), w_in.unbind(), w_out.unbind(), strict=True)
        return torch.cat([dense(*group) for group in groups if len(group[0])])

    return _sorted(x, router, experts)


def grouped_mm(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
    def experts(tokens: Tensor, counts: Tensor) -> Tensor:
        ends = counts.cumsum(0, dtype=torch.int32)
        return F.grouped_mm(swiglu(F.grouped_mm(tokens, w_in.mT, offs=ends)), w_out.mT, offs=ends)

    return _sorted(x, router, experts)


def onednn_loop(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, tile: int) -> Tensor:
    """Inference only. Weights are packed once an expert; SiLU and the product are fused in."""
    expert, y = _route(x, router)[0], torch.empty_like(x)
    linear, pack = torch.ops.mkldnn._linear_pointwise, torch.ops.mkldnn._reorder_linear_weight
    groups = expert.argsort().split(expert.bincount(minlength=len(router)).tolist())
    for e, group in enumerate(groups):
        gate, up, down = (*w_in[e].chunk(2), w_out[e])
        if len(group) > tile:
            gate, up, down = (pack(weight, tile) for weight in (gate, up, down))
        for rows in group.split(tile) if len(group) else ():
            tokens = x.index_select(0, rows)
            hidden = linear.binary(
                tokens, linear(tokens, gate, None, "swish", [], ""), up, None, "mul"
            )
            y.index_copy_(0, rows, linear(hidden, down, None, "none", [], ""))
    return y


def _top_k_style(experts: Callable[..., Tensor]) -> Layer:
    def layer(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
        expert, factor = _route(x, router)
        weights = x.new_ones(len(x), 1) if factor is None else factor
        return experts(x, w_in, w_out, expert[:, None], weights)

    return layer


def installed_libraries(d: int, h: int, experts: int, device: torch.device) -> dict[str, Layer]:
    found = {}
    if importlib.util.find_spec("transformers"):
        from transformers.models.mixtral.modeling_mixtral import MixtralConfig, MixtralExperts

        with torch.device("meta"):
            module = MixtralExperts(
                MixtralConfig(hidden_size=d, intermediate_size=h, num_local_experts=experts)
            )

        def run(x: Tensor, w_in: Tensor, w_out: Tensor, *routing: Tensor) -> Tensor:
            module.gate_up_proj, module.down_proj = w_in, w_out
            return module(x, *routing)

        found["transformers' experts"] = _top_k_style(run)
    if device.type == "cuda" and importlib.util.find_spec("liger_kernel"):
        from liger_kernel.ops.fused_moe import LigerFusedMoEFunction

        found["Liger"] = _top_k_style(
            lambda x, w_in, w_out, expert, weights: LigerFusedMoEFunction.apply(
                x, w_in, w_out, expert.int(), weights
            )
        )
    return found
