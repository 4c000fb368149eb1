"""Everything that a Forecaster can be told. docs/forecasting.md describes each setting."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from shmoe.errors import InputError
from shmoe.nn.config import SwitchHurdleConfig
from shmoe.ops.backends import BackendName
from shmoe_kernels._activation import ActivationName
from shmoe_kernels.call import GateKind
from shmoe_kernels.checks import check_choice, check_size

MAX_WINDOW = 2000  # for h and input_size; attention is quadratic in them
FEATURE_SETS = (1, 2)
# The settings that format version 1 lacked, at the values that give its results.
VERSION_1: dict[str, Any] = {"outliers": "keep", "holidays": None, "feature_set": 1}
LISTS = ("futr_exog_list", "hist_exog_list", "stat_exog_list", "cat_exog_list")
_OF_THE_NETWORK = (
    *("input_size", "long_range", "feature_set", "d_model", "d_hidden", "d_decoder"),
    *("num_heads", "num_layers", "num_experts", "self_attention", "gate", "activation"),
    "objective",
)
Gaps = Literal["zero", "mask", "error"]
Ends = Literal["series", "shared"]
Duplicates = Literal["error", "sum"]
Negative = Literal["error", "clip"]
Fractional = Literal["error", "round"]
Outliers = Literal["cap", "keep", "mask"]
Objective = Literal["probabilistic", "hybrid"]
StartName = Literal["scratch", "pretrained", "current"]
CHOICES = {
    "gaps": get_args(Gaps),
    "ends": get_args(Ends),
    "duplicates": get_args(Duplicates),
    "negative": get_args(Negative),
    "fractional": get_args(Fractional),
    "outliers": get_args(Outliers),
    "objective": get_args(Objective),
}


@dataclass(frozen=True)
class Settings:
    h: int = 28
    freq: str | int | None = None
    input_size: int | None = None
    max_steps: int | None = None
    seed: int = 0

    futr_exog_list: Sequence[str] = ()
    hist_exog_list: Sequence[str] = ()
    stat_exog_list: Sequence[str] = ()
    cat_exog_list: Sequence[str] = ()
    id_col: str = "unique_id"
    time_col: str = "ds"
    target_col: str = "y"
    mask_col: str | None = None
    gaps: Gaps = "zero"
    ends: Ends = "series"
    duplicates: Duplicates = "error"
    negative: Negative = "error"
    fractional: Fractional = "error"
    long_range: bool = True

    d_model: int = SwitchHurdleConfig.d_model
    d_hidden: int = SwitchHurdleConfig.d_hidden
    d_decoder: int = SwitchHurdleConfig.d_decoder
    num_heads: int = SwitchHurdleConfig.num_heads
    num_layers: int = SwitchHurdleConfig.num_layers
    num_experts: int = SwitchHurdleConfig.num_experts
    self_attention: bool = SwitchHurdleConfig.self_attention
    gate: GateKind = SwitchHurdleConfig.gate
    activation: ActivationName = SwitchHurdleConfig.activation

    objective: Objective = "probabilistic"
    balance_weight: float = 0.01
    epoch_steps: int = 200
    batch_size: int = 128
    learning_rate: float = 4e-3
    weight_decay: float = 0.05
    forcing_share: float = 0.1
    averaging_share: float = 0.15
    unknown_rate: float = 0.05
    recency: float = 1.0
    val_size: int = 0
    val_check_steps: int = 100
    early_stop_patience_steps: int = 3

    backend: BackendName = "auto"
    device: str | None = None
    progress: bool = True
    checkpoint: str | None = None
    checkpoint_steps: int = 200

    outliers: Outliers = "cap"
    holidays: str | None = None
    feature_set: int = FEATURE_SETS[-1]
    start: StartName | None = None
    open_col: str | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _plain(field.name, getattr(self, field.name)))
        try:
            self._check()
        except ValueError as error:
            raise InputError(str(error)) from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(VERSION_1 | state)

    def _check(self) -> None:
        for name, allowed in CHOICES.items():
            check_choice(name, getattr(self, name), allowed)
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.type == "int" or (field.type == "int | None" and value is not None):
                check_size(name, value, least=0 if name in ("seed", "val_size", "max_steps") else 1)
            if field.type == "float" and not (
                isinstance(value, int | float) and 0 <= value < math.inf
            ):
                raise ValueError(f"{name} is {value!r}, but must be a number from 0 up")
            if name in ("h", "input_size") and (value or 0) > MAX_WINDOW:
                raise ValueError(f"{name} is {value:,}, but the limit is {MAX_WINDOW:,} periods")
        if self.seed >= 2**63:
            raise ValueError(f"seed is {self.seed}, but must be below 2**63")
        if self.feature_set not in FEATURE_SETS:
            raise ValueError(f"feature_set is {self.feature_set}, but must be in {FEATURE_SETS}")
        self.network()
        self._check_start()
        covariates = [*self.futr_exog_list, *self.hist_exog_list, *self.stat_exog_list]
        columns = [self.id_col, self.time_col, self.target_col, *covariates]
        if twice := [name for name in columns if columns.count(name) > 1]:
            raise ValueError(f"column {twice[0]!r} is given two roles")
        if stray := [name for name in self.cat_exog_list if name not in covariates]:
            raise ValueError(f"cat_exog_list names {stray[0]!r}, which is in no other *_exog_list")

    def _check_start(self) -> None:
        if self.start is not None:
            check_choice("start", self.start, get_args(StartName))
        if self.start == "scratch" and self.max_steps == 0:
            raise ValueError("max_steps is 0, but start='scratch' needs training")
        if (own := self._own_network) and self._start == "pretrained":
            cause = "max_steps=0" if self.start is None else "start='pretrained'"
            raise ValueError(f"{cause} takes the pretrained network, whose {own[0]} is fixed")

    @property
    def _own_network(self) -> list[str]:
        """The settings that ask for another network than the pretrained one."""
        return [name for name in _OF_THE_NETWORK if getattr(self, name) != getattr(Settings, name)]

    @property
    def _start(self) -> str:
        is_own = self._own_network and self.max_steps != 0
        return self.start or ("scratch" if is_own else "pretrained")

    def network(self, **inputs: Any) -> SwitchHurdleConfig:
        """The network's config, given the sizes of its inputs."""
        shared = {f.name for f in dataclasses.fields(SwitchHurdleConfig)} - {"input_size"}
        own = {name: value for name, value in vars(self).items() if name in shared}
        return SwitchHurdleConfig(horizon=self.h, **own, **inputs)

    def replace(self, **changes: Any) -> Settings:
        return dataclasses.replace(self, **changes)

    def portable(self) -> dict[str, Any]:
        """The settings that shape the model, without those that describe one machine or run."""
        local = ("backend", "device", "progress", "checkpoint", "checkpoint_steps")
        return {name: value for name, value in vars(self).items() if name not in local}


def _plain(name: str, value: Any) -> Any:
    """The value as JSON can hold it."""
    if name in LISTS:
        return () if value is None else (value,) if isinstance(value, str) else tuple(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if name in ("freq", "device", "checkpoint"):
        return getattr(value, "freqstr", str(value))
    return value
