"""SwitchMoE: a mixture of experts that stands in for a feed-forward block."""

from __future__ import annotations

from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from shmoe.nn import collect, convert
from shmoe.nn.balance import LastForward, kl_to_uniform
from shmoe.nn.record import Routing as Routing
from shmoe.ops import backends, prepared
from shmoe.ops.checks import check_choice, check_size, check_tensor
from shmoe.ops.expert_arguments import ACTIVATIONS as ACTIVATIONS
from shmoe.ops.expert_arguments import compute_type
from shmoe.ops.mixture import run_mixture
from shmoe_kernels._activation import Activation, named
from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch import _activations
from shmoe_kernels.torch.moe import best_experts

GATES = ("ste", "switch", "soft")


class SwitchMoE(nn.Module):
    """Sends each token to its `top_k` likeliest of `num_experts` feed-forward experts. No token is
    dropped.

    gate: "ste" weighs the chosen experts by their shares of the chosen probability, which is
        exactly 1 for a lone one, and the router learns from every expert's output. "switch" weighs
        them by their probabilities, or with `renormalize` by those shares; it costs the same at
        any number of experts. "soft" runs and mixes all experts, in plain PyTorch.
    activation: a name such as "swiglu" or "gelu", or an `Activation`. A gated one's first
        projection is `gate_up_proj`, and any other's is `up_proj`.
    backend: "auto", "triton", "native" or "torch".
    """

    top_k, renormalize = 1, False  # for a layer that was pickled without them

    def __init__(
        self,
        d_model: int,
        d_hidden: int,
        num_experts: int,
        *,
        top_k: int = 1,
        renormalize: bool = False,
        gate: str = "ste",
        activation: str | Activation = "swiglu",
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_size("d_model", d_model)
        check_size("d_hidden", d_hidden)
        check_size("num_experts", num_experts)
        check_size("top_k", top_k)
        if top_k > num_experts:
            raise ValueError(f"top_k is {top_k}, but there are only {num_experts} experts")
        check_choice("gate", gate, GATES)
        gated = named(activation).gated
        check_choice("backend", backend, backends.NAMES)
        self.d_model, self.d_hidden, self.num_experts = d_model, d_hidden, num_experts
        self.top_k, self.renormalize = int(top_k), bool(renormalize)
        self.gate, self.activation, self.backend = gate, activation, backend

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(num_experts, *shape, device=device, dtype=dtype))

        self.router_weight = parameter(d_model)
        if gated:
            self.gate_up_proj = parameter(2 * d_hidden, d_model)
        else:
            self.up_proj = parameter(d_hidden, d_model)
        self.down_proj = parameter(d_model, d_hidden)
        self._last_forward = LastForward()
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws each matrix as `nn.Linear` would."""
        for weight in self.parameters(recurse=False):
            bound = weight.shape[-1] ** -0.5
            nn.init.uniform_(weight, -bound, bound)

    def extra_repr(self) -> str:
        names = ["d_model", "d_hidden", "num_experts", "gate", "activation", "backend"]
        names += ["top_k"] * (self.top_k != 1) + ["renormalize"] * self.renormalize
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    @overload
    def forward(
        self, x: Tensor, mask: Tensor | None = ..., *, return_routing: Literal[False] = ...
    ) -> Tensor: ...
    @overload
    def forward(
        self, x: Tensor, mask: Tensor | None = ..., *, return_routing: Literal[True]
    ) -> tuple[Tensor, Routing]: ...
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, return_routing: bool = False
    ) -> Tensor | tuple[Tensor, Routing]:
        """[..., d] -> [..., d]. Where `mask` [...] is False, y is 0 and nothing is counted."""
        router = self.router_weight
        w_out: Tensor = self.down_proj
        activation = named(self.activation)
        w_in: Tensor = self.gate_up_proj if activation.gated else self.up_proj
        layer, k, key = (x, router, w_in, w_out), self.top_k, None
        mode = self.training, router, router.requires_grad
        trainable, collecting = self.training or router.requires_grad, collect.is_collecting()
        if not (return_routing or collecting or torch.is_grad_enabled()):
            settings = self.gate, k, self.renormalize, self.backend, activation.text
            key = prepared.signature(layer, mask, *settings)
        if key is not None and (results := prepared.run(key, layer, mask)):
            y, probs, counts = results
            self._last_forward.remember(probs, counts, trainable, k, mode)
            return y

        if x.dim() == 0 or x.shape[-1] != self.d_model:
            found = f"last dimension {x.shape[-1]}" if x.dim() else "no dimensions"
            raise ValueError(f"x has {found}, but this SwitchMoE has d_model={self.d_model}")
        dtype = compute_type(x, w_out, "this SwitchMoE")
        if mask is not None:
            check_tensor("mask", mask, x.shape[:-1], (torch.bool,), x.device)
            mask = mask.reshape(-1)
        tokens = x if x.dim() == 2 else x.reshape(-1, self.d_model)

        if self.gate == "soft":
            weights = router, w_in.to(dtype), w_out.to(dtype)
            y, probs, expert, counts = _soft_mixture(tokens, *weights, mask, k, activation)
        else:
            gate = self.gate == "switch", k, self.renormalize
            y, (probs, expert, counts, _) = run_mixture(
                (tokens, router, w_in, w_out), mask, *gate, dtype, self.backend, activation.text
            )
            if key is not None:
                prepared.prepare(key, layer, *gate, self.backend, activation)
        record = self._last_forward.remember(probs, counts, trainable, k, mode)
        if collecting and record is not None:
            collect.add_call(record, x, router, expert)

        y = y if x.dim() == 2 else y.view(x.shape)
        if not return_routing:
            return y
        shape, loss = x.shape[:-1], kl_to_uniform(probs, counts, k)
        expert = expert.view(shape if k == 1 else (*shape, k))
        return y, Routing(expert, probs.view(*shape, self.num_experts), counts, loss)

    @classmethod
    def from_dense(
        cls,
        gate: nn.Linear | Tensor,
        up: nn.Linear | Tensor,
        down: nn.Linear | Tensor,
        num_experts: int,
        *,
        top_k: int = 1,
        backend: str = "auto",
    ) -> SwitchMoE:
        """Starts every expert from down(silu(gate(x)) * up(x)), so the output stays the same."""
        check_size("num_experts", num_experts)
        gate_up, down_proj = convert.dense_weights(gate, up, down)
        experts = (w.expand(num_experts, *w.shape) for w in (gate_up, down_proj))
        return cls._from_weights(None, *experts, top_k=top_k, backend=backend)

    @classmethod
    def from_transformers(
        cls, block: nn.Module, *, force_top1: bool = False, backend: str = "auto"
    ) -> SwitchMoE:
        """Copies a Mixtral- or Qwen-style sparse block of transformers 5.

        `force_top1` keeps the weights but sends each token to one expert, which changes the output.
        """
        router, gate_up, down_proj, gate = convert.transformers_weights(block, force_top1)
        top_k, renormalize = convert.transformers_routing(block, force_top1)
        routing = {"gate": gate, "top_k": top_k, "renormalize": renormalize}
        layer = cls._from_weights(router, gate_up, down_proj, backend=backend, **routing)
        return layer.train(block.training)

    @classmethod
    def _from_weights(
        cls, router: Tensor | None, gate_up: Tensor, down: Tensor, **options: Any
    ) -> SwitchMoE:
        experts, d, h = down.shape
        layer = cls(d, h, experts, device=down.device, dtype=down.dtype, **options)
        with torch.no_grad():
            layer.gate_up_proj.copy_(gate_up)
            layer.down_proj.copy_(down)
            if router is not None:
                layer.router_weight.copy_(router)
        return layer


def _soft_mixture(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    top_k: int,
    activation: Activation,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """y = sum_e p_e f_e(x), with probs, expert and counts as the sparse op gives them."""
    (experts, d, h), wide = w_out.shape, accumulator(x)
    check_tensor("w_in", w_in, (experts, activation.rows(h), d), (w_out.dtype,), x.device)
    kept = torch.ones_like(x[:, :1], dtype=torch.bool) if mask is None else mask[:, None]
    x = torch.where(kept, x, 0)
    with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
        probs = (x.to(wide) @ router.to(wide).T).softmax(-1) * kept
        pre = (x.to(w_in.dtype) @ w_in.flatten(0, 1).T).unflatten(1, w_in.shape[:2])
        hidden = _activations.apply(pre, activation)
        y = (hidden * probs[..., None]).to(pre.dtype).flatten(1) @ w_out.mT.flatten(0, 1)
    expert = torch.where(kept, best_experts(probs, top_k), -1).flatten()
    return y, probs, expert, (expert[:, None] == torch.arange(experts, device=x.device)).sum(0)
