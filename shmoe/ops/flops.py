"""The ops' matmuls, for torch's `FlopCounterMode`.

As torch's own formulas do, these follow from the shapes: a masked token counts, and what a backward
pass computes again does not. Each takes its op's arguments by name, with shapes for tensors.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from shmoe.ops.import_hook import after_import
from shmoe_kernels import Needs


def _experts(call: Any, slots: int) -> int:
    _, d, h = call.w_out
    return 2 * slots * d * (call.w_in[1] + h)


def _experts_backward(call: Any, slots: int) -> int:
    """A slot's weight takes its gradient from dy W_out, as the hidden units do."""
    needs, (_, d, h), rows = Needs(*call.needs[:4]), call.w_out, call.w_in[1]
    passes_down_proj = needs.scores or needs.w_in or any(call.needs[4:5])  # the first bias
    return 2 * slots * d * (h * (passes_down_proj + needs.w_out) + rows * (needs.x + needs.w_in))


def _router(call: Any) -> int:
    return 2 * call.x[0] * call.router[0] * call.router[1]


def _mixture_backward(call: Any) -> int:
    needs, tokens = Needs(*call.needs), call.x[0]
    unchosen = call.router[0] - call.top_k if needs.scores and not call.scaled else 0
    chosen = _experts_backward(call, tokens * call.top_k)
    return _router(call) * (needs.x + needs.router) + chosen + _experts(call, tokens * unchosen)


def _attention(call: Any) -> int:
    batch, queries, d = call.q
    return 4 * batch * queries * call.kv[1] * d


def _rollout(call: Any) -> int:
    batch, steps, d = call.known
    return 2 * batch * steps * d * (2 * d + 2 * call.kv[1] + 2 * call.hidden + 3)


FORMULAS: dict[str, Callable[[Any], int]] = {
    "experts": lambda call: _experts(call, call.index[0] * call.index[1]),
    "experts_backward": lambda call: _experts_backward(call, call.index[0] * call.index[1]),
    "mixture": lambda call: _router(call) + _experts(call, call.x[0] * call.top_k),
    "mixture_backward": _mixture_backward,
    "attention": _attention,
    "attention_backward": lambda call: 2 * _attention(call),
    "rollout": _rollout,
}


def _by_name(op: Any, formula: Callable[[Any], int]) -> Callable[..., int]:
    names = [argument.name for argument in op.default._schema.arguments]
    return lambda *given, **named: formula(
        SimpleNamespace(**dict(zip(names, given, strict=False)), **named)
    )


def _register(counter: ModuleType) -> None:
    for name, formula in FORMULAS.items():
        op = getattr(torch.ops.shmoe, name)
        counter.register_flop_formula(op)(_by_name(op, formula))


def register() -> None:
    """The counter's module imports Triton, which `import shmoe` must not, so this waits for it."""
    after_import("torch.utils.flop_counter", _register)
