"""What only a GPU can show, and what its plans and compiler can show without one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import shmoe
from shmoe_kernels import Needs, Options
from tests.parity import assert_close, assert_parity, inputs, needs_cuda

triton = pytest.importorskip("triton")

ROOT = Path(__file__).parents[2]


def plans(n, needs=(True,) * 4, d=64, tf32=False, k=1):
    from shmoe_kernels.triton.launch import Target
    from shmoe_kernels.triton.moe import plan_backward, plan_forward

    target = Target(99 * 1024, 80, tf32=tf32)
    tensors = (
        torch.empty(n, d, device="meta"),
        *shmoe.SwitchMoE(d, 128, 4, device="meta").parameters(),
    )
    forward, y, routed = plan_forward(target, *tensors, None, False, Options(k))
    backward, _ = plan_backward(target, y, None, *tensors, routed, False, Needs(*needs), Options(k))
    return forward + backward


@pytest.mark.parametrize("top_k", [1, 3])
def test_no_compile_time_argument_depends_on_the_token_count(top_k):
    def compiled_from(n):
        varying = ("n", "tokens", "blocks")
        return [
            (
                launch.warps,
                {
                    k: getattr(v, "dtype", v)
                    for k, v in launch.arguments.items()
                    if k not in varying
                },
            )
            for launch in plans(n, k=top_k)
        ]

    assert compiled_from(1) == compiled_from(16) == compiled_from(17) == compiled_from(100_000)


def test_a_frozen_router_visits_only_the_chosen_expert():
    def visits(needs):
        return [x.arguments["VISITS"] for x in plans(100, needs) if "VISITS" in x.arguments]

    assert (visits((True,) * 4), visits((False, False, True, True))) == ([4], [1])


def test_tf32_is_used_only_when_torch_allows_it():
    from shmoe_kernels.triton.launch import target_of

    def precisions():
        tf32 = target_of(torch.device("cpu")).tf32
        return {launch.arguments.get("PRECISION", "ieee") for launch in plans(100, tf32=tf32)}

    assert precisions() == {"ieee"}
    torch.set_float32_matmul_precision("high")
    try:
        assert precisions() == {"ieee", "tf32"}  # the router stays exact
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("subset", "kernels"),
    [
        ("--targets sm_100 gfx942 --widths 128 --variants default other", 48),
        ("--targets sm_86 --widths 256 --variants experts", 14),
    ],
)
def test_a_subset_of_the_audit(subset, kernels):
    arguments = f"{subset} --dtypes bfloat16 --jobs 1".split()
    command = [sys.executable, ROOT / "benchmarks/gpu_audit.py", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.endswith(f"{kernels} kernels, 0 faults\n")


def test_the_audit_sees_each_kind_of_fault():
    from benchmarks.audit.compiler import GPUS, Report, has_chained_dots

    apart = "%a_1 = tt.dot %x, %w, %a : t\n%b_1 = tt.dot %x, %v, %b : t"
    assert not has_chained_dots(apart)
    assert has_chained_dots(apart.replace("%v, %b", "%v, %a_1"))
    report = Report(100 * 1024, 255, 8, half_matmul=True, tensor_cores=False, chained_dots=True)
    assert len(report.faults(GPUS["sm_86"])) == 4
    assert report.faults(GPUS["sm_75"]) == ["exceeds shared memory"]


@needs_cuda
def test_changing_the_token_count_does_not_recompile(monkeypatch):
    layer, compiled = shmoe.SwitchMoE(48, 80, 3, backend="triton", device="cuda"), []
    assert_parity(layer, *inputs(layer, 40))
    monkeypatch.setattr(
        triton.knobs.runtime, "jit_cache_hook", lambda **k: compiled.append(k["repr"])
    )
    for n in (1, 16, 17, 1000):
        assert_parity(layer, *inputs(layer, n))
    assert not compiled


@needs_cuda
def test_float32_is_not_tf32():
    layer = shmoe.SwitchMoE(1024, 1024, 2, backend="triton", device="cuda")
    assert_parity(layer, *inputs(layer, 256))  # TF32 would be off by about 1e-3


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_tensors_on_a_device_that_is_not_current():
    layer = shmoe.SwitchMoE(32, 64, 4, backend="triton", device="cuda:1")
    with torch.cuda.device(0):
        assert_parity(layer, *inputs(layer, 100))


@needs_cuda
@pytest.mark.parametrize("top_k", [1, 2])
def test_cuda_graph_capture_on_a_side_stream(top_k):
    """Capture fails on any sync, and the replay would miss a launch on the wrong stream."""
    layer, head = (
        shmoe.SwitchMoE(32, 64, 4, top_k=top_k, device="cuda"),
        shmoe.HurdleHead(32, device="cuda"),
    )
    x, target = torch.randn(300, 32, device="cuda"), torch.ones(300, device="cuda")

    def step():
        loss = head.loss(layer(x), target) + shmoe.balance_loss(layer)
        return dict(
            enumerate([loss.detach(), *torch.autograd.grad(loss, list(layer.parameters()))])
        )

    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step()
    with torch.cuda.graph(graph, stream=side):
        captured = step()
    x.normal_()
    graph.replay()
    assert_close(captured, step())


@needs_cuda
def test_row_offsets_past_2_to_the_31():
    if torch.cuda.mem_get_info()[0] < 24 * 2**30:
        pytest.skip("needs 24 GiB of GPU memory")
    layer = shmoe.SwitchMoE(1024, 16, 2, backend="triton", device="cuda", dtype=torch.float16)
    x = torch.randn(2**21 + 100, 1024, device="cuda", dtype=torch.float16, requires_grad=True)
    end = x.detach()[-200:].clone().requires_grad_()
    results = []
    for tokens in (x, end):
        y = layer(tokens)
        results.append({"y": y[-200:], "x": torch.autograd.grad(y, tokens, y)[0][-200:]})
    assert_close(*results, 0)
