"""How quantised checkpoints name and shape their tensors.

A layout turns a checkpoint's codes and scales into one `QuantizedTensor` under the weight's own
name. It only views them anew, so nothing is copied or widened.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from shmoe.ops.quantized_tensor import QuantizedTensor
from shmoe_kernels.checks import FLOATS, check_tensor
from shmoe_kernels.formats import (
    FP8,
    INT8,
    MXFP4,
    Format,
    Int4,
    Matrices,
    is_torchao,
    named,
    read_one,
)

OWN = "shmoe"
SCALES = "_scales"  # follows a weight's name in shmoe's own layout
OF_WEIGHTS = ("weight", "_proj", "_packed", "_blocks")
OF_TOKENS = ("input_scale", "activation_scale")  # for rounding them, which the kernels do not


class Packed(NamedTuple):
    """A weight's codes and scales, each of one matrix or of a stack."""

    codes: Tensor
    scales: Tensor
    format: Format
    transposed: bool = False


class Layout(NamedTuple):
    """The endings of a weight's keys, and the one that its own name has in their place."""

    codes: str
    scales: str
    read: Callable[[str, Tensor, Tensor], Packed]  # from the name, the codes and the scales
    unused: tuple[str, ...] = ()
    weight: str = ""


def _need(name: str, tensor: Tensor, *dtypes: torch.dtype) -> None:
    check_tensor(name, tensor, tensor.shape, dtypes, tensor.device)


def _mxfp4(name: str, blocks: Tensor, scales: Tensor) -> Packed:
    """gpt-oss's, whose parameters are [E, inputs, outputs]."""
    check_tensor(f"{name}_blocks", blocks, (*scales.shape, 16), (torch.uint8,), blocks.device)
    return Packed(blocks.flatten(-2), scales, MXFP4((1, 32)), transposed=True)


def _eight_bits(block: tuple[int, int] | None) -> Callable[[str, Tensor, Tensor], Packed]:
    def read(name: str, codes: Tensor, scales: Tensor) -> Packed:
        _need(name, codes, torch.float8_e4m3fn, torch.int8)
        stack = codes.shape[:-2]
        if block is None and scales.numel() in (stack.numel(), codes.shape[:-1].numel()):
            scales = scales.view(*stack, -1, 1).expand(*codes.shape[:-1], 1)
        if codes.dtype == torch.int8:
            return Packed(codes, scales.float(), INT8)
        scales = scales if scales.dtype in FLOATS else scales.view(torch.float8_e8m0fnu).float()
        return Packed(codes.view(torch.uint8), scales, FP8(block or (1, 0)))

    return read


def _int4(sizes: set[int]) -> Callable[[str, Tensor, Tensor], Packed]:
    """`sizes` are the groups' that the checkpoint has, with 0 for a whole row."""

    def read(name: str, words: Tensor, scales: Tensor) -> Packed:
        _need(f"{name}_packed", words, torch.int32)
        size = 8 * words.shape[-1] // scales.shape[-1]
        size = size if size in sizes else min(sizes)
        return Packed(words.view(torch.uint8), scales, Int4((1, size)))

    return read


def _own(tensors: Mapping[str, Any]) -> Callable[[str, Tensor, Tensor], Packed]:
    def read(name: str, codes: Tensor, scales: Tensor) -> Packed:
        if name not in tensors:
            raise ValueError(f"the checkpoint's quantization_config does not describe {name}")
        return Packed(codes[0], scales, named(tensors[name]["format"]), tensors[name]["transposed"])

    return read


def _from_torchao(name: str, t: Tensor) -> QuantizedTensor:
    if isinstance(found := read_one(t), str):
        raise TypeError(
            f"{name} has {found}, which shmoe's layout lacks. To save those, quantise the model as "
            "it loads, with quantization_config=TorchAoConfig(...)"
        )
    layout = found.format.name, False, t.dim()
    codes, scales = found.data.contiguous(), cast(Tensor, found.scales).contiguous()
    return QuantizedTensor(codes, scales, layout, t.dtype)


def flattened(state: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """A state dict in shmoe's own layout, and its `tensors`. The codes get one more dimension, so
    that a loader which does not know them stops at their shape."""
    flat, tensors = dict(state), {}
    for name, given in state.items():
        t = _from_torchao(name, given) if is_torchao(given) else given
        if isinstance(t, QuantizedTensor):
            codes, scales = (inner if t.dim() == 3 else inner[0] for inner in (t.codes, t.scales))
            flat[name], flat[name + SCALES] = codes[None], scales
            tensors[name] = {"format": t.format.name, "transposed": t.transposed}
    return flat, tensors


def _compressed_tensors(config: Mapping[str, Any]) -> list[Layout] | str:
    schemes = [group.get("weights") or {} for group in (config.get("config_groups") or {}).values()]
    kinds = {f"{scheme.get('type')}{scheme.get('num_bits')}" for scheme in schemes}
    blocks = {tuple(scheme.get("block_structure") or ()) for scheme in schemes}
    sizes = {max(scheme.get("group_size") or 0, 0) for scheme in schemes}
    if any(not scheme.get("symmetric", True) for scheme in schemes):
        return "compressed-tensors with zero points"
    if any(scheme.get("actorder") in (True, "group", "dynamic") for scheme in schemes):
        return "compressed-tensors with reordered columns"
    if any(config.get(key) for key in ("transform_config", "sparsity_config", "kv_cache_scheme")):
        return "compressed-tensors with transforms, sparsity or a quantised cache"
    if config.get("quantization_status", "compressed") == "compressed":
        if kinds == {"int4"} and config.get("format") == "pack-quantized":
            return [Layout("_packed", "_scale", _int4(sizes), ("_shape",))]
        is_plain = config.get("format") != "pack-quantized" and sizes == {0} and len(blocks) == 1
        if is_plain and kinds <= {"float8", "int8"}:
            return [Layout("", "_scale", _eight_bits(blocks.pop() or None))]
    return f"compressed-tensors of {', '.join(sorted(kinds))} as {config.get('format')}"


def layouts_of(config: Mapping[str, Any]) -> list[Layout] | str | None:
    """For a checkpoint's `quantization_config`: or what it has that the kernels lack, or None for
    a method of quantising that shmoe has no part in."""
    method = config.get("quant_method")
    if method == OWN:
        return [Layout("", SCALES, _own(config.get("tensors") or {}))]
    if method == "mxfp4":
        return [Layout("_blocks", "_scales", _mxfp4)]
    if method == "fp8":
        block = config.get("weight_block_size", (128, 128))
        read = _eight_bits(block and tuple(block))
        renamed = [
            Layout(".weight", end, read, weight=".weight") for end in (".scale", ".qscale_weight")
        ]
        return [Layout("", "_scale_inv", read), *renamed]
    return _compressed_tensors(config) if method == "compressed-tensors" else None


def _whole(name: str, packed: Packed, dtype: torch.dtype) -> QuantizedTensor:
    codes, scales, format, transposed = packed
    dims = codes.dim()
    if dims == 2:
        codes, scales = codes[None], scales[None]
    Matrices(codes, format, scales).check(name, ("E", "outputs", "inputs"), codes.device)
    if not (scales != 255 if isinstance(format, MXFP4) else scales.isfinite()).all():
        raise ValueError(f"the scales of {name} hold NaN or infinity")
    layout = format.name, transposed, dims
    return QuantizedTensor(codes.contiguous(), scales.contiguous(), layout, dtype)


def packed(
    state: Mapping[str, Any], config: Mapping[str, Any], dtype: torch.dtype
) -> dict[str, Any]:
    """`state` with each weight's codes and scales as one tensor. Its values may be lazy slices."""
    result = {key: value for key, value in state.items() if not key.endswith(OF_TOKENS)}
    for layout in cast(list[Layout], layouts_of(config)):
        for key in [key for key in result if key.endswith(layout.codes)]:
            base = key.removesuffix(layout.codes)
            if base + layout.scales not in result or state[key][...].dtype in FLOATS:
                continue
            name, codes, scales = (
                base + layout.weight,
                result.pop(key),
                result.pop(base + layout.scales),
            )
            for ending in layout.unused:
                result.pop(base + ending, None)
            result[name] = _whole(name, layout.read(name, codes[...], scales[...]), dtype)
    for key, value in result.items():
        if (
            key.endswith(OF_WEIGHTS)
            and not isinstance(value, QuantizedTensor)
            and value[...].dtype not in FLOATS
        ):
            raise ValueError(
                f"the checkpoint has {key} in {value[...].dtype}, but lacks its scales"
            )
        if re.search(r"(weight|_proj)_scale(s|_inv)?$", key):
            raise ValueError(f"the checkpoint has {key}, but lacks the codes that it scales")
    return result
