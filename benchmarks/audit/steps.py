"""The launches that the library plans for one step, and what they cost on paper."""

from __future__ import annotations

from typing import NamedTuple

import torch
from triton import cdiv

from shmoe_kernels import Needs
from shmoe_kernels.triton.hurdle import plan_hurdle
from shmoe_kernels.triton.launch import Launch, Target
from shmoe_kernels.triton.moe import plan_backward, plan_forward

TOKENS, EXPERTS = 14336, 4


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
            each = a["BM"] * a["BN"] * cdiv(a["n"], a["GROUPS"] * a["SPLITS"] * a["BK"]) * a["BK"]
        case _:
            each = 0
    return 2 * launch.programs * each


def layer_steps(target: Target, dtype: torch.dtype, d: int, h: int, variant: str) -> list[Step]:
    """ "other" takes the other side of each branch: GELU, switch gate, mask, autocast."""
    other = variant == "other"
    outer, rows = (torch.float32, h) if other else (dtype, 2 * h)
    with torch.device("meta"):
        x, router = torch.empty(TOKENS, d, dtype=outer), torch.empty(EXPERTS, d, dtype=outer)
        w_in, w_out = (torch.empty(EXPERTS, *s, dtype=dtype) for s in ((rows, d), (d, h)))
        mask = torch.empty(TOKENS, dtype=torch.bool) if other else None
    inputs = x, router, w_in, w_out
    forward, y, routed = plan_forward(target, *inputs, mask, other)
    needs = Needs(True, True, True, True)
    backward, grads = plan_backward(target, y, routed.probs, *inputs, routed, other, needs)

    one_pass = 2 * TOKENS * d * (rows + h)
    # The least keeps the activations: the other experts once, and two passes for the chosen one.
    passes = 2 if other else EXPERTS + 1
    return [
        Step("forward", forward, 5, one_pass, _size(*inputs, y, routed.probs)),
        Step("backward", backward, 7, passes * one_pass, _size(*inputs, y, routed.probs, *grads)),
    ]


def likelihood_steps() -> list[Step]:
    values = torch.empty(853_720, device="meta")
    forms = {"likelihood": (None, None), "raw likelihood": (values.bool(), values)}
    steps = []
    for name, extras in forms.items():
        launches, *outputs = plan_hurdle((values,) * 4 + extras, values, with_grads=True)
        steps.append(Step(name, launches, 1, 0, _size(*(values,) * 4, *extras, *outputs)))
    return steps
