"""Makes `save_pretrained` raise where `from_pretrained` would give another model.

`import shmoe` installs this once transformers' models are imported. It changes only a model that
holds a `SwitchMoE`, or experts that torchao has quantised.
"""

from __future__ import annotations

import copy
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from shmoe.nn.holders import holds_torchao
from shmoe.nn.moe import SwitchMoE

WRAPPERS = re.compile(r"\._(checkpoint|fsdp)_wrapped_module")  # which a state dict leaves out


def _mixtures(model: nn.Module) -> dict[str, dict[str, Any]]:
    layers = {path: m for path, m in model.named_modules() if isinstance(m, SwitchMoE)}
    return {WRAPPERS.sub("", path): layer.formula() for path, layer in layers.items()}


def _difference(model: Any) -> str | None:
    """Only weights are saved, and `from_pretrained` puts them into what the class builds."""
    if not (held := _mixtures(model)) or getattr(model, "_hf_peft_config_loaded", False):
        return None
    with torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            built = _mixtures(type(model)(copy.deepcopy(model.config)))
        except TypeError:  # it takes more than a config, so its caller decides what it builds
            return None
    kind = type(model).__name__
    for path, own in held.items():
        if path not in built:
            return f"{path} is a SwitchMoE, but {kind} builds none there"
        if differing := [name for name in own if own[name] != built[path][name]]:
            found, wanted = (
                ", ".join(f"{name}={each[name]!r}" for name in differing)
                for each in (own, built[path])
            )
            return f"{path} has {found}, but {kind} builds it with {wanted}"
    return None


def _checking(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def save_pretrained(self: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(self, "hf_quantizer", None) is None and any(map(holds_torchao, self.modules())):
            from shmoe.integrations import checkpoints

            checkpoints.attach(self)
        result = theirs(self, *args, **kwargs)  # first, so that no training is lost
        if difference := _difference(self):
            raise ValueError(
                f"the weights are saved, but from_pretrained would give another model: {difference}"
                ". Load them with a class that builds these layers (see SwitchMoEMixin), or keep "
                "a model's own blocks and use experts_implementation='shmoe'"
            )
        return result

    return save_pretrained


def install(models: Any) -> None:
    """`models` is `transformers.modeling_utils`."""
    models.PreTrainedModel.save_pretrained = _checking(models.PreTrainedModel.save_pretrained)
