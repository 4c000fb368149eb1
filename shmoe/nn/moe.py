"""SwitchMoE: a mixture of experts that stands in for a feed-forward block."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from shmoe.nn import collect, dense_blocks, routing_bias, sparse_blocks
from shmoe.nn._shared import SharedExpert
from shmoe.nn.balance import LastForward, kl_to_uniform, outside_checkpoints
from shmoe.nn.record import Routing, as_probabilities, log_norms, switch_loss, z_loss
from shmoe.ops import backends, exchange, loss_scale, mixture, soft
from shmoe.ops.backends import BackendName
from shmoe.ops.call_checks import check_gate, lacking, result_type
from shmoe.ops.experts import Lora, as_int64, completed
from shmoe_kernels import formats
from shmoe_kernels._activation import Activation, ActivationName, named
from shmoe_kernels.call import Call, Gate, GateKind, Keep, Results, Router, Score
from shmoe_kernels.checks import check_choice, check_size, check_tensor, check_types

FEW_EXPERTS = 8  # with more, whoever gets the exact gate by default is told of its cost
# The options that a layer may have been pickled without, and that its repr leaves out at these.
_DEFAULTS = {
    "top_k": 1,
    "renormalize": False,
    "score": "softmax",
    "route_scale": 1,
    "bias_rate": 0.0,
    "d_shared": 0,
    "shared_gate": False,
    "num_groups": 1,
    "top_groups": 1,
    "switch_weight": 0,
    "z_weight": 0,
}


def _default_gate(experts: int, top_k: int, score: Score) -> GateKind:
    """With sigmoid scores it is refused, which needs no warning."""
    if experts > FEW_EXPERTS and experts > 2 * top_k and score == "softmax":
        warnings.warn(
            f"the default gate's backward pass runs all {experts} experts for each token. "
            f'gate="switch" runs only the {top_k} chosen. Pass gate="ste" to keep this one',
            stacklevel=3,
        )
    return "ste"


def _check_routing(gate: Gate, route_scale: float, **rates: float) -> None:
    for name, value in {"route_scale": route_scale, **rates}.items():
        if isinstance(value, bool | str) or not hasattr(value, "__float__"):
            raise TypeError(f"{name} is {value!r}, but must be a number")
    if not 0 < route_scale < math.inf:
        raise ValueError(f"route_scale is {route_scale}, but must be finite and above 0")
    for name, value in rates.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} is {value}, but must be finite and from 0 up")
    if gate.score == "sigmoid" and gate.kind != "switch":
        raise ValueError(
            f"score='sigmoid' needs gate='switch': gate={gate.kind!r} is defined on a softmax"
        )
    if gate.kind == "soft" and (rates["bias_rate"] or gate.limits_groups):
        name = "bias_rate" if rates["bias_rate"] else "top_groups"
        raise ValueError(f"{name} steers the choice of experts, but gate='soft' runs them all")


def _routing(found: Results, k: int, score: Score) -> Routing:
    probs = as_probabilities(found.probs, score)
    shape = found.y.shape[:-1]
    expert, loss = (
        found.expert.view(shape if k == 1 else (*shape, k)),
        kl_to_uniform(probs, found.counts, k),
    )
    return Routing(expert, probs.view(*shape, probs.shape[1]), found.counts, loss)


class SwitchMoE(nn.Module):
    """Sends each token to its `top_k` likeliest of `num_experts` feed-forward experts. No token is
    dropped.

    gate: "ste", the default, weighs the chosen experts by their shares of the chosen probability,
        which is exactly 1 for a lone one, and the router learns from every expert's output.
        "switch" weighs them by their probabilities, or with `renormalize` by those shares; it costs
        the same at any number of experts. "soft" runs and mixes all experts, in plain PyTorch.
    activation: a name such as "swiglu" or "gelu", or an `Activation`. A gated one's first
        projection is `gate_up_proj`, and any other's is `up_proj`.
    score: "softmax", or for the switch gate "sigmoid", of the router's logits.
    route_scale: multiplies the chosen experts' weights.
    bias_rate: the step of `update_routing_bias`. With it or with sigmoid scores, experts are chosen
        by their scores plus the buffer `routing_bias`, which is float32 in any model.
    num_groups, top_groups: the experts form so many equal runs, and a token chooses within the
        `top_groups` whose two best scores, with the bias, have the largest sums.
    d_shared: the width of a dense expert that is added for every token. With `shared_gate` it is
        weighted by a sigmoid of the token.
    switch_weight, z_weight: in training mode, a backward pass through the output adds the gradients
        of the router's two losses, times these. See `scale_router_losses`.
    backend: "auto", "triton", "native" or "torch".
    """

    routing_bias: Tensor | None

    def __init__(
        self,
        d_model: int,
        d_hidden: int,
        num_experts: int,
        *,
        top_k: int = 1,
        renormalize: bool = False,
        gate: GateKind | None = None,
        activation: ActivationName | Activation = "swiglu",
        score: Score = "softmax",
        route_scale: float = 1.0,
        bias_rate: float = 0.0,
        d_shared: int = 0,
        shared_gate: bool = False,
        num_groups: int = 1,
        top_groups: int | None = None,
        switch_weight: float = 0.0,
        z_weight: float = 0.0,
        backend: BackendName = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_size("d_model", d_model)
        check_size("d_hidden", d_hidden)
        check_size("num_experts", num_experts)
        check_size("top_k", top_k)
        if top_groups is None and num_groups != 1:
            raise ValueError(f"num_groups is {num_groups!r}, but top_groups is not given")
        top_groups = 1 if top_groups is None else top_groups
        gate = _default_gate(num_experts, top_k, score) if gate is None else gate
        routing = Gate(gate, top_k, score, renormalize, num_groups, top_groups)
        check_gate(routing, num_experts)
        weights = {"switch_weight": switch_weight, "z_weight": z_weight}
        _check_routing(routing, route_scale, bias_rate=bias_rate, **weights)
        check_size("d_shared", d_shared, least=0)
        if shared_gate and not d_shared:
            raise ValueError("shared_gate weighs the shared expert, but d_shared is 0")
        formula = named(activation)
        check_choice("backend", backend, backends.NAMES)
        self.d_model, self.d_hidden, self.num_experts = d_model, d_hidden, num_experts
        self.top_k, self.renormalize = int(top_k), bool(renormalize)
        self.num_groups, self.top_groups = int(num_groups), int(top_groups)
        self.gate, self.activation, self.backend = gate, activation, backend
        self.score, self.bias_rate = score, float(bias_rate)
        # With dynamic shapes, torch.compile traces a second time to settle any float that it reads.
        self.route_scale = 1 if route_scale == 1 else float(route_scale)
        self.switch_weight, self.z_weight = float(switch_weight) or 0, float(z_weight) or 0
        self.d_shared, self.shared_gate = int(d_shared), bool(shared_gate)

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(num_experts, *shape, device=device, dtype=dtype))

        self.router_weight = parameter(d_model)
        if formula.gated:
            self.gate_up_proj = parameter(2 * d_hidden, d_model)
        else:
            self.up_proj = parameter(d_hidden, d_model)
        self.down_proj = parameter(d_model, d_hidden)
        self.shared = None
        if d_shared:
            self.shared = SharedExpert(d_model, d_shared, formula, shared_gate, device, dtype)
        self.register_buffer("routing_bias", None)
        if bias_rate or score == "sigmoid":
            self.routing_bias = torch.empty(num_experts, device=device, dtype=torch.float32)
        self._last_forward = LastForward()
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws each matrix as `nn.Linear` would, and clears the bias."""
        shared = () if self.shared is None else self.shared.parameters()
        for weight in (*self.parameters(recurse=False), *shared):
            bound = weight.shape[-1] ** -0.5
            nn.init.uniform_(weight, -bound, bound)
        if self.routing_bias is not None:
            nn.init.zeros_(self.routing_bias)
            self._load = routing_bias.new_load(self.num_experts, self.routing_bias.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_DEFAULTS | state)
        if "score" not in state:
            self.shared = None
            self.register_buffer("routing_bias", None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> SwitchMoE:
        """In a half type, a step of the bias would be lost in the rounding."""
        before = self.routing_bias
        super()._apply(fn, recurse)
        after = self.routing_bias
        if before is not None and after is not None and after.dtype != torch.float32:
            self.routing_bias = before.to(after.device, torch.float32)
        return self

    def formula(self) -> dict[str, Any]:
        """The options that its output depends on, and that its state dict does not hold."""
        names = "top_k", "score", "route_scale", "d_shared", "shared_gate"
        options = {name: getattr(self, name) for name in ("num_experts", "d_hidden", *names)}
        return options | {
            "activation": named(self.activation),
            "soft_gate": self.gate == "soft",
            "weights_sum_to_one": self.renormalize or self.gate != "switch",
            "routing_bias": self.routing_bias is not None,
            "groups": self.top_groups < self.num_groups and (self.top_groups, self.num_groups),
        }

    def extra_repr(self) -> str:
        names = ["d_model", "d_hidden", "num_experts", "gate", "activation", "backend"]
        names += [name for name, default in _DEFAULTS.items() if getattr(self, name) != default]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    @overload
    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = ...,
        *,
        expert: Tensor | None = ...,
        return_routing: Literal[False] = ...,
        gate_up_lora: Lora | None = ...,
        down_lora: Lora | None = ...,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = ...,
        *,
        expert: Tensor | None = ...,
        return_routing: Literal[True],
        gate_up_lora: Lora | None = ...,
        down_lora: Lora | None = ...,
    ) -> tuple[Tensor, Routing]: ...
    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        *,
        expert: Tensor | None = None,
        return_routing: bool = False,
        gate_up_lora: Lora | None = None,
        down_lora: Lora | None = None,
    ) -> Tensor | tuple[Tensor, Routing]:
        """[..., d] -> [..., d]. Where `mask` [...] is False, y is 0 and nothing is counted.

        `expert`, such as an earlier `routing.expert`, takes the place of the router's choice, and
        is weighted by this call's scores. The LoRAs are `grouped_experts`'s.
        """
        if expert is not None:
            expert, mask = self._given(x, expert, mask)
        call = self._call(x, mask, expert, gate_up_lora, down_lora)
        collecting = collect.is_collecting()
        is_counted = collecting or (self.training and self._buffers["routing_bias"] is not None)
        keep: Keep = "slots" if return_routing or is_counted else "nothing"
        found = self._run(call, keep)
        if torch.compiler.is_dynamo_compiling():
            outside_checkpoints(self._remember, call, found, collecting)
        else:
            self._remember(call, found, collecting)

        y = found.y
        if self.route_scale != 1:  # not `add`'s alpha, which Inductor drops when it fuses a matmul
            y = y * self.route_scale
        if self.shared is not None:
            y = y + self.shared(x, mask)
        if (self.switch_weight or self.z_weight) and self.training and found.probs.requires_grad:
            y = loss_scale.with_loss(y, self._own_loss(call, found))
        return (y, _routing(found, self.top_k, self.score)) if return_routing else y

    def _given(self, x: Tensor, expert: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The experts as [N, k], and a mask that also leaves out the tokens that have only -1."""
        if self.gate == "soft":
            raise ValueError("expert chooses among the experts, but gate='soft' runs them all")
        check_types(expert=expert)
        tokens, k = x.shape[:-1], self.top_k
        if k == 1 and expert.dim() == len(tokens):
            expert = expert[..., None]
        expert = as_int64("expert", expert, (*tokens, k), x.device)
        check_tensor("mask", mask, tokens, (torch.bool,), x.device)
        kept = (expert != -1).any(-1)
        return expert.reshape(-1, k), kept if mask is None else kept & mask

    def _call(
        self,
        x: Tensor,
        mask: Tensor | None,
        given: Tensor | None = None,
        gate_up_lora: Lora | None = None,
        down_lora: Lora | None = None,
    ) -> Call:
        """It is made anew each time, since adapters and FSDP swap the weights between calls."""
        activation, bias = named(self.activation), self._buffers["routing_bias"]
        first = "gate_up_proj" if activation.gated else "up_proj"
        own: Any = self._parameters  # where `getattr` takes ten times as long to find them
        if not ("router_weight" in own and first in own and "down_proj" in own):
            own = {name: getattr(self, name) for name in ("router_weight", first, "down_proj")}
        gate = Gate(
            self.gate, self.top_k, self.score, self.renormalize, self.num_groups, self.top_groups
        )
        bias = None if bias is None else bias.float()
        router = Router(own["router_weight"], gate, bias, mask, given)
        if isinstance(found := formats.read(own[first], own["down_proj"]), str):
            raise lacking(found)
        w_in = completed(found[0], "gate_up", None, gate_up_lora)
        w_out = completed(found[1], "down", None, down_lora)
        return Call(x, router, w_in, w_out, activation, result_type(x, w_out))

    def _run(self, call: Call, keep: Keep) -> Results:
        if exchange.is_sharded(call.w_out.data):
            return exchange.run(call, self.backend)
        return soft.run(call) if self.gate == "soft" else mixture.run(call, self.backend, keep)

    def _own_loss(self, call: Call, found: Results) -> Tensor:
        router: Any = call.routing
        loss: Any = 0
        if self.switch_weight:
            probs = as_probabilities(found.probs, self.score)
            loss = loss + self.switch_weight * switch_loss(probs, found.counts, self.top_k)
        if self.z_weight:
            kept = None if router.mask is None else router.mask.reshape(-1)
            loss = loss + self.z_weight * z_loss(log_norms(call.x, router.weight, kept), kept)
        return loss

    def _remember(self, call: Call, found: Results, collecting: bool) -> None:
        """For the router's losses and the routing bias."""
        router: Any = call.routing
        if (record := self._last_forward.remember(found, router, self.training)) is None:
            return
        if collecting:
            collect.add_call(record, call.x, router.weight, found.expert)
        if router.bias is not None and self.training and self.bias_rate:
            routing_bias.add_load(self, collect.unpadded_counts() if collecting else found.counts)

    @classmethod
    def from_dense(
        cls,
        gate: nn.Linear | Tensor,
        up: nn.Linear | Tensor,
        down: nn.Linear | Tensor,
        /,
        num_experts: int,
        **options: Any,
    ) -> SwitchMoE:
        """Starts every expert from the gated block down(f(gate(x)) * up(x)), and any shared expert
        from an output of 0. `options` are the layer's own.

        The output stays the same if the gate's weights add up to 1, as all do but the switch gate's
        without `renormalize`.
        """
        check_size("num_experts", num_experts)
        activation = named(options.get("activation", "swiglu"))
        gate_up, down_proj = dense_blocks.read(gate, up, down, activation)
        one = {"gate_up_proj": gate_up, "down_proj": down_proj}
        state = {name: w.expand(num_experts, *w.shape) for name, w in one.items()}
        layer = cls._from_state(state, **options)
        with torch.no_grad():
            layer.down_proj.div_(layer.route_scale)
            if layer.shared is not None:
                layer.shared.w_out.weight.zero_()
        return layer

    @classmethod
    def from_transformers(
        cls,
        block: nn.Module,
        *,
        force_top1: bool = False,
        bias_rate: float = 0.0,
        switch_weight: float = 0.0,
        z_weight: float = 0.0,
        backend: BackendName = "auto",
    ) -> SwitchMoE:
        """Copies a sparse block of transformers 5, or says what it cannot express.

        `force_top1` keeps the weights but sends each token to one expert, which changes the output.
        """
        options, state = sparse_blocks.read(block, force_top1)
        options |= {"bias_rate": bias_rate, "switch_weight": switch_weight, "z_weight": z_weight}
        layer = cls._from_state(state, backend=backend, **options)
        return layer.train(block.training)

    @classmethod
    def _from_state(cls, state: dict[str, Tensor], **options: Any) -> SwitchMoE:
        """Each tensor is copied in its own type, and what `state` lacks is new."""
        down = state["down_proj"]
        experts, d, h = down.shape
        layer = cls(d, h, experts, device=down.device, dtype=down.dtype, **options)
        own = layer.state_dict()
        for name, t in state.items():  # in place, since a large block may leave no room for a clone
            own[name] = own[name].to(t.dtype).copy_(t.detach())
        layer.load_state_dict(own, assign=True)
        return layer
