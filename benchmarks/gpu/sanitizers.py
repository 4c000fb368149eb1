"""compute-sanitizer on every kernel, at small shapes. As a program, this is what it watches."""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import shmoe
from benchmarks.cases import Shape
from benchmarks.gpu import at_scale, card, compiling, parity
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE
from shmoe.ops.projection import linear
from shmoe.ops.quantize import FormatName
from shmoe_kernels.triton import driver

FOUND_ERRORS = 86  # the exit status that the sanitizer is told to give
GPT_OSS = shmoe.Activation(alpha=1.702, offset=1, limit=7, interleaved=True)


def _layer(shape: Shape, gate: str, dtype: torch.dtype, training: bool = True) -> None:
    layer = parity.new_layer(shape, gate, dtype).requires_grad_(training)
    x = torch.randn(shape[:2], device=DEVICE, dtype=dtype, requires_grad=training)
    y = layer(x, torch.arange(shape.n, device=DEVICE) % 7 != 6)
    if training:
        y.backward(y.detach())


def _groups_and_given_experts() -> None:
    options = {"gate": "switch", "backend": "triton", "device": DEVICE, **at_scale.ROUTING}
    layer, x = shmoe.SwitchMoE(32, 16, 136, **options), torch.randn(21, 32, device=DEVICE)
    with torch.no_grad():
        layer(x, expert=layer(x, return_routing=True)[1].expert)


def _experts(shape: Shape) -> None:
    n, d, h, experts, k = shape
    shapes = (n, d), (n, k), (experts, d, 2 * h), (experts, h, d), (experts, 2 * h), (experts, d)
    x, weights, w_in, w_out, b_in, b_out = (
        torch.randn(shape, device=DEVICE, dtype=torch.bfloat16, requires_grad=True)
        for shape in shapes
    )
    options = {"activation": GPT_OSS, "gate_up_bias": b_in, "down_bias": b_out, "backend": "triton"}
    index = torch.randint(-1, experts, (n, k), device=DEVICE)
    y = shmoe.grouped_experts(x, index, weights, w_in.mT, w_out.mT, **options)
    y.backward(y.detach())


def _quantized(shape: Shape, format: FormatName) -> None:
    n, d, h, experts, k = shape
    new = partial(torch.randn, device=DEVICE, dtype=torch.bfloat16)
    w_in, w_out = (shmoe.quantize(new(experts, *s), format) for s in ((2 * h, d), (d, h)))
    x, index = new(n, d, requires_grad=True), torch.randint(-1, experts, (n, k), device=DEVICE)
    factors = (new(experts, *s, requires_grad=True) for s in ((3, h), (d, 3)))
    y = shmoe.grouped_experts(
        x, index, new(n, k), w_in, w_out, down_lora=(*factors, 1.0), backend="triton"
    )
    y.backward(y.detach())
    linear(x.detach(), w_in[0].matrices(), None, "triton")


def _network() -> None:
    config = shmoe.SwitchHurdleConfig(input_size=9, horizon=3, num_layers=1, backend="triton")
    network, new = shmoe.SwitchHurdle(config).to(DEVICE), partial(torch.ones, device=DEVICE)
    past = new(2, 9, 1), new(2, 9, 0).long(), new(2, 9).bool()
    others = new(2, 3, 0), new(2, 3, 0).long(), new(2, 0), new(2, 0).long()
    batch = shmoe.Batch(*past, *others, new(2), new(2), new(2, 3), new(2, 3).bool())
    forecast = network.predict(batch)
    shmoe.hurdle_nb_nll(forecast.logits, forecast.mu, forecast.alpha, new(2, 3), backend="triton")
    forecast.sample((2,))


def _likelihood() -> None:
    """Its gradients are sums over rows, over columns and over neither."""
    shapes = (19, 1), (2, 19, 37), (37,)
    parameters = [torch.rand(shape, device=DEVICE, requires_grad=True) for shape in shapes]
    target = torch.poisson(parameters[1].detach())
    shmoe.zinb_nll(*parameters, target, backend="triton").backward()


CALLS: list[Callable[[], Any]] = [
    partial(_layer, Shape(1, 272, 48, 128, 4), "switch", torch.bfloat16, training=False),
    partial(_layer, Shape(21, 272, 16, 16, 2), "switch", torch.bfloat16),
    partial(_layer, Shape(70, 272, 144, 2, 2), "switch", torch.bfloat16),
    partial(_layer, Shape(70, 33, 47, 3, 2), "ste", torch.float32),
    partial(_layer, Shape(70, 128, 80, 4), "ste", torch.bfloat16),
    partial(_experts, Shape(5, 272, 48, 3, 2)),
    partial(_quantized, Shape(5, 96, 32, 3, 2), "mxfp4"),
    _groups_and_given_experts,
    _likelihood,
    _network,
]


def _find_sanitizer() -> str | None:
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda")) / "bin"
    return shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)


def read_report(exit_status: int, output: str) -> Row:
    if "Device not supported" in output:
        return {"skipped": "compute-sanitizer does not support this device"}
    summary = re.findall(r"(?:ERROR|RACECHECK) SUMMARY: (.*)", output)
    return {"report": summary[-1] if summary else "none", "ok": exit_status == 0 and bool(summary)}


def check(tool: str, run: Run) -> Iterator[Row]:
    """In a rehearsal the emulator's own checks of memory and of races stand in for the tool."""
    command, sanitizer = [sys.executable, "-m", __name__], _find_sanitizer()
    if not run.rehearse and sanitizer is None:
        yield {"tool": tool, "skipped": "compute-sanitizer is not on the PATH or in $CUDA_HOME/bin"}
        return
    compiling.ahead_of(CALLS)
    names = sorted({a.kernel.__name__ for call in CALLS for a in compiling.launches_of(call)})
    if run.rehearse:
        command.append("--rehearse")
    else:
        ours_alone = [word for name in names for word in ("--kernel-name", f"kns={name}")]
        options = "--tool", tool, "--error-exitcode", str(FOUND_ERRORS), *ours_alone
        patient = "--launch-timeout", "0"  # importing torch can outlast its default
        command = [sanitizer, *options, *patient, *command]
    # torch's allocator would hide an overrun inside one of its large blocks.
    environment = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    result = subprocess.run(command, env=environment, errors="replace", **streams)
    print(result.stdout, flush=True)
    yield {"tool": tool, "kernels": names, **read_report(result.returncode, result.stdout)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true")
    rehearse = parser.parse_args().rehearse
    # An ordinary launch gives each buffer an allocation of its own.
    with card.opened(rehearse), mock.patch.object(driver, "launches_directly", return_value=False):
        for call in CALLS:
            call()
    if rehearse:
        print("ERROR SUMMARY: 0 errors in the emulator")  # which has raised if it found any
    else:
        torch.cuda.synchronize()
