"""The ops' matmuls, for torch's `FlopCounterMode`.

As torch's own formulas do, these follow from the shapes: a masked token counts, and what a backward
pass computes again does not. Each takes its op's arguments.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from shmoe.ops.description import Described
from shmoe.ops.import_hook import after_import
from shmoe_kernels.call import Call, Needs
from shmoe_kernels.formats import Matrices, named


def _parts(matrices: Matrices, slots: int) -> tuple[int, int, int]:
    """One pass through the weights, through an adapter's a, and through its b."""
    _, outputs, inputs = matrices.shape
    rank = 0 if matrices.adapter is None else matrices.adapter.a.shape[1]
    return 2 * slots * inputs * outputs, 2 * slots * rank * inputs, 2 * slots * rank * outputs


def _projections(call: Call, slots: int) -> tuple[int, int]:
    """One pass through w_in, and one through w_out."""
    return sum(_parts(call.w_in, slots)), sum(_parts(call.w_out, slots))


def _router(call: Call) -> int:
    experts, d, _ = call.w_out.shape
    return 2 * call.tokens * experts * d if call.gate else 0


def _mix(tensors: list[Tensor], description: str) -> int:
    call = Described.unflatten(tensors, description).call
    return _router(call) + sum(_projections(call, call.tokens * call.top_k))


def _backward(matrices: Matrices, slots: int, inputs: bool, weights: bool, a: bool, b: bool) -> int:
    """For the gradients that are marked."""
    of_weights, of_a, of_b = _parts(matrices, slots)
    return of_weights * (inputs + weights) + of_a * (inputs + a) + of_b * ((inputs or a) + b)


def _mix_backward(tensors: list[Tensor], description: str, flags: list[bool]) -> int:
    """A slot's weight takes its gradient from dy W_out, as the hidden units do."""
    call, needs = Described.unflatten(tensors, description).call, Needs(*flags)
    slots, passes_down_proj = call.tokens * call.top_k, needs.router or needs.pre_activations
    total = _backward(call.w_in, slots, needs.x, needs.w_in, needs.in_a, needs.in_b)
    total += _backward(call.w_out, slots, passes_down_proj, needs.w_out, needs.out_a, needs.out_b)
    if call.gate and call.gate.is_exact and needs.scores:
        total += sum(_projections(call, call.tokens * (call.w_out.shape[0] - call.top_k)))
    return total + _router(call) * (needs.x + needs.router)


def _project(x: Tensor, data: Tensor, *others: Any) -> int:
    _scales, _bias, format, transposed, *_ = others
    return 2 * x.numel() * Matrices(data, named(format), transposed=transposed).shape[1]


def _attention(q: Tensor, kv: Tensor, *_: Any) -> int:
    batch, queries, d = q.shape
    return 4 * batch * queries * kv.shape[1] * d


def _rollout(known: Tensor, kv: Tensor, *others: Any) -> int:
    _mask, _last, _scale, _forced, _weights, _heads, hidden, *_ = others
    batch, steps, d = known.shape
    return 2 * batch * steps * d * (2 * d + 2 * kv.shape[1] + 2 * hidden + 3)


FORMULAS: dict[str, Callable[..., int]] = {
    "mix": _mix,
    "mix_backward": _mix_backward,
    "project": _project,
    "attention": _attention,
    "attention_backward": lambda _, q, kv, *others: 2 * _attention(q, kv),
    "rollout": _rollout,
}


def _register(counter: ModuleType) -> None:
    for name, formula in FORMULAS.items():
        register = counter.register_flop_formula(getattr(torch.ops.shmoe, name), get_raw=True)
        register(lambda *arguments, formula=formula, **_: formula(*arguments))


def register() -> None:
    """The counter's module imports Triton, which `import shmoe` must not, so this waits for it."""
    after_import("torch.utils.flop_counter", _register)
