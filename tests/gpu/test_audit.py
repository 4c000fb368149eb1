"""The audit of compiled kernels: a part of it, and each of its checks on a planted fault."""

import subprocess
import sys

import pytest

from benchmarks import ROOT
from shmoe_kernels.call import Needs

pytest.importorskip("triton", "3.6")

from benchmarks.audit import costs, floors, loops
from benchmarks.audit.banks import worst_conflict
from benchmarks.audit.compiler import Report, has_chained_dots, has_tf32
from benchmarks.audit.steps import Step
from shmoe_kernels.triton import hazards
from tests.gpu.test_plans import HOPPER, MIXTRAL, named, plans


@pytest.mark.ports
@pytest.mark.parametrize(
    ("subset", "kernels"),
    [
        ("--targets sm_100 gfx1100 --dtypes bfloat16 --widths 128 --variants other", 23),
        ("--targets sm_100 --dtypes bfloat16 --widths 2048 --variants generation", 8),
        ("--targets sm_90 --dtypes float32 tf32 --widths 256 --variants experts", 18),
        ("--targets sm_90 --dtypes bfloat16 --variants Qwen3 Mixtral", 75),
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
    ptx = f"mov.u32 %r1, %tid.x;\nmad.lo.s32 %r2, %r1, {stride}, global_smem;\n{access};"
    assert worst_conflict(ptx) == ways


COPY = "  %c = ttg.async_copy_global_to_local %p, %s mask %m : tensor<128x64x!tt.ptr<bf16>, #b>\n"
INDICES = COPY.replace("128x64x", "64x")
LOAD = "  %w = tt.load %p, %m : tensor<64x16x!tt.ptr<f32>, #b>\n"


def loop(before, body, carried="%d"):
    lines = f"{body}  %d = ttng.warp_group_dot %a, %b, %acc\n  scf.yield {carried}\n"
    return f"{before}  %r = scf.for %k = %0 to %n {{\n{lines.replace('  ', '    ')}  }}\n"


@pytest.mark.parametrize(
    ("ttgir", "ahead"),
    [
        (loop(6 * COPY, 2 * COPY), 3),
        (loop(2 * COPY + 2 * INDICES, 2 * COPY + INDICES), 1),
        (loop(2 * COPY, COPY + LOAD + "  %a = ttg.local_alloc %w\n"), 0),
        (loop(2 * COPY, COPY + LOAD, carried="%d, %w"), 1),
        (COPY, None),
    ],
)
def test_the_depth_of_a_loop_is_its_shallowest_operands(ttgir, ahead):
    assert loops.steps_ahead(ttgir) == ahead


@pytest.mark.parametrize("pending", [0, 1])
def test_a_wait_for_each_dot_is_seen(pending):
    wait = f"  %e = ttng.warp_group_dot_wait %d {{pendings = {pending} : i32}}\n"
    after = wait.replace(f"= {pending}", "= 0")
    assert loops.waits_for_each_dot(loop(COPY, COPY + wait) + after) == (not pending)


DESCRIPTOR = "R2UR UR6, R1; R2UR UR7, R2"
DOT = "HGMMA.64x8x16.F32.BF16 R24, R8, gdesc[UR4], R24, gsb0"


@pytest.mark.parametrize(
    ("code", "found"),
    [
        (f"{DESCRIPTOR}; {DOT}; WARPGROUP.DEPBAR.LE gsb0, 0x0; MOV R9, R1", ()),
        (f"R2UR UR6, R1; {DOT}", (hazards.UNWRITTEN,)),
        (f"@P0 BRA 0x30; {DESCRIPTOR}; {DOT}", (hazards.UNWRITTEN,)),
        (f"{DESCRIPTOR}; {DOT}; LDS.128 R4, [R1]", ()),
        (f"{DESCRIPTOR}; {DOT}; LDS.64 R10, [R1]", (hazards.OVERWRITTEN,)),
        (f"{DESCRIPTOR}; {DOT}; WARPGROUP.DEPBAR.LE gsb0, 0x1; MOV R9, R1", (hazards.OVERWRITTEN,)),
    ],
)
def test_hazards_of_ptxas_are_seen(code, found):
    lines = enumerate(f"{code}; EXIT".split("; "))
    assert hazards.find("\n".join(f"/*{16 * i:04x}*/ {text} ;" for i, text in lines)) == found


@pytest.mark.parametrize(
    ("registers", "kib", "warps", "programs"),
    [(128, 96, 8, 2), (129, 96, 8, 1), (128, 114, 8, 1), (32, 0, 4, 16), (168, 0, 4, 3)],
)
def test_occupancy(registers, kib, warps, programs):
    assert costs.occupancy(costs.CHIPS["sm_90"], registers, kib * 1024, warps) == programs


def test_each_regression_of_a_large_matmul_is_a_fault():
    (launch,) = named(plans(8192, *MIXTRAL, needs=Needs(*[True] * 4)), "project_up")
    good = Report(192 * 1024, 200, 0, True, True, False, 1, ahead=3)

    def faults(report=good, **changes):
        changed = launch._replace(arguments=launch.arguments | changes)
        use = floors.use_of(changed, report, HOPPER)
        return floors.faults(changed, report, use, HOPPER, Step("", print, 1, is_large=True))

    assert faults() == []
    assert faults(BAND=1) == ["reads its operands too often"]
    assert faults(BN=64) == ["has too few programs an SM"]
    assert faults(good._replace(shared=96 * 1024, registers=128), BN=64) == []
    assert "has too small a tile" in faults(BN=32)
    assert (
        faults(good._replace(ahead=1)) == faults(good._replace(waits=True)) == ["is not pipelined"]
    )
    assert faults(good._replace(ahead=0)) == ["loads nothing ahead"]
