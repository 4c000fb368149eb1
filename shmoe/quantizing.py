"""Quantises a whole model's experts in place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from shmoe.nn.holders import is_hooked, projections_of
from shmoe.ops.quantize import Activations, FormatName, check_weights, format_for, in_format
from shmoe_kernels.formats import Format

Model = TypeVar("Model", bound=nn.Module)


class _Place(NamedTuple):
    """Of a parameter that is to be quantised."""

    path: str
    module: nn.Module
    name: str
    format: Format
    is_transposed: bool = False

    def weights(self) -> Tensor:
        """[..., outputs, inputs]."""
        weights = getattr(self.module, self.name)
        return weights.mT if self.is_transposed else weights


def _experts(found: dict[str, nn.Module], format: Format) -> Iterator[_Place]:
    for path, module in found.items():
        for name in projections_of(module):
            yield _Place(path, module, name, format, getattr(module, "is_transposed", False))


def _linears(model: nn.Module, found: dict[str, Any], format: Format) -> Iterator[_Place]:
    """A layer beside the experts that gives one output for each is their router, and stays."""
    routers = {(path.rpartition(".")[0], len(m.down_proj)) for path, m in found.items()}
    for path, module in model.named_modules():
        if type(module) is nn.Linear and not any(
            path.startswith(block) and module.out_features == experts for block, experts in routers
        ):
            yield _Place(path, module, "weight", format)


def quantize_experts(
    model: Model,
    format: FormatName,
    *,
    group_size: int | None = None,
    activations: Activations = None,
    linears: FormatName | None = None,
) -> Model:
    """Quantises every `SwitchMoE` in `model`, and every experts module of transformers, in place.

    `format`, `group_size` and `activations` are `quantize`'s. `linears` is a format for the model's
    `nn.Linear` layers too, apart from its routers. Weights that are in their format already keep
    their codes. An error leaves the model as it was.
    """
    found = {path: module for path, module in model.named_modules() if projections_of(module)}
    if not found:
        raise ValueError(
            f"this {type(model).__name__} holds no SwitchMoE, and no experts of transformers 5"
        )
    for module in model.modules():
        if (method := getattr(module, "quantization_method", "shmoe")) != "shmoe":
            raise ValueError(f"this model is quantised by {method} already; load it without that")
    places = list(_experts(found, format_for(format, group_size, activations)))
    if linears is not None:
        rounded = None if linears == "fp8" else activations
        places += _linears(model, found, format_for(linears, None, rounded))
    for place in places:
        check_weights(f"{place.path}.{place.name}".lstrip("."), place.weights(), place.format)

    is_transformers = any(hasattr(m, "config_class") or is_hooked(m) for m in model.modules())
    if is_transformers:
        from shmoe.integrations.transformers import hold_quantized
    for place in places:
        small = in_format(place.weights(), place.format)
        small_parameter = nn.Parameter(small.mT if place.is_transposed else small, False)
        setattr(place.module, place.name, small_parameter)
    if is_transformers:
        hold_quantized(model)
    return model
