"""A `Call` whose experts are sharded over ranks. Tokens go to them, and sums return, by all-to-all.

Each rank routes its own tokens, and sends a token once to each rank that holds any of its experts.
There they run as `Choices`, which weighs them and adds them up, so one row comes back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from shmoe.ops import call_checks, mixture
from shmoe_kernels.call import Call, Choices, Results, Router
from shmoe_kernels.formats import Adapter, Matrices
from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch import moe

DIFFERENT_ROUTERS = (
    "the ranks that share a SwitchMoE's experts hold different routers. Start them from the same "
    "weights, and average the gradients of all parameters but the experts over all ranks, with DDP "
    "or with fully_shard on a mesh of all ranks and shard_placement_fn=shmoe.expert_placement(...)"
)


def is_sharded(weights: Tensor) -> bool:
    """Whether it is a DTensor, whose module is slow to import."""
    return hasattr(weights, "device_mesh")


def checksum(weights: Tensor) -> Tensor:
    """An int64 that is the same for the same bits, on any device."""
    return weights.detach().contiguous().view(torch.int16).sum()


class _Traffic(NamedTuple):
    """The rows that cross. Its two ways are linear, and each is the other's gradient."""

    group: Any
    tokens: int
    sent: Tensor  # the token of each row that leaves, by rank
    to_each: list[int]
    from_each: list[int]

    def _cross(self, rows: Tensor, leaving: list[int], arriving: list[int]) -> Tensor:
        arrived = rows.new_empty(sum(arriving), rows.shape[1])
        dist.all_to_all_single(arrived, rows.contiguous(), arriving, leaving, group=self.group)
        return arrived

    def out(self, rows: Tensor) -> Tensor:
        return self._cross(rows.index_select(0, self.sent), self.to_each, self.from_each)

    def back(self, rows: Tensor) -> Tensor:
        """No token repeats within a rank's rows, so adding those in turn fixes the order."""
        returned = self._cross(rows, self.from_each, self.to_each)
        total = rows.new_zeros(self.tokens, rows.shape[1], dtype=accumulator(rows))
        by_rank = zip(self.sent.split(self.to_each), returned.split(self.to_each), strict=True)
        for tokens, part in by_rank:
            total.index_add_(0, tokens, part.to(total.dtype))
        return total.to(rows.dtype)


class _Crossing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, way: Callable[..., Tensor], other_way: Any) -> Tensor:
        ctx.other_way = other_way
        return way(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, drows: Tensor) -> tuple[Tensor, None, None]:
        return ctx.other_way(drows), None, None


def _dispatch(
    goes: Tensor, messages: list[Tensor], router: Tensor, group: Any
) -> tuple[_Traffic, list[Tensor]]:
    """Sends each message's row n to every rank r that goes[r, n] marks. It waits for the device,
    as all-to-all takes its sizes from the host."""
    needs = [m.requires_grad and torch.is_grad_enabled() for m in messages]
    header = goes.new_empty(len(goes), 2 + len(needs), dtype=torch.int64)
    header[:, 0], header[:, 1], header[:, 2:] = goes.sum(1), checksum(router), torch.tensor(needs)
    dist.all_to_all_single(arrived := torch.empty_like(header), header, group=group)
    from_each, routers, *all_needs = arrived.T.tolist()
    if len(set(routers)) > 1:
        raise RuntimeError(DIFFERENT_ROUTERS)

    traffic = _Traffic(group, goes.shape[1], goes.nonzero()[:, 1], header[:, 0].tolist(), from_each)
    received = []
    for message, of_ranks in zip(messages, all_needs, strict=True):
        if any(of_ranks) and not message.requires_grad:  # the others will wait for its backward
            message = message.detach().requires_grad_()
        received.append(_Crossing.apply(message, traffic.out, traffic.back))
    return traffic, received


def _slots(router: Router, probs: Tensor, index: Tensor) -> Choices:
    """A gate that mixes every expert, or learns from each, gives each a slot."""
    gate, is_kept = router.gate, index[:, :1] >= 0
    chosen, _ = moe.weigh(probs.masked_fill(~is_kept, 1), index, gate)  # padding divides by no 0
    if gate.kind == "switch" or (gate.is_exact and not torch.is_grad_enabled()):
        return chosen
    weights = probs
    if gate.is_exact:
        shares = torch.zeros_like(probs).scatter_(1, index.clamp(min=0), chosen.weights.detach())
        weights = shares + (probs - probs.detach())
    every = torch.arange(probs.shape[1], device=probs.device)
    return Choices(weights, torch.where(is_kept, every, -1))


def _own_part(matrices: Matrices, own: slice, ranks: int) -> Matrices:
    """Its gradient is the mean over the ranks' losses, as DDP and FSDP give the other weights."""
    sharded: Any = matrices.data
    if (data := sharded.to_local()).requires_grad:
        data = data.view_as(data)
        data.register_hook(lambda grad: grad.div_(ranks))
    adapter = matrices.adapter
    if adapter is not None:
        adapter = Adapter(adapter.a[own], adapter.b[own], adapter.scaling)
    return replace(matrices, data=data, adapter=adapter)


def _mesh_of(call: Call) -> Any:
    both: Any = call.w_in.data, call.w_out.data
    mesh, experts = both[1].device_mesh, call.w_out.shape[0]
    is_even = mesh.ndim == 1 and experts % mesh.size() == 0
    if not is_even or not all(
        is_sharded(w) and w.device_mesh == mesh and w.placements[0].is_shard(0) for w in both
    ):
        raise TypeError(
            f"the experts are DTensors with placements {both[1].placements}, but a SwitchMoE "
            "runs only those that shmoe.expert_parallel makes, or that FSDP has gathered"
        )
    return mesh


@torch._disable_dynamo  # the sizes of its messages depend on the data
def run(call: Call, backend: str) -> Results:
    """Every rank of the weights' mesh must make the call. The results are for its own tokens."""
    call_checks.check_call(call)
    router: Any = call.routing
    mesh, (experts, d, _) = _mesh_of(call), call.w_out.shape
    ranks, each = mesh.size(), experts // mesh.size()
    if router.given is not None and call.x.is_cpu:
        call_checks.refuse_unusable_experts(router.given, router.mask, experts)
    with torch.autocast(call.x.device.type, enabled=False):
        probs, index = moe.route(call.x, router)
        weights, slots = _slots(router, probs, index)

    goes = slots.new_zeros(ranks + 1, call.tokens, dtype=torch.bool)  # padding marks the first row
    goes.scatter_(0, slots.T // each + 1, True)
    # An expert's number is exact as a float, and one message costs less than two.
    messages = [call.x.reshape(-1, d).to(call.dtype), torch.cat([weights, slots.to(weights)], 1)]
    traffic, (x, both) = _dispatch(goes[1:], messages, router.weight, mesh.get_group())

    first = mesh.get_local_rank() * each
    weights, slots = both.chunk(2, 1)
    choices = Choices(weights, (slots.long() - first).clamp(-1, each))  # both ends mean none
    w_in, w_out = (_own_part(m, slice(first, first + each), ranks) for m in (call.w_in, call.w_out))
    sums = mixture.run(Call(x, choices, w_in, w_out, call.activation, call.dtype), backend).y
    y = _Crossing.apply(sums, traffic.back, traffic.out)
    return Results(
        y.view(call.x.shape), probs, moe.count(index, experts), index.flatten(), None, None
    )
