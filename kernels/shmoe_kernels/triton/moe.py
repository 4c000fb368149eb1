"""The layer's launchers: at most five launches forward and seven backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from shmoe_kernels.interface import Gradients, Needs, Routed, is_gelu
from shmoe_kernels.triton import experts, gradients, routing, tiles
from shmoe_kernels.triton.launch import Launch, Target, run, target_of
from shmoe_kernels.triton.tiles import Tile

ROUTE = Tile(m=64, n=32, k=32, warps=4, stages=2)  # tokens x experts, over d
ROUTER_GRADIENT = Tile(m=16, n=64, k=16, warps=4, stages=2)  # experts x d, over tokens
SUM_BLOCK = 512


class _Plan:
    """A list of launches, and the arguments that many of them share."""

    def __init__(self, target: Target, x: Tensor, w_in: Tensor, w_out: Tensor, scaled: bool):
        self.n, (self.e, self.d, self.h) = len(x), w_out.shape
        self.tiles = tiles.choose(target, w_in.dtype, self.d, self.h)
        self.launches: list[Launch] = []
        self.shared: dict[str, Any] = {
            "n": self.n,
            "D": self.d,
            "H": self.h,
            "E": self.e,
            "GELU": is_gelu(w_in, w_out),
            "SCALED": scaled,
            "PRECISION": "tf32" if target.tf32 and w_in.dtype == torch.float32 else "ieee",
            "x": x.to(w_in.dtype),
            "w_in": w_in,
            "w_out": w_out,
        }

    def add(self, kernel: Any, programs: int, tile: Tile, **own: Any) -> None:
        """Queues `kernel`. What it takes and is not given here comes from the tile or `shared`."""
        known = {**self.shared, "BM": tile.m, "BN": tile.n, "BE": tile.n, "BK": tile.k, **own}
        arguments = {name: known[name] for name in kernel.arg_names}
        self.launches.append(Launch(kernel, programs, arguments, tile.warps, tile.stages))

    def token_tiles(self, tile: Tile) -> int:
        """A bound that holds for any routing, since each of E + 1 groups ends in one part tile."""
        return min(self.n, cdiv(self.n, tile.m) + self.e)

    def project_down(self, hidden: Tensor, weight: Tensor, out: Tensor, **own: Any) -> None:
        tile = self.tiles.down
        programs = self.token_tiles(tile) * cdiv(self.d, tile.n)
        operands = {"hidden": hidden, "weight": weight, "out": out, "H": hidden.shape[1]}
        self.add(experts.project_down, programs, tile, **operands, **own)


def plan_forward(
    target: Target,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
) -> tuple[list[Launch], Tensor, Routed]:
    plan = _Plan(target, x, w_in, w_out, scaled)
    n, e, tile = plan.n, plan.e, ROUTE.fit(n=plan.e, k=plan.d)
    y = w_in.new_empty(x.shape)
    routed = Routed(
        x.new_empty(n, e, dtype=torch.float32),
        x.new_empty(n, dtype=torch.int64),
        x.new_empty(e, dtype=torch.int64),
        x.new_empty(n, dtype=torch.int32),
    )
    blocks = cdiv(n, tile.m)
    histogram, offsets = (x.new_empty(e + 1, blocks, dtype=torch.int32) for _ in range(2))
    plan.shared |= {**routed._asdict(), "histogram": histogram, "offsets": offsets}

    plan.add(routing.route, blocks, tile, x=x, router=router, mask=mask)
    plan.add(routing.scan, e + 1, tile, blocks=blocks, BLOCK=1024)
    plan.add(routing.place, blocks, tile)
    if fused := plan.tiles.fused:
        plan.add(experts.fused_experts, plan.token_tiles(fused), fused, y=y)
    else:
        hidden, up = w_in.new_empty(n, plan.h), plan.tiles.up
        plan.add(experts.project_up, plan.token_tiles(up) * cdiv(plan.h, up.n), up, hidden=hidden)
        plan.project_down(hidden, w_out, y, dlogits=None, router=None)
    return plan.launches, y, routed


def _plan_weight_gradient(
    plan: _Plan, target: Target, like: Tensor, tile: Tile, **operands: Any
) -> tuple[Tensor, Tensor | None]:
    """The gradient of `like`, and the partials still to be added into it, if there are any."""
    rows, columns = like.shape[-2:]
    groups, tile = like.numel() // (rows * columns), tile.fit(m=rows, n=columns)
    blocks = groups * cdiv(rows, tile.m) * cdiv(columns, tile.n)
    splits = min(64, max(1, 2 * target.processors // blocks))
    gradient = torch.empty_like(like)
    partials = like.new_empty(splits, like.numel(), dtype=torch.float32) if splits > 1 else None
    sizes = {"A": rows, "B": columns, "GROUPS": groups, "SPLITS": splits}
    out = gradient if partials is None else partials
    plan.add(gradients.weight_gradient, splits * blocks, tile, out=out, **sizes, **operands)
    return gradient, partials


def plan_backward(
    target: Target,
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
) -> tuple[list[Launch], Gradients]:
    plan = _Plan(target, x, w_in, w_out, scaled)
    n, tile = plan.n, plan.tiles.scores
    visits = plan.e if needs.scores and not scaled else 1
    splits = min(4, cdiv(plan.h, 512))
    scores = routed.probs.new_empty(splits, n, plan.e) if needs.scores else None
    hidden = w_in.new_empty(n, plan.h) if needs.w_out else None
    dpre = w_in.new_empty(n, w_in.shape[1]) if needs.x or needs.w_in else None
    plan.shared |= {**routed._asdict(), "scores": scores, "SPLITS": splits}

    programs = plan.token_tiles(tile) * visits * splits
    plan.add(
        gradients.expert_scores, programs, tile, dy=dy, hidden=hidden, dpre=dpre, VISITS=visits
    )
    dx = dlogits = None
    if needs.scores:
        dlogits, tile = torch.empty_like(routed.probs), ROUTE.fit(n=plan.e)
        plan.add(gradients.logit_gradients, cdiv(n, tile.m), tile, dprobs=dprobs, dlogits=dlogits)
    if needs.x and dpre is not None:
        dx = torch.empty_like(x)
        plan.project_down(dpre, w_in, dx, dlogits=dlogits, router=router, probs=None)

    jobs: list[tuple[Tensor, Tile, dict[str, Any]]] = [
        (router, ROUTER_GRADIENT, {"a": dlogits, "b": x, "PRECISION": "ieee"}),
        (w_in, plan.tiles.weights, {"a": dpre, "b": plan.shared["x"], "A_GROUPED": True}),
        (w_out, plan.tiles.weights, {"a": dy, "b": hidden, "B_GROUPED": True}),
    ]
    plan.shared |= {"A_GROUPED": False, "B_GROUPED": False}
    (drouter, dw_in, dw_out), partials = zip(
        *(
            _plan_weight_gradient(plan, target, like, tile, **operands) if needed else (None, None)
            for (like, tile, operands), needed in zip(jobs, needs[1:], strict=True)
        ),
        strict=True,
    )
    shapes = [(0, 0) if p is None else tuple(p.shape) for p in partials]
    if programs := cdiv(max(size for _, size in shapes), SUM_BLOCK):
        values = (*partials, drouter, dw_in, dw_out, *shapes, SUM_BLOCK)
        arguments = dict(zip(gradients.add_partials.arg_names, values, strict=True))
        plan.launches.append(Launch(gradients.add_partials, programs, arguments))
    return plan.launches, (dx, drouter, dw_in, dw_out)


def moe_forward(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, mask: Tensor | None, scaled: bool
) -> tuple[Tensor, Routed]:
    launches, y, routed = plan_forward(target_of(x.device), x, router, w_in, w_out, mask, scaled)
    run(launches, x.device)
    return y, routed


def moe_backward(
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
) -> Gradients:
    launches, grads = plan_backward(
        target_of(x.device), dy, dprobs, x, router, w_in, w_out, routed, scaled, needs
    )
    run(launches, x.device)
    return grads
