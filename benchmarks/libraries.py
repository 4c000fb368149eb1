"""Other libraries' expert kernels, behind the same signature as `rivals`' functions."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.rivals import Gate, Layer


def _routed(gate: Gate, experts: Callable[..., Tensor]) -> Layer:
    def layer(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor) -> Tensor:
        index, weights = gate(x, router)
        return experts(x, w_in, w_out, index, x.new_ones(len(x), 1) if weights is None else weights)

    return layer


def _transformers(implementation: str, experts: int, d: int, h: int) -> Callable[..., Tensor]:
    from transformers.models.mixtral.modeling_mixtral import MixtralConfig, MixtralExperts

    sizes = {"hidden_size": d, "intermediate_size": h, "num_local_experts": experts}
    with torch.device("meta"):
        module = MixtralExperts(MixtralConfig(experts_implementation=implementation, **sizes))

    def run(x: Tensor, w_in: Tensor, w_out: Tensor, *routing: Tensor) -> Tensor:
        module._parameters.update(gate_up_proj=w_in, down_proj=w_out)
        return module(x, *routing)

    return run


def _onnx_session(gate: Gate, router: Tensor, w_in: Tensor, w_out: Tensor) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    interleaved = w_in.unflatten(1, (2, -1)).transpose(1, 2).flatten(1, 2)
    weights = {"router": router.T, "w_in": interleaved, "w_out": w_out}
    moe = helper.make_node(
        "MoE",
        ["x", "logits", "w_in", "", "w_out"],
        ["y"],
        domain="com.microsoft",
        k=gate.k,
        normalize_routing_weights=int(gate.k > 1 or not gate.scaled),
        activation_type="swiglu",
        swiglu_fusion=1,
        activation_alpha=1.0,
        activation_beta=0.0,
    )
    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, ["n", w_in.shape[2]]) for n in "xy")
    constants = [numpy_helper.from_array(w.detach().numpy(), name) for name, w in weights.items()]
    nodes = [helper.make_node("MatMul", ["x", "router"], ["logits"]), moe]
    model = helper.make_model(
        helper.make_graph(nodes, "moe", [x], [y], constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)],
        ir_version=9,
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its threads spin within a call, but not between calls, where they would slow the others.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"]
    )


def _onnxruntime(gate: Gate) -> Layer:
    """A session for each set of weights, which is built on their first, untimed call."""
    sessions: dict[int, Any] = {}

    def layer(x: Tensor, *weights: Tensor) -> Tensor:
        if (session := sessions.get(id(weights[0]))) is None:
            session = sessions[id(weights[0])] = _onnx_session(gate, *weights)
        return torch.from_numpy(session.run(None, {"x": x.numpy()})[0])

    return layer


def start_zentorch(dtype: torch.dtype) -> bool:
    """Whether it is installed and takes that type."""
    if not importlib.util.find_spec("zentorch"):
        return False
    import zentorch

    # Its caches go by address, and an earlier case's weights may have lain where these will.
    torch.ops.zentorch.zentorch_flush_moe_weight_cache()
    torch.ops.zentorch.zentorch_clear_weight_cache()
    return dtype == torch.float32 or zentorch._C.is_bf16_supported()


def zentorch_experts(x: Tensor, index: Tensor, weights: Tensor, *experts: Tensor) -> Tensor:
    """`experts` are w_in and w_out, and for int8 their scales."""
    y, routing = torch.zeros_like(x), (weights.float(), index.int())
    torch.ops.zentorch.zentorch_fused_moe(
        y, x, *experts[:2], None, None, *routing, False, "silu", *experts[2:]
    )
    return y


def _zentorch() -> Callable[..., Tensor]:
    copies: dict[int, list[Tensor]] = {}  # it repacks weights in place on their first, untimed call

    def run(x: Tensor, w_in: Tensor, w_out: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        if id(w_in) not in copies:
            copies[id(w_in)] = [w.detach().clone() for w in (w_in, w_out)]
        return zentorch_experts(x, index, weights, *copies[id(w_in)])

    return run


def _liger() -> Callable[..., Tensor]:
    """It tunes itself on its first call at each width, and would keep that for any other N."""
    from liger_kernel.ops import fused_moe, fused_moe_kernels
    from triton.runtime import Autotuner

    for kernel in vars(fused_moe_kernels).values():
        if isinstance(kernel, Autotuner):
            kernel.cache.clear()

    def run(x: Tensor, w_in: Tensor, w_out: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        return fused_moe.LigerFusedMoEFunction.apply(x, w_in, w_out, index.int(), weights)

    return run


def installed(gate: Gate, w_out: Tensor, tokens: int, training: bool) -> dict[str, Layer]:
    """Those that are installed, and that run such a layer."""
    found, has = {}, importlib.util.find_spec
    if has("transformers"):
        # `batched_mm` copies an expert for each slot.
        is_generating = not w_out.is_cpu and not training and tokens * gate.k <= len(w_out)
        for name in ("eager", "grouped_mm", *(["batched_mm"] if is_generating else [])):
            found[f"transformers, {name}"] = _routed(gate, _transformers(name, *w_out.shape))
    if w_out.is_cpu and w_out.dtype == torch.float32 and not training and has("onnxruntime"):
        found["onnxruntime"] = _onnxruntime(gate)
    if w_out.is_cpu and not training and start_zentorch(w_out.dtype):
        found["zentorch"] = _routed(gate, _zentorch())
    if w_out.is_cuda and has("liger_kernel"):
        found["Liger"] = _routed(gate, _liger())
    return found
