"""DeepSeek-V3's routing and the all-to-all of expert parallelism, as far as one card shows them."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor

import shmoe
from benchmarks.gpu import exact, parity
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE

ROUTING = {"top_k": 8, "num_groups": 8, "top_groups": 4, "score": "sigmoid", "renormalize": True}
MOST_REROUTED = 0.001  # of the tokens. Two routers may round a near tie differently


@torch.no_grad()
def _choices(layer: shmoe.SwitchMoE, x: Tensor) -> Tensor:
    return layer(x, return_routing=True)[1].expert.sort().values


def _results(layer: shmoe.SwitchMoE, x: Tensor, dy: Tensor, expert: Tensor) -> dict[str, Tensor]:
    y = layer(x := x.clone().requires_grad_(), expert=expert)
    leaves = {"x": x, **dict(layer.named_parameters())}
    grads = torch.autograd.grad(y, list(leaves.values()), dy.to(y.dtype))
    found = {"y": y.detach(), **dict(zip(leaves, grads, strict=True))}
    return {name: t.to_local() if hasattr(t, "to_local") else t for name, t in found.items()}


class _Case:
    """Tokens, and their results on the portable backend in float64, which the tests hold to the
    reference. Every layer then takes its choices, so that a near tie is no error."""

    def __init__(self, layer: shmoe.SwitchMoE, tokens: int) -> None:
        wide = copy.deepcopy(layer).double()
        wide.backend = "torch"
        self.x, self.dy = parity.new_tokens(layer, tokens, skewed=False)
        self.expert = _choices(wide, self.x.double())
        self.expected = _results(wide, self.x.double(), self.dy, self.expert)

    def row(self, layer: shmoe.SwitchMoE) -> Row:
        tokens, bound = len(self.x), parity.PRECISIONS["bfloat16"].bound
        rerouted = int((_choices(layer, self.x) != self.expert).any(1).sum())
        found = _results(layer, self.x, self.dy, self.expert)
        errors = {name: exact.error(found[name], t) for name, t in self.expected.items()}
        ok = rerouted <= MOST_REROUTED * tokens and all(e <= bound for e in errors.values())
        return {"tokens": tokens, "rerouted": rerouted, "errors": errors, "bound": bound, "ok": ok}


def check(run: Run) -> Iterator[Row]:
    n, *sizes = (20, 32, 16, 16) if run.rehearse else (4096, 1024, 256, 256)
    options = {"gate": "switch", "switch_weight": 1.0, "z_weight": 0.1, **ROUTING}
    layer = shmoe.SwitchMoE(
        *sizes, backend="triton", device=DEVICE, dtype=torch.bfloat16, **options
    )
    layer.routing_bias.normal_(std=0.1)
    case = _Case(layer, n)
    yield {"case": "groups and given experts", **case.row(layer)}

    library = "gloo" if run.rehearse else "nccl"
    dist.init_process_group(library, store=dist.HashStore(), rank=0, world_size=1)
    shmoe.expert_parallel(layer, dist.init_device_mesh(DEVICE.type, (1,)))
    yield {"case": f"all-to-all on {library}, one rank", **case.row(layer)}
    layer(case.x[:0]).sum().backward()
    yield {"case": "no tokens", "ok": not layer.down_proj.grad.to_local().any()}
    dist.destroy_process_group()
