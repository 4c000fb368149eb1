"""What the GPU path's plans, compiler and launcher can show without a GPU."""

import ctypes
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch

import shmoe
from shmoe_kernels import Needs
from tests.parity import assert_close, inputs, run_layer

triton = pytest.importorskip("triton", "3.6")

ROOT = Path(__file__).parents[2]


def plans(n, needs=(True,) * 4, tf32=False, k=1, d=64):
    from shmoe_kernels.triton.launch import Buffer, Target
    from shmoe_kernels.triton.moe import _plan_backward, _plan_forward

    target, gate = Target(99 * 1024, 80, tf32=tf32), (k, None, False, True)
    shapes = (n, d), (4, d), (4, 256, d), (4, d, 128)
    layer = [Buffer(shape, torch.float32) for shape in shapes]
    forward, (y, *routed) = _plan_forward(target, *layer, None, None, None, gate)
    return forward + _plan_backward(target, y, None, *layer, *routed, None, gate, Needs(*needs))[0]


def test_the_launch_path_over_the_stub_driver():
    environment = {**os.environ, "SHMOE_TEST_STUB": "1"}
    environment.pop("TRITON_INTERPRET", None)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/stubbed"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(torch.cuda.is_available(), reason="there, every parity test launches directly")
@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("autocast", [False, True])
def test_direct_launches_give_the_ordinary_results(backend, autocast, monkeypatch, poisoned_memory):
    """The interpreter stands in for each compiled kernel, and gets nothing but the addresses."""
    from shmoe_kernels.triton import driver, program
    from shmoe_kernels.triton.launch import Buffer

    def at(address, like):
        memory = (ctypes.c_char * like.nbytes).from_address(address)
        return torch.frombuffer(memory, dtype=like.dtype)

    def compiled(launch, _):
        def run(programs, *rest):
            pairs = zip(rest[8:], launch.arguments.values(), strict=True)
            values = [at(value, like) if type(like) is Buffer else value for value, like in pairs]
            driver.launch_ordinarily(launch._replace(programs=programs), values)

        return types.SimpleNamespace(run=run, function=None, packed_metadata=None)

    layer = shmoe.SwitchMoE(20, 24, 3, top_k=2, backend="triton")
    arguments = layer, *inputs(layer, 37), torch.rand(37) < 0.8
    with torch.autocast("cpu", torch.float16, enabled=autocast):
        expected = run_layer(*arguments)
        monkeypatch.setattr(program, "program_for", program.program_for.__wrapped__)
        monkeypatch.setattr(program.Program, "run_ordinarily", None)
        monkeypatch.setattr(driver, "launches_directly", lambda _: True)
        monkeypatch.setattr(driver, "current_stream", lambda _: 0)
        monkeypatch.setattr(driver, "find_compiled", compiled)
        assert_close(run_layer(*arguments), expected, 0)


@pytest.mark.parametrize("top_k", [1, 3])
@pytest.mark.parametrize(("d", "classes"), [(64, 1), (512, 2)])
def test_token_counts_compile_in_two_classes_at_most(top_k, d, classes):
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
            for launch in plans(n, k=top_k, d=d)
        ]

    assert len({repr(compiled_from(n)) for n in (*range(1, 130), 1000, 100_000)}) == classes


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("tokens", [1, 16])
def test_generation_fills_the_device_with_short_tiles(dtype, tokens):
    from shmoe_kernels.triton.launch import Buffer, Target
    from shmoe_kernels.triton.moe import _plan_forward

    shapes = (tokens, 2048), (128, 2048), (128, 1536, 2048), (128, 2048, 768)
    target, layer = Target(227 * 1024, 148), [Buffer(shape, dtype) for shape in shapes]
    launches, _ = _plan_forward(target, *layer, None, None, None, (8, None, True, True))
    projections = [x for x in launches if x.kernel.__name__.startswith("project")]
    assert [x.arguments["BM"] for x in projections] == [16, 16]
    assert min(x.programs for x in projections) >= target.processors


@pytest.mark.parametrize(("tokens", "casts"), [(1, False), (2, False), (100, True)])
def test_autocast_casts_no_experts_for_a_few_tokens(tokens, casts):
    from shmoe_kernels.triton.launch import Buffer, Target
    from shmoe_kernels.triton.moe import _plan_forward
    from shmoe_kernels.triton.program import Program

    shapes = (tokens, 2048), (32, 2048), (32, 1536, 2048), (32, 2048, 768)
    layer, gate = [Buffer(s, torch.float32) for s in shapes], (8, torch.bfloat16, True, True)
    program = Program(
        layer, _plan_forward(Target(99 * 1024, 80), *layer, None, None, None, gate), None
    )
    assert (bool(program.copies), program.results[0].dtype) == (casts, torch.bfloat16)


def test_a_frozen_router_visits_only_the_chosen_expert():
    def visits(needs):
        return [x.arguments["VISITS"] for x in plans(100, needs) if "VISITS" in x.arguments]

    assert (visits((True,) * 4), visits((False, False, True, True))) == ([4], [1])


@pytest.mark.ports
@pytest.mark.parametrize(
    ("subset", "kernels"),
    [
        ("--targets sm_100 gfx1100 --dtypes bfloat16 --widths 128 --variants other", 23),
        ("--targets sm_100 --dtypes bfloat16 --widths 2048 --variants generation", 7),
        ("--targets sm_90 --dtypes float32 tf32 --widths 256 --variants experts", 17),
    ],
)
def test_a_subset_of_the_audit(subset, kernels):
    arguments = f"{subset} --layer-only --jobs 1".split()
    command = [sys.executable, ROOT / "benchmarks/gpu_audit.py", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.endswith(f"{kernels} kernels, 0 faults\n")
    assert ("roofline estimate A100" in result.stdout, "H100" in result.stdout) == (True, True)


def test_the_audit_sees_each_kind_of_fault():
    from benchmarks.audit.compiler import Report, has_chained_dots, has_tf32

    apart = "%a_1 = tt.dot %x, %w, %a : t\n%b_1 = tt.dot %x, %v, %b : t"
    assert not has_chained_dots(apart)
    assert has_chained_dots(apart.replace("%v, %b", "%v, %a_1"))
    report = Report(0, 255, 8, wants_cores=True, tensor_cores=False, chained_dots=True, conflict=8)
    assert len(report.faults(has_cores=True)) == 4
    assert report.faults(has_cores=False) == ["has bank conflicts"]

    assert has_tf32("tcgen05.mma.cta_group::1.kind::tf32 [ %r1 + 0 ], %rd2, %rd3, %r4, %p5;")
    assert has_tf32("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 { %r1 }")
    assert not has_tf32("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 // _round_to_tf32")
    report = report._replace(wants_cores=False, conflict=1, tf32=True)
    assert (report.faults(True), report.faults(True, may_use_tf32=True)) == (
        ["uses TF32 unasked"],
        [],
    )


@pytest.mark.parametrize(
    ("access", "stride", "ways"),
    [
        ("ld.shared.b32 %r9, [%r2+8]", 0, 1),
        ("ld.shared.b32 %r9, [%r2+8]", 4, 1),
        ("ld.shared.b32 %r9, [%r2+8]", 64, 16),
        ("ld.shared.b32 %r9, [%r2+8]", 132, 1),
        ("@%p1 st.shared::cta.v4.b32 [ %r2 + 0 ], { %r3, %r4, %r5, %r6 }", 16, 1),
        ("@%p1 st.shared::cta.v4.b32 [ %r2 + 0 ], { %r3, %r4, %r5, %r6 }", 64, 4),
        ("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%r3, %r4, %r5, %r6}, [%r2]", 128, 8),
        ("cp.async.cg.shared.global [ %r2 + 0 ], [ %rd1 + 0 ], 0x10, %r3", 32, 2),
    ],
)
def test_bank_conflicts_are_counted(access, stride, ways):
    from benchmarks.audit.banks import worst_conflict

    ptx = f"mov.u32 %r1, %tid.x;\nmad.lo.s32 %r2, %r1, {stride}, global_smem;\n{access};"
    assert worst_conflict(ptx) == ways
