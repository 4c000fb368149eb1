"""List devices and backends, and check each backend's results on this machine."""

from __future__ import annotations

import argparse
import importlib.metadata
import platform

import torch
from torch import Tensor

import shmoe
from shmoe.forecast.distributed import pick_device
from shmoe.ops import backends
from shmoe_kernels.native import loader

BOUNDS = {torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="check this device alone (default: the CPU and each GPU)")


def _worst(actual: list[Tensor], expected: list[Tensor]) -> float:
    pairs = zip(actual, expected, strict=True)
    errors = [(a.cpu() - e).abs().max() / e.abs().max() for a, e in pairs]
    return float(torch.stack(errors).detach().max())


def _plain_layer(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, k: int) -> Tensor:
    """The straight-through gate, left to autograd."""
    p = (x @ router.T).softmax(-1)
    top = torch.where(p >= p.topk(k).values[:, -1:], p, 0).detach()
    weight = top / top.sum(-1, keepdim=True) + (p - p.detach())
    gate, up = (x @ w_in.mT).chunk(2, -1)
    return (weight.T[..., None] * ((gate * gate.sigmoid() * up) @ w_out.mT)).sum(0)


def layer_error(backend: str, device: torch.device, dtype: torch.dtype, d: int) -> float:
    """The largest error in output and gradients, as a share of that tensor's largest value."""
    torch.manual_seed(0)
    actual, expected = [], []
    for k in (1, 2):
        layer = shmoe.SwitchMoE(d, 80, 3, top_k=k, backend=backend).to(device, dtype)
        x, dy = torch.randn(2, 150, d).to(device, dtype)
        leaves = [x.requires_grad_(), *layer.parameters()]
        wide = [t.detach().cpu().double().requires_grad_() for t in leaves]
        y, plain = layer(x), _plain_layer(wide[0], wide[1], wide[2], wide[3], k)
        actual += [y, *torch.autograd.grad(y, leaves, dy)]
        expected += [plain, *torch.autograd.grad(plain, wide, dy.cpu().double())]
    return _worst(actual, expected)


def likelihood_error(backend: str, device: torch.device) -> float:
    torch.manual_seed(0)
    raw, y = 2 * torch.randn(3, 1000), torch.poisson(4 * torch.rand(1000))
    ours, wide = raw.to(device, copy=True).requires_grad_(), raw.double().requires_grad_()
    logits, raw_mu, raw_alpha = ours
    nll = shmoe.hurdle_nb_nll_from_raw(
        logits, raw_mu, raw_alpha, y.to(device), reduction="none", backend=backend
    )
    mu, alpha = torch.nn.functional.softplus(wide[1:])
    sizes = torch.distributions.NegativeBinomial(1 / alpha, logits=(alpha * mu).log())
    sale = sizes.log_prob(y.double()) - (-sizes.log_prob(0 * y.double()).expm1()).log()
    expected = -torch.where(y > 0, wide[0].sigmoid().log() + sale, (-wide[0]).sigmoid().log())
    return _worst(
        [nll, *torch.autograd.grad(nll.sum(), ours)],
        [expected, *torch.autograd.grad(expected.sum(), wide)],
    )


def _check(backend: str, device: torch.device) -> bool:
    passed = True
    # Triton has one kernel for narrow layers and two for wide ones.
    cases = [(dtype, d) for dtype in BOUNDS for d in (48, 272)]
    for dtype, d in [*cases, (torch.float32, 0)]:
        what = f"layer, d={d}, {str(dtype).removeprefix('torch.')}" if d else "likelihood, float32"
        try:
            error = (
                layer_error(backend, device, dtype, d) if d else likelihood_error(backend, device)
            )
            verdict = f"{'ok' if error <= BOUNDS[dtype] else 'FAILED'}  error {error:.1e}"
        except Exception as failure:  # whatever went wrong belongs in the report
            verdict = f"FAILED  {type(failure).__name__}: {failure}"
        print(f"    {what:<26}{verdict}", flush=True)
        passed &= verdict.startswith("ok")
    return passed


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def run(args: argparse.Namespace) -> int:
    print(f"shmoe {shmoe.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"torch {torch.__version__}, triton {_version('triton')}")
    names = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]
    passed = True
    for device in map(pick_device, [args.device] if args.device else names):
        print(f"\n{device}: {backends.device_name(device)}")
        for backend in ("triton", "native", "torch"):
            if reason := backends.obstacle(backend, device):
                print(f"  {backend}: not available, as {reason}")
                continue
            builds = (
                f"; this processor runs {', '.join(loader.builds())}" if backend == "native" else ""
            )
            print(f"  {backends.describe(backend)}{builds}")
            passed &= _check(backend, device)
        print(f"  backend='auto' takes {backends.resolve('auto', device)}")
    print("\nall checks passed" if passed else "\nsome checks FAILED")
    return 0 if passed else 1
