"""List devices and backends, and check each backend's results on this machine."""

from __future__ import annotations

import argparse
import contextlib
import importlib.metadata
import platform
import time
from collections.abc import Iterator

import torch
from torch import Tensor

import shmoe
from shmoe.commands import speed
from shmoe.forecast._model.distributed import pick_device
from shmoe.ops import backends
from shmoe.ops.backends import BackendName
from shmoe_kernels.native import loader

BOUNDS = {torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}
TIMED_SIZES = 128, 512, 4  # d, h and E
LAST_START = 35  # seconds after which the benchmark begins no new precision, to end within a minute


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="check this device alone (default: the CPU and each GPU)")
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="instead, time the layer on one device (default: the GPU), in under a minute",
    )


@contextlib.contextmanager
def _matmuls(tf32: bool) -> Iterator[None]:
    """A check's bound suits one precision, and GPU containers change torch's default."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high" if tf32 else "highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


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


def _error_of(layer: shmoe.SwitchMoE) -> float:
    """The largest error in output and gradients, as a share of that tensor's largest value."""
    x, dy = torch.randn(2, 150, layer.d_model).to(layer.down_proj)
    leaves = [x.requires_grad_(), *layer.parameters()]
    wide = [t.detach().cpu().double().requires_grad_() for t in leaves]
    y, plain = layer(x), _plain_layer(wide[0], wide[1], wide[2], wide[3], layer.top_k)
    return _worst(
        [y, *torch.autograd.grad(y, leaves, dy)],
        [plain, *torch.autograd.grad(plain, wide, dy.cpu().double())],
    )


@_matmuls(tf32=False)
def layer_error(backend: BackendName, device: torch.device, dtype: torch.dtype, d: int) -> float:
    torch.manual_seed(0)
    layers = [shmoe.SwitchMoE(d, 80, 3, top_k=k, backend=backend) for k in (1, 2)]
    errors = [_error_of(layer.to(device, dtype)) for layer in layers]
    return float(torch.tensor(errors).max())  # unlike Python's, this passes on a NaN


def likelihood_error(backend: BackendName, device: torch.device) -> float:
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


def _check(backend: BackendName, device: torch.device) -> bool:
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


def _benchmark_row(
    device: torch.device, backend: BackendName, precision: str, tokens: int
) -> list[str]:
    torch.manual_seed(0)
    dtype = torch.bfloat16 if precision == "bfloat16" else torch.float32
    layer = shmoe.SwitchMoE(*TIMED_SIZES, backend=backend).to(device, dtype)
    error, bound = _error_of(layer), BOUNDS[torch.float16 if precision == "tf32" else dtype]
    cells = [f"{'ok' if error <= bound else 'FAILED'} {error:.0e}"]
    for training in (False, True):
        seconds, dense, soft = speed.race(layer, tokens, training)
        cells += [f"{1e3 * seconds:.3f}", f"{dense:.2f}x", f"{soft:.2f}x"]
    return cells


def _benchmark(device: torch.device) -> bool:
    """Prints a Markdown table."""
    start, passed = time.monotonic(), True
    backend, is_gpu = backends.resolve("auto", device), device.type == "cuda"
    tokens = 14336 if is_gpu else 4096
    print(f"\n{device}: {backends.device_name(device)}; {backends.describe(backend)}")
    print("Top-1 with the exact gate, N={}, d={}, h={}, E={}.".format(tokens, *TIMED_SIZES))
    print("Speed-ups are over a dense FFN the size of one expert, and over soft gating.\n")
    header = ["type", "parity", "inference, ms", "dense", "soft", "training, ms", "dense", "soft"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for precision in ("bfloat16", "float32", "tf32") if is_gpu else ("float32",):
        try:
            if time.monotonic() - start > LAST_START:
                cells = ["skipped: compiling took the time, so run this again"]
            else:
                with _matmuls(tf32=precision == "tf32"):
                    cells = _benchmark_row(device, backend, precision, tokens)
        except Exception as failure:
            cells = [f"FAILED {type(failure).__name__}: {' '.join(str(failure).split())}"]
        print(f"| {' | '.join([precision, *cells])} |", flush=True)
        passed &= not cells[0].startswith("FAILED")
    return passed


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def run(args: argparse.Namespace) -> int:
    print(f"shmoe {shmoe.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"torch {torch.__version__}, triton {_version('triton')}")
    if args.benchmark:
        return 0 if _benchmark(pick_device(args.device)) else 1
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
