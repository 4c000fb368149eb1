"""The layer and the likelihood against float64, within the bounds of docs/numerics.md."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import shmoe
import shmoe_reference as reference
from benchmarks.cases import Shape
from benchmarks.gpu import compiling, exact
from benchmarks.gpu.models import Model, token_counts
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE


class Precision(NamedTuple):
    dtype: torch.dtype  # of the tensors
    bound: float
    tf32: bool = False
    autocast: bool = False  # to bfloat16

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        torch.set_float32_matmul_precision("high" if self.tf32 else "highest")
        try:
            with torch.autocast(DEVICE.type, torch.bfloat16, enabled=self.autocast):
                yield
        finally:
            torch.set_float32_matmul_precision("highest")


PRECISIONS = {
    "bfloat16": Precision(torch.bfloat16, 3e-2),
    "float16": Precision(torch.float16, 4e-3),
    "float32": Precision(torch.float32, 2e-5),
    "tf32": Precision(torch.float32, 4e-3, tf32=True),
    "autocast": Precision(torch.float32, 3e-2, autocast=True),
}


@contextlib.contextmanager
def poisoned_memory() -> Iterator[None]:
    """Fresh tensors hold NaN or the largest integer, so reading what nobody wrote shows."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def new_layer(shape: Shape, gate: str, dtype: torch.dtype) -> shmoe.SwitchMoE:
    options = {"top_k": shape.k, "renormalize": shape.k > 1, "device": DEVICE, "dtype": dtype}
    return shmoe.SwitchMoE(*shape[1:4], gate=gate, backend="triton", **options)


def new_tokens(layer: shmoe.SwitchMoE, tokens: int, skewed: bool) -> tuple[Tensor, Tensor]:
    """x and dy. Skewed tokens lean to the first experts, and never take the last."""
    x, dy = torch.randn(2, tokens, layer.d_model, device=DEVICE)
    if skewed:
        lean = -2 * torch.linspace(0, 1, layer.num_experts, dtype=torch.float64)
        lean[-1] -= 4
        router = layer.router_weight.detach().cpu().double()
        x += (torch.linalg.pinv(router) @ (lean - lean.mean())).to(x)
    return x.to(layer.down_proj.dtype), dy


def _results(layer: shmoe.SwitchMoE, precision: str, x: Tensor, dy: Tensor) -> exact.Results:
    with PRECISIONS[precision].applied(), poisoned_memory():
        return exact.results(layer, x, dy)


def checked(layer: shmoe.SwitchMoE, precision: str, x: Tensor, dy: Tensor) -> Row:
    """A first call launches in Triton's way and a second directly. Both must give the same bits."""
    found = _results(layer, precision, x, dy)
    repeats = all(map(torch.equal, found, _results(layer, precision, x, dy)))
    errors, misrouted = exact.errors(layer, x, dy, found)
    bound = PRECISIONS[precision].bound
    load = found.expert.flatten().clamp(min=0).bincount(minlength=layer.num_experts)
    return {
        "precision": precision,
        "tokens": len(x),
        "busiest_and_idlest": [int(load.max()), int(load.min())],
        "errors": errors,
        "bound": bound,
        "misrouted": misrouted,
        "repeats": repeats,
        "ok": repeats and not misrouted and all(error <= bound for error in errors.values()),
    }


def layer(model: Model, precisions: list[str], run: Run) -> Iterator[Row]:
    """The first precision runs every class of tokens, and the others the most tokens and one."""
    shape, cases, layers = model.sized(run.rehearse), [], {}
    for precision in precisions[:2] if run.rehearse else precisions:
        dtype = PRECISIONS[precision].dtype
        own = layers[dtype] = layers.get(dtype) or new_layer(shape, model.gate, dtype)
        counts = [(shape.n, True), (1, False)]
        if precision == precisions[0]:
            counts = [(n, skewed) for n in token_counts(shape) for skewed in (True, False)]
        if run.rehearse:
            counts = [(n, skewed) for n, skewed in counts if skewed == (n > 1)]
        cases += [(skewed, (own, precision, *new_tokens(own, n, skewed))) for n, skewed in counts]
    compiling.ahead_of(partial(_results, *case) for _, case in cases)
    for skewed, case in cases:
        yield {"model": model.name, "skewed": skewed, **checked(*case)}


def _with_gradients(loss: Callable[..., Tensor], *parameters: Tensor) -> list[Tensor]:
    leaves = [parameter.detach().requires_grad_() for parameter in parameters]
    nll = loss(*leaves)
    return [nll.detach(), *torch.autograd.grad(nll.sum(), leaves)]


def _row(case: str, errors: list[Tensor], bounds: list[float]) -> Row:
    worst = [float(error.max()) for error in errors]
    ok = all(error <= bound for error, bound in zip(worst, bounds, strict=True))
    return {"case": case, "worst": worst, "bounds": bounds, "ok": ok}


def _in_the_heads_layout(n: int) -> Row:
    raw, scale = torch.randn(n, 3, device=DEVICE), 0.1 + torch.rand(n, device=DEVICE)
    target, mask = torch.poisson(3 * torch.rand_like(scale)), torch.rand_like(scale) < 0.8

    def ours(raw: Tensor) -> Tensor:
        options = {"scale": scale, "mask": mask, "reduction": "none", "backend": "triton"}
        return shmoe.hurdle_nb_nll_from_raw(*raw.unbind(1), target, **options)

    def theirs(raw: Tensor) -> Tensor:
        logits, mu, alpha = raw.unbind(1)
        parameters = logits, scale * F.softplus(mu), F.softplus(alpha)
        return reference.hurdle_nll(*parameters, target.double()) * mask

    pairs = zip(_with_gradients(ours, raw), _with_gradients(theirs, raw.double()), strict=True)
    return _row("the head's layout", [(a - b).abs() / b.abs().max() for a, b in pairs], [2e-5] * 2)


def _with_a_dispersion_a_gene(cells: int, genes: int, zeros: str) -> Row:
    logits, log_mu = torch.randn(2, cells, genes, device=DEVICE)
    parameters = logits, log_mu.exp(), 0.1 + torch.rand(genes, device=DEVICE)
    parameters, target = parameters[zeros == "nb_nll" :], torch.poisson(log_mu.exp()) / 2
    ours = partial(getattr(shmoe, zeros), target=target, reduction="sum", backend="triton")

    def theirs(*wide: Tensor) -> Tensor:
        return getattr(reference, zeros)(*wide, target.double()).sum()

    expected = _with_gradients(theirs, *(parameter.double() for parameter in parameters))
    pairs = zip(_with_gradients(ours, *parameters), expected, strict=True)
    errors = [(a - b).abs() / b.abs().max() for a, b in pairs]
    return _row(f"{zeros}, a dispersion a gene", errors, [2e-5] * len(errors))


def _over_the_whole_range(n: int, zeros: str) -> Row:
    """The textbook formula cancels there. The tests hold the portable backend to mpmath."""
    mu, alpha, far = (10 ** torch.empty(n, device=DEVICE).uniform_(*r) for r in WHOLE_RANGE)
    near = mu + torch.randn_like(mu) * (mu + alpha * mu**2).sqrt()
    target = near.where(torch.rand_like(mu) < 0.5, far).clamp(0, 1e6)
    target = target.round() if zeros == "hurdle_nb_nll" else target
    logits = [] if zeros == "nb_nll" else [3 * torch.randn_like(mu)]

    def in_logs(backend: str, dtype: torch.dtype) -> list[Tensor]:
        def loss(mu: Tensor, alpha: Tensor) -> Tensor:
            options = {"reduction": "none", "backend": backend}
            return getattr(shmoe, zeros)(*logits, mu, alpha, target, **options)

        nll, dmu, dalpha = _with_gradients(loss, mu.to(dtype), alpha.to(dtype))
        return [nll, dmu * mu, dalpha * alpha]

    pairs = zip(in_logs("triton", torch.float32), in_logs("torch", torch.float64), strict=True)
    errors = [(a - b).abs() / b.abs().clamp(min=1) for a, b in pairs]
    return _row(f"{zeros}, the whole range", errors, [2e-5, 2e-4, 2e-4])


def _counts_from_draws(n: int) -> Row:
    """A count may be one off only where the draw is on the step between the two."""
    logits, mu, alpha, draws = torch.rand(4, n, device=DEVICE)
    parameters = 4 * logits - 2, 10 * mu + 0.01, alpha + 0.01
    found = shmoe.hurdle_nb_counts(*parameters, draws, backend="triton")
    wide = [parameter.double() for parameter in parameters]
    low, high = (reference.hurdle_counts(*wide, draws.double() + s, 400) for s in (-1e-6, 1e-6))
    return _row("counts from draws", [torch.maximum(low - found, found - high)], [0])


WHOLE_RANGE = (-8, 6), (-8, 4), (0, 6)  # the exponents of mu, alpha and the counts


def likelihood(run: Run) -> Iterator[Row]:
    many, some = (700, 300) if run.rehearse else (853_720, 20_000)  # one M5 horizon
    table, others = (19, 37) if run.rehearse else (128, 20_000), ("nb_nll", "zinb_nll")
    checks: list[Callable[[], Any]] = [
        partial(_in_the_heads_layout, many),
        *(partial(_over_the_whole_range, some, zeros) for zeros in ("hurdle_nb_nll", *others)),
        *(partial(_with_a_dispersion_a_gene, *table, zeros) for zeros in others),
        partial(_counts_from_draws, some),
    ]
    compiling.ahead_of(checks)
    for check in checks:
        with poisoned_memory():
            row = check()
        yield row
