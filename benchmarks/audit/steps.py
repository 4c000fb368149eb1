"""The launches that the library plans for one step, and what they cost on paper."""

from __future__ import annotations

from typing import NamedTuple

import torch
from triton import cdiv

from shmoe.ops.expert_arguments import KEEP_FROM
from shmoe_kernels import Needs, Options
from shmoe_kernels.triton import grouped
from shmoe_kernels.triton.hurdle import plan_hurdle
from shmoe_kernels.triton.launch import Launch, Target
from shmoe_kernels.triton.moe import plan_backward, plan_forward

TOKENS, EXPERTS = 14336, 4
VARIANTS = {
    "default": "Top-1 SwiGLU with the exact gate",
    "other": "GELU experts, the switch gate, a mask, and float32 x as under autocast",
    "top-k": "2 experts a token with the exact gate",
    "top-k-switch": "8 of 128 experts with the switch gate, renormalised",
    "experts": "grouped_experts with 8 of 128",
}


class Step(NamedTuple):
    name: str
    launches: list[Launch]
    most_launches: int
    least_flops: int
    least_bytes: int

    def flops(self) -> int:
        return sum(map(_matmul_flops, self.launches))

    def bytes_moved(self) -> int:
        """Each launch reads or writes each of its tensors once: re-reads are taken to hit cache."""
        return sum(_size(*launch.arguments.values()) for launch in self.launches)


def _size(*values: object) -> int:
    return sum(value.nbytes for value in values if isinstance(value, torch.Tensor))


def _matmul_flops(launch: Launch) -> int:
    """With whole tiles, and as if every tile of the grid's bound were full."""
    a = launch.arguments

    def whole(size: str, tile: str) -> int:
        return cdiv(a[size], a[tile]) * a[tile]

    inputs = 1 if a.get("GELU") else 2
    match launch.kernel.__name__:
        case "route":
            each = a["BM"] * whole("D", "BK") * whole("E", "BE")
        case "fused_experts":
            each = a["BM"] * a["BK"] * whole("H", "BN") * (inputs + 1)
        case "project_up":
            each = a["BM"] * a["BN"] * whole("D", "BK") * inputs
        case "project_down":
            each = a["BM"] * a["BN"] * whole("H", "BK")
        case "expert_scores":
            span = cdiv(a["H"], a["SPLITS"] * a["BN"]) * a["BN"]
            each = a["BM"] * span * whole("D", "BK") * (inputs + 1)
        case "weight_gradient":
            terms = a["n"] // (a["K"] if a["order"] is None else 1)
            each = a["BM"] * a["BN"] * cdiv(terms, a["GROUPS"] * a["SPLITS"] * a["BK"]) * a["BK"]
        case _:
            each = 0
    return 2 * launch.programs * each


def layer_steps(target: Target, dtype: torch.dtype, d: int, h: int, variant: str) -> list[Step]:
    other, exact = variant == "other", variant in ("default", "top-k")
    k, experts = {"top-k": (2, EXPERTS), "top-k-switch": (8, 128), "experts": (8, 128)}.get(
        variant, (1, EXPERTS)
    )
    outer, rows = (torch.float32, h) if other else (dtype, 2 * h)
    with torch.device("meta"):
        x, router = torch.empty(TOKENS, d, dtype=outer), torch.empty(experts, d, dtype=outer)
        w_in, w_out = (torch.empty(experts, *s, dtype=dtype) for s in ((rows, d), (d, h)))
        mask = torch.empty(TOKENS, dtype=torch.bool) if other else None
        slots = torch.empty(TOKENS, k, dtype=torch.int64), torch.empty(TOKENS, k)
        kept = torch.empty(TOKENS * k, rows, dtype=dtype) if d >= KEEP_FROM and not exact else None
    needs, options = (
        Needs(True, True, True, True),
        Options(k, variant == "top-k-switch", dtype, kept),
    )
    if variant == "experts":
        inputs, most = (x, *slots, w_in, w_out), (6, 7)
        forward, y, groups = grouped.plan_forward(target, *inputs, options)
        backward, grads = grouped.plan_backward(target, y, *inputs, groups, needs, options)
        moved = _size(*inputs, y)
    else:
        inputs, most = (x, router, w_in, w_out), (5, 7) if k == 1 else (7, 9)
        forward, y, routed = plan_forward(target, *inputs, mask, not exact, options)
        backward, grads = plan_backward(
            target, y, routed.probs, *inputs, routed, not exact, needs, options
        )
        moved = _size(*inputs, y, routed.probs)

    one_pass = 2 * TOKENS * d * (rows + h)
    # The least keeps the activations: two passes for a chosen expert, and one for any other.
    passes = experts + k if exact else 2 * k
    return [
        Step("forward", forward, most[0], k * one_pass, moved),
        Step("backward", backward, most[1], passes * one_pass, moved + _size(*grads)),
    ]


def likelihood_steps() -> list[Step]:
    values = torch.empty(853_720, device="meta")
    forms = {"likelihood": (None, None), "raw likelihood": (values.bool(), values)}
    steps = []
    for name, extras in forms.items():
        launches, *outputs = plan_hurdle((values,) * 4 + extras, values, with_grads=True)
        steps.append(Step(name, launches, 1, 0, _size(*(values,) * 4, *extras, *outputs)))
    return steps
