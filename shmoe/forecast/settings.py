"""Everything that a Forecaster can be told. docs/forecasting.md describes each setting."""

from __future__ import annotations

import copy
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
LISTS = ("futr_exog_list", "hist_exog_list", "stat_exog_list", "cat_exog_list", "static_cols")
SIZES = (
    *("d_model", "d_hidden", "d_decoder", "num_heads", "num_layers", "num_experts"),
    *("self_attention", "gate", "activation"),
)
# The network's settings where they are not given: of a new network, and of the shipped one.
SCRATCH: dict[str, Any] = {"input_size": None, "long_range": True, "feature_set": 2}
SCRATCH |= {name: getattr(SwitchHurdleConfig, name) for name in SIZES}
PRETRAINED = SCRATCH | {"feature_set": 6, "gate": "switch"}
PRETRAINED |= {"d_model": 64, "d_hidden": 96, "d_decoder": 256, "num_heads": 4}
SCRATCH_SETS = (1, 2)
FOLLOW_THE_START = ("start", *SCRATCH)
NOT_GIVEN: Any = None
Gaps = Literal["zero", "mask", "error"]
Ends = Literal["series", "shared"]
Duplicates = Literal["error", "sum"]
Negative = Literal["error", "clip"]
Fractional = Literal["keep", "round", "error"]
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
    "start": get_args(StartName),
}


@dataclass(frozen=True)
class Settings:
    """The start and the network's settings always hold values. `given` names those of them that the
    user chose; the others follow the start, and then the fitted network."""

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
    open_col: str | None = None
    sold_out_col: str | None = None
    gaps: Gaps = "zero"
    ends: Ends = "series"
    duplicates: Duplicates = "error"
    negative: Negative = "error"
    fractional: Fractional = "keep"
    outliers: Outliers = "cap"
    holidays: str | None = None
    static_cols: Sequence[str] = ()

    start: StartName = NOT_GIVEN
    feature_set: int = NOT_GIVEN
    long_range: bool = NOT_GIVEN
    d_model: int = NOT_GIVEN
    d_hidden: int = NOT_GIVEN
    d_decoder: int = NOT_GIVEN
    num_heads: int = NOT_GIVEN
    num_layers: int = NOT_GIVEN
    num_experts: int = NOT_GIVEN
    self_attention: bool = NOT_GIVEN
    gate: GateKind = NOT_GIVEN
    activation: ActivationName = NOT_GIVEN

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

    given: tuple[str, ...] = dataclasses.field(default=(), init=False)

    def __post_init__(self) -> None:
        values = vars(self)
        values |= {name: _plain(name, value) for name, value in values.items()}
        given = tuple(name for name in FOLLOW_THE_START if values[name] is not None)
        is_own = (set(given) & set(SCRATCH) or self.objective == "hybrid") and self.max_steps != 0
        start = self.start or ("scratch" if is_own else "pretrained")
        usual = {**(PRETRAINED if start == "pretrained" else SCRATCH), "start": start}
        values |= {name: usual[name] for name in usual if name not in given} | {"given": given}
        try:
            self._check()
        except ValueError as error:
            raise InputError(str(error)) from None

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
        self._check_start()
        self.network()
        covariates = [*self.futr_exog_list, *self.hist_exog_list, *self.stat_exog_list]
        columns = [self.id_col, self.time_col, self.target_col, *covariates]
        if twice := [name for name in columns if columns.count(name) > 1]:
            raise ValueError(f"column {twice[0]!r} is given two roles")
        if self.sold_out_col and self.sold_out_col in (*columns[:3], self.mask_col, self.open_col):
            raise ValueError(f"column {self.sold_out_col!r} is given two roles")
        if stray := [name for name in self.cat_exog_list if name not in covariates]:
            raise ValueError(f"cat_exog_list names {stray[0]!r}, which is in no other *_exog_list")

    def _check_start(self) -> None:
        if self.start == "scratch" and self.max_steps == 0:
            raise ValueError("max_steps is 0, but start='scratch' needs training")
        if self.start == "scratch" and self.feature_set not in SCRATCH_SETS:
            raise ValueError(f"feature_set is {self.feature_set}, but must be in {SCRATCH_SETS}")
        if self.start == "pretrained":
            cause = "start='pretrained'" if "start" in self.given else "max_steps=0"
            for name, value in (PRETRAINED | {"objective": "probabilistic"}).items():
                if getattr(self, name) != value:
                    raise ValueError(f"{cause} takes the pretrained network, whose {name} is fixed")

    def network(self, **inputs: Any) -> SwitchHurdleConfig:
        """The network's config, given the sizes of its inputs."""
        shared = {f.name for f in dataclasses.fields(SwitchHurdleConfig)} - {"input_size"}
        own = {name: value for name, value in vars(self).items() if name in shared}
        return SwitchHurdleConfig(horizon=self.h, **own, **inputs)

    def as_given(self) -> dict[str, Any]:
        """The arguments that make these settings."""
        values = {name: value for name, value in vars(self).items() if name != "given"}
        return values | {name: None for name in FOLLOW_THE_START if name not in self.given}

    def replace(self, **changes: Any) -> Settings:
        return type(self)(**self.as_given() | changes)

    def filled(self, **found: Any) -> Settings:
        """With what a fitted network has, for the settings that were not given."""
        result = copy.copy(self)
        vars(result).update({name: found[name] for name in found if name not in self.given})
        return result

    def portable(self) -> dict[str, Any]:
        """`as_given`, without the settings that describe one machine or run."""
        local = ("backend", "device", "progress", "checkpoint", "checkpoint_steps")
        return {name: value for name, value in self.as_given().items() if name not in local}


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
