"""An expert's formula, as a value that travels from the call to the kernel."""

from __future__ import annotations

import functools
import json
import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, get_args

Function = Literal["silu", "gelu", "gelu_tanh", "relu2"]  # mirrors Function in activations.h
ActivationName = Literal["swiglu", "geglu", "geglu_tanh", "reglu2", Function]
FUNCTIONS: tuple[Function, ...] = get_args(Function)
_GATED_ONLY = {"offset": 0.0, "interleaved": False}  # with their defaults


@dataclass(frozen=True)
class Activation:
    """function(min(gate, limit)) * (clamp(up, -limit, limit) + offset), for each hidden unit.

    function: "silu", which is g * sigmoid(alpha * g), "gelu", "gelu_tanh" or "relu2".
    gated: without it there is no `up`, and the unit is the function alone.
    limit_after: limits the function's value, and not its argument.
    interleaved: the rows of gate_up_proj are gate, up, gate, up, and not all the gates first.
    """

    function: Function = "silu"
    _: KW_ONLY
    gated: bool = True
    alpha: float = 1.0
    offset: float = 0.0
    limit: float | None = None
    limit_after: bool = False
    interleaved: bool = False
    text: str = field(init=False, repr=False, compare=False)  # as ops and exported programs hold it

    def __post_init__(self) -> None:
        if self.function not in FUNCTIONS:
            choices = ", ".join(map(repr, FUNCTIONS))
            raise ValueError(f"function is {self.function!r}, but must be one of {choices}")
        for name in ("gated", "limit_after", "interleaved"):
            if not isinstance(value := getattr(self, name), bool):
                raise TypeError(f"{name} is {value!r}, but must be True or False")
        for name in ("alpha", "offset") if self.limit is None else ("alpha", "offset", "limit"):
            value = getattr(self, name)
            if isinstance(value, (bool, str)) or not hasattr(value, "__float__"):
                raise TypeError(f"{name} is {value!r}, but must be a number")
            if not math.isfinite(value) or (name != "offset" and value <= 0):
                kind = "finite" if name == "offset" else "finite and above 0"
                raise ValueError(f"{name} is {value!r}, but must be {kind}")
            object.__setattr__(self, name, float(value))
        if self.alpha != 1 and self.function != "silu":
            raise ValueError(f"alpha is {self.alpha}, but only 'silu' has one")
        if self.limit_after and self.limit is None:
            raise ValueError("limit_after is True, but there is no limit")
        for name, default in _GATED_ONLY.items():
            if not self.gated and getattr(self, name) != default:
                raise ValueError(
                    f"{name} is {getattr(self, name)}, but without a gate there is no up"
                )
        object.__setattr__(self, "text", self._as_text())

    def _as_text(self) -> str:
        """JSON, written out because torch.compile cannot trace the library."""
        settings = (
            f'"gated": {self.gated}, "alpha": {self.alpha}, "offset": {self.offset}, '
            f'"limit": {"null" if self.limit is None else self.limit}, '
            f'"limit_after": {self.limit_after}, "interleaved": {self.interleaved}'
        )
        return "{" + f'"function": "{self.function}", {settings.lower()}' + "}"

    def rows(self, h: int) -> int:
        """Of the first projection, for h hidden units."""
        return 2 * h if self.gated else h


NAMED: dict[ActivationName, Activation] = {
    "swiglu": Activation("silu"),
    "geglu": Activation("gelu"),
    "geglu_tanh": Activation("gelu_tanh"),
    "reglu2": Activation("relu2"),
    **{function: Activation(function, gated=False) for function in FUNCTIONS},
}


def named(activation: ActivationName | Activation) -> Activation:
    if isinstance(activation, Activation):
        return activation
    if not isinstance(activation, str) or activation not in NAMED:
        names = ", ".join(map(repr, NAMED))
        raise ValueError(
            f"activation is {activation!r}, but must be one of {names}, or a shmoe.Activation"
        )
    return NAMED[activation]


@functools.lru_cache(1024)
def from_text(text: str) -> Activation:
    return Activation(**json.loads(text))
