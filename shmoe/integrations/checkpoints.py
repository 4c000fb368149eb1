"""Loads and saves a transformers model with its quantised weights still packed.

transformers chooses a quantiser by the checkpoint alone, and on a CPU its own widen every weight.
So `install` wraps two steps of `from_pretrained`, which differ only for a model that is asked to
run on shmoe.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import nn
from transformers import modeling_utils
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.quantizers.auto import AutoHfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from shmoe.integrations import layouts
from shmoe.integrations.layouts import OWN
from shmoe.nn.holders import IMPLEMENTATION, PROJECTIONS, projections_of
from shmoe.ops.quantized_tensor import QuantizedTensor, with_group_rows

VERSION = 1  # of shmoe's own layout


@register_quantization_config(OWN)
class ShmoeConfig(QuantizationConfigMixin):
    """`tensors` has each quantised weight's format, as it was last saved."""

    def __init__(
        self, tensors: dict[str, Any] | None = None, version: int = VERSION, **_: Any
    ) -> None:
        if version > VERSION:
            raise ValueError(
                f"this checkpoint has version {version} of shmoe's layout; upgrade shmoe"
            )
        self.quant_method: Any = OWN
        self.version, self.tensors = version, tensors or {}


def _settle_experts(module: nn.Module) -> None:
    """Gates and ups that were joined within a block have finer groups than the way down."""
    pair: dict[str, Any] = projections_of(module)
    if all(isinstance(p, QuantizedTensor) for p in pair.values()):
        rows = math.gcd(*(p.format.group[0] for p in pair.values()))
        for name, p in pair.items():
            setattr(module, name, nn.Parameter(with_group_rows(p, rows), False))


@register_quantizer(OWN)
class ShmoeQuantizer(HfQuantizer):
    """`source` is the `quantization_config` of the checkpoint that it loads."""

    quantization_config: ShmoeConfig
    is_trainable = is_qat_trainable = is_compileable = True  # all but the quantised weights train

    def __init__(
        self, quantization_config: ShmoeConfig, source: dict[str, Any] | None = None, **options: Any
    ) -> None:
        super().__init__(quantization_config, **options)
        self.source = source or quantization_config.to_dict()

    def is_serializable(self) -> bool:
        return True

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        for module in model.modules():
            is_experts = bool(projections_of(module))
            for name, p in list(module.named_parameters(recurse=False)):
                if isinstance(p, QuantizedTensor):
                    p.requires_grad_(False)
                    if not is_experts and not isinstance(module, nn.Linear):  # an embedding, say
                        setattr(module, name, nn.Parameter(p.dequantize()))
            if is_experts:
                _settle_experts(module)
        _untie(model)
        return model

    def get_state_dict_and_metadata(self, model: Any) -> tuple[dict[str, Any], dict[str, str]]:
        state, tensors = layouts.flattened(model.state_dict())
        model.config.quantization_config = self.quantization_config = ShmoeConfig(tensors)
        model._weight_conversions = []  # so that the tensors keep the names that the config gives
        return state, {}


def _untie(model: Any) -> None:
    """A head that was quantised no longer is the embedding."""
    for each in model.modules():
        tied = getattr(each, "all_tied_weights_keys", None) or {}
        if any(isinstance(each.get_parameter(name), QuantizedTensor) for name in tied):
            for config in (each.config, each.config.get_text_config()):
                config.tie_word_embeddings = False
            each.all_tied_weights_keys = {}


def attach(model: Any) -> None:
    """Lets a model whose weights were quantised in memory be saved."""
    model.hf_quantizer = ShmoeQuantizer(ShmoeConfig())
    model.config.quantization_config = model.hf_quantizer.quantization_config
    _untie(model)


def _reads(source: dict[str, Any], text_config: Any) -> bool:
    """Whether shmoe loads a checkpoint that has this `quantization_config`."""
    if not AutoHfQuantizer.supports_quant_method(source):
        raise ValueError(
            f"the checkpoint is quantised by {source.get('quant_method')!r}, which neither shmoe "
            "nor transformers can read"
        )
    found = layouts.layouts_of(source)
    if getattr(text_config, "expert_dtype", None) == "fp4":
        found = "FP4 experts among FP8 weights"
    if isinstance(found, str):
        message = (
            f"the checkpoint has {found}, which shmoe's kernels lack, so transformers loads it"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return isinstance(found, list)


def _choosing(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def choose(config: Any, asked: Any, device_map: Any, *others: Any, **more: Any) -> Any:
        both = config, config.get_text_config(decoder=True)
        given = (getattr(each, "quantization_config", None) for each in both)
        source = dict(next(filter(None, given), {}))
        is_asked_for = any(each._experts_implementation == IMPLEMENTATION for each in both)
        if source.get("quant_method") == OWN:
            config._experts_implementation = config._experts_implementation or IMPLEMENTATION
        elif source and is_asked_for and asked is None and _reads(source, both[1]):
            return ShmoeQuantizer(ShmoeConfig(), source), config, device_map
        return theirs(config, asked, device_map, *others, **more)

    return choose


def _packing(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def load(model: Any, state_dict: Any, load_config: Any, *others: Any, **more: Any) -> Any:
        quantizer = load_config.hf_quantizer
        if not isinstance(quantizer, ShmoeQuantizer):
            return theirs(model, state_dict, load_config, *others, **more)
        state = layouts.packed(state_dict, quantizer.source, load_config.dtype)
        report, index = theirs(model, state, load_config, *others, **more)
        if missing := sorted(key for key in report.missing_keys if key.endswith(PROJECTIONS)):
            raise ValueError(f"the checkpoint lacks {missing[0]}, or a part of it")
        return report, index

    return load


def install() -> None:
    loader: Any = modeling_utils
    loader.get_hf_quantizer = _choosing(loader.get_hf_quantizer)
    loader.convert_and_load_state_dict_in_model = _packing(
        loader.convert_and_load_state_dict_in_model
    )
