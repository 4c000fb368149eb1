"""DeepSeek-V3's routing and the all-to-all of expert parallelism, as far as one card shows them."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor

import shmoe
from benchmarks.gpu import parity
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE

ROUTING = {"top_k": 8, "num_groups": 8, "top_groups": 4, "score": "sigmoid", "renormalize": True}
MOST_REROUTED = 0.001  # of the tokens. Two routers may round a near tie differently


def _results(layer: shmoe.SwitchMoE, x: Tensor, dy: Tensor, expert: Tensor) -> dict[str, Tensor]:
    y = layer(x := x.clone().requires_grad_(), expert=expert)
    leaves = {"x": x, **dict(layer.named_parameters())}
    grads = torch.autograd.grad(y, list(leaves.values()), dy.to(y.dtype))
    found = {"y": y.detach(), **dict(zip(leaves, grads, strict=True))}
    return {name: t.to_local() if hasattr(t, "to_local") else t for name, t in found.items()}


def _against(exact: shmoe.SwitchMoE, layer: shmoe.SwitchMoE, x: Tensor, dy: Tensor) -> Row:
    """Both then take the exact layer's choices, so that a near tie is no error."""
    with torch.no_grad():
        expert = exact(x.double(), return_routing=True)[1].expert
        chosen = layer(x, return_routing=True)[1].expert
    rerouted = int((chosen.sort().values != expert.sort().values).any(1).sum())
    found, expected = _results(layer, x, dy, expert), _results(exact, x.double(), dy, expert)
    errors = {
        name: float((found[name] - t).abs().max() / t.abs().max()) for name, t in expected.items()
    }
    bound = parity.PRECISIONS["bfloat16"].bound
    ok = rerouted <= MOST_REROUTED * len(x) and all(error <= bound for error in errors.values())
    return {"tokens": len(x), "rerouted": rerouted, "errors": errors, "bound": bound, "ok": ok}


def check(run: Run) -> Iterator[Row]:
    """Against the portable backend in float64, which the tests hold to the reference."""
    n, *sizes = (20, 32, 16, 16) if run.rehearse else (4096, 1024, 256, 256)
    options = {"gate": "switch", "switch_weight": 1.0, "z_weight": 0.1, **ROUTING}
    layer = shmoe.SwitchMoE(
        *sizes, backend="triton", device=DEVICE, dtype=torch.bfloat16, **options
    )
    layer.routing_bias.normal_(std=0.1)
    exact = copy.deepcopy(layer).double()
    exact.backend = "torch"
    x, dy = parity.new_tokens(layer, n, skewed=False)
    yield {"case": "groups and given experts", **_against(exact, layer, x, dy)}

    library = "gloo" if run.rehearse else "nccl"
    dist.init_process_group(library, store=dist.HashStore(), rank=0, world_size=1)
    shmoe.expert_parallel(layer, dist.init_device_mesh(DEVICE.type, (1,)))
    yield {"case": f"all-to-all on {library}, one rank", **_against(exact, layer, x, dy)}
    layer(x[:0]).sum().backward()
    yield {"case": "no tokens", "ok": not layer.down_proj.grad.to_local().any()}
    dist.destroy_process_group()
