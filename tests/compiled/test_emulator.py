"""The emulator against small kernels with known answers, and against faults planted in them."""

import re

import numpy as np
import pytest
import torch
import triton
import triton.language as tl

from tests.emulator.gpu import running_gpu
from tests.emulator.ptx import Region

pytestmark = pytest.mark.subset


def run(target, kernel, inputs, outputs, *arguments, programs=1, **options):
    """Returns the faults."""
    flags = [np.zeros(t.nbytes, np.uint8) for t in outputs]
    regions = [Region(t.data_ptr(), t.nbytes) for t in inputs]
    for tensor, written in zip(outputs, flags, strict=True):
        regions.append(Region(tensor.data_ptr(), tensor.nbytes, written.ctypes.data))
    with running_gpu(target, **options) as gpu:
        gpu.regions_of = lambda _: regions
        kernel[(programs,)](*inputs, *outputs, *arguments, num_stages=3)
    return gpu.faults


@triton.jit
def matmul(a, b, c, k, TILE: tl.constexpr, FLIPPED: tl.constexpr, PRECISION: tl.constexpr):
    M: tl.constexpr = TILE[0]
    N: tl.constexpr = TILE[1]
    i, j = tl.arange(0, M)[:, None], tl.arange(0, N)[None, :]
    acc = tl.zeros((M, N), tl.float32)
    for first in range(0, k, TILE[2]):
        terms = first + tl.arange(0, TILE[2])
        across, down = terms[None, :], terms[:, None]
        left = tl.load(a + (i + across * M if FLIPPED[0] else i * k + across), across < k, 0.0)
        right = tl.load(b + (down + j * k if FLIPPED[1] else down * N + j), down < k, 0.0)
        acc = tl.dot(left, right, acc, input_precision=PRECISION)
    tl.store(c + i * N + j, acc)


def product(target, dtype, tile=(64, 32, 32), flipped=(False, False), precision="ieee", **options):
    """Whether it is right, and the faults. Small whole numbers make it exact in every type."""
    (m, n, _), k = tile, 144
    a, b = (torch.randint(-8, 9, shape).to(dtype) for shape in ((m, k), (k, n)))
    factors = [t.T.contiguous() if flip else t for t, flip in zip((a, b), flipped, strict=True)]
    c, constants = torch.zeros(m, n), map(tl.constexpr, (tile, flipped, precision))
    faults = run(target, matmul, factors, [c], k, *constants, **options)
    return torch.equal(c, a.float() @ b.float()), faults


@pytest.mark.parametrize(
    ("dtype", "tile", "flipped", "precision"),
    [
        (torch.float16, (64, 32, 32), (False, False), "ieee"),
        (torch.float16, (64, 128, 64), (True, True), "ieee"),
        (torch.bfloat16, (128, 16, 16), (False, True), "ieee"),
        (torch.bfloat16, (128, 128, 32), (True, False), "ieee"),
        (torch.bfloat16, (64, 16, 64), (False, False), "ieee"),
        (torch.float32, (64, 32, 32), (False, True), "tf32"),
        (torch.float32, (64, 32, 16), (True, False), "tf32"),
        (torch.float32, (32, 32, 16), (False, False), "ieee"),
    ],
    ids=str,
)
def test_products(target, dtype, tile, flipped, precision):
    assert product(target, dtype, tile, flipped, precision, order=1) == (True, [])


@triton.jit
def functions(x, out, N: tl.constexpr):
    i = tl.arange(0, N)
    v = tl.load(x + i)
    smooth = tl.exp(v), tl.log(tl.abs(v)), tl.erf(v), tl.sqrt(tl.abs(v)), 1 / v, tl.sigmoid(v)
    for j in tl.static_range(6):
        tl.store(out + j * N + i, smooth[j])
    tl.store(out + 6 * N + i, tl.floor(v))
    tl.store(out + 7 * N + i, tl.ceil(v))


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
def test_functions(target, dtype, bound):
    x, out = 3 * torch.randn(256, dtype=dtype), torch.zeros(8, 256, dtype=dtype)
    assert run(target, functions, [x], [out], 256) == []
    v = x.double()
    true = v.exp(), v.abs().log(), v.erf(), v.abs().sqrt(), 1 / v, v.sigmoid(), v.floor(), v.ceil()
    torch.testing.assert_close(out.double(), torch.stack(true), rtol=bound, atol=0)


def test_noise_moves_approximate_results_within_their_limits():
    x, (plain, noisy) = torch.randn(256), torch.zeros(2, 8, 256)
    run("sm_80", functions, [x], [plain], 256)
    run("sm_80", functions, [x], [noisy], 256, noise=1)
    assert (noisy[0] != plain[0]).all()
    torch.testing.assert_close(noisy, plain, rtol=1e-6, atol=0)


@triton.jit
def integers(x, y, out, N: tl.constexpr):
    i = tl.arange(0, N)
    a, b = tl.load(x + i), tl.load(y + i)
    each = a // b, a % b, a * b, a >> (b & 15), a // 7
    across = tl.cumsum(a), a + tl.max(b), a + tl.min(b), a + tl.sum(b), tl.sort(a)
    for j in tl.static_range(5):
        tl.store(out + j * N + i, each[j])
        tl.store(out + (5 + j) * N + i, across[j])


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_integers(target, dtype):
    a = torch.randint(-(10**6), 10**6, (256,), dtype=dtype)
    b, out = torch.randint(-999, 999, (256,), dtype=dtype) | 1, torch.zeros(10, 256, dtype=dtype)
    assert run(target, integers, [a, b], [out], 256) == []
    each = (a.double() / b).trunc(), a.fmod(b), a * b, a >> (b & 15), (a.double() / 7).trunc()
    across = a.cumsum(0), a + b.max(), a + b.min(), a + b.sum(), a.sort().values
    assert torch.equal(out, torch.stack([t.to(dtype) for t in (*each, *across)]))


@triton.jit
def cast(x, out, N: tl.constexpr):
    i = tl.program_id(0) * N + tl.arange(0, N)
    tl.store(out + i, tl.load(x + i).to(out.dtype.element_ty))


@pytest.mark.parametrize(
    ("source", "dtype"),
    [
        (torch.float32, torch.float16),
        (torch.float32, torch.bfloat16),
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float32),
        (torch.int32, torch.float32),
    ],
    ids=str,
)
def test_casts(target, source, dtype):
    bits = torch.randint(-(2**31), 2**31, (2**16,), dtype=torch.int32)
    bits = torch.cat([bits, bits & -0x1000, bits & -0x8000])  # with ties for each half type
    x = bits if source == torch.int32 else bits.view(torch.float32).to(source)
    out = torch.zeros(len(x), dtype=dtype)
    assert run(target, cast, [x], [out], 1024, programs=len(x) // 1024) == []
    torch.testing.assert_close(out, x.to(dtype), rtol=0, atol=0, equal_nan=True)


@triton.jit
def reverse(x, spare, out, WAITS: tl.constexpr, SHIFT: tl.constexpr, COUNT: tl.constexpr):
    i = tl.arange(0, 128)
    tl.store(spare + i, tl.load(x + i + SHIFT), i < COUNT)
    if WAITS:
        tl.debug_barrier()
    tl.store(out + i, tl.load(spare + 127 - i))


def exchange(waits=True, shift=0, count=128, programs=1):
    x, spare, out = torch.randn(3, 128)
    faults = run("sm_80", reverse, [x], [spare, out], waits, shift, count, programs=programs)
    return torch.equal(out, x.flip(0)), faults


def test_warps_may_exchange_values_over_a_barrier():
    assert exchange() == (True, [])


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"waits": False}, "global race"),
        ({"programs": 2}, "between blocks"),
        ({"shift": 1}, "read out of bounds"),
        ({"count": 127}, "read of what nobody wrote"),
    ],
)
def test_faults_planted_in_the_source(change, fault):
    assert fault in " ".join(exchange(**change)[1])


@pytest.mark.parametrize(
    ("gpu_name", "pattern", "replacement", "fault"),
    [
        ("sm_80", r"(cp.async.*%rd\d+ \+ )0", r"\g<1>2", "misaligned"),
        ("sm_80", r"bar(rier)?.sync\s+0;", "", "shared race"),
        ("sm_80", r"wait_group\s+2", "wait_group 3", "not been waited for"),
        ("sm_80", r"add\.s32", "add.sat.s32", "unknown instruction"),
        ("sm_90", r"bar(rier)?.sync\s+0;", "", "shared race"),
        ("sm_100", r"mbarrier.try_wait\S* (\w+),[^;]*", r"mov.pred \1, 1", "before its arrival"),
    ],
)
def test_faults_planted_in_the_ptx(gpu_name, pattern, replacement, fault):
    _, faults = product(gpu_name, torch.half, edit=lambda ptx: re.sub(pattern, replacement, ptx))
    assert fault in " ".join(faults)


def test_a_lost_transposition_changes_the_result():
    assert product("sm_80", torch.half, edit=lambda ptx: ptx.replace(".trans", "")) == (False, [])
