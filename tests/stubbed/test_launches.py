import contextlib
import warnings
from unittest import mock

import pytest
import torch
import triton

import shmoe
from benchmarks.audit.steps import layer_steps
from benchmarks.stub import MACHINE, stub_gpu
from shmoe.ops import backends
from shmoe_kernels.interface import CompileError
from shmoe_kernels.triton import driver, hazards, program, routing, tuned
from shmoe_kernels.triton.tiles import Tile
from tests.parity import assert_close, shifted


@pytest.fixture
def layer():
    return shmoe.SwitchMoE(16, 16, 4)


def infer(layer, x):
    with torch.no_grad():
        return layer(x)


def step(layer, x):
    y = layer(x)
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], x.detach())


def functions(seen):
    return [launch.function for launch in seen]


def described(call, launches_of, inputs):
    """The launches, with each address named: by its tensor, or as the n-th other one."""
    held, new_empty = [], torch.Tensor.new_empty

    def holding(*args, **kwargs):  # so that no address is used twice
        held.append(new_empty(*args, **kwargs))
        return held[-1]

    with mock.patch.object(torch.Tensor, "new_empty", holding):
        results, seen = launches_of(call)
    names = {t.data_ptr(): f"tensor {i}" for i, t in enumerate([*inputs, *results])}
    return [
        launch._replace(pointers=[names.setdefault(p, len(names)) for p in launch.pointers])
        for launch in seen
    ]


def test_a_direct_launch_hands_the_driver_what_an_ordinary_one_does(
    stub, layer, launches_of, monkeypatch
):
    x, target = torch.randn(70, 16, requires_grad=True), torch.ones(1120)
    inputs, stub.stream = [x, target, *layer.parameters()], 1234

    def call():
        nll = shmoe.hurdle_nb_nll(x.detach().view(-1), target, target, target, reduction="none")
        return *step(layer, x), nll

    call()
    with mock.patch.object(driver, "launch_ordinarily", side_effect=AssertionError):
        direct = described(call, launches_of, inputs)
    monkeypatch.setattr(driver, "is_observed", lambda: True)
    assert direct == described(call, launches_of, inputs)
    assert [launch.stream for launch in direct] == [1234] * 12


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("change", ["type", "autocast", "device", "precision"])
def test_whatever_specialises_a_kernel_is_in_the_keys(stub, layer, launches_of, change, training):
    """After each change, the kernels are those that Triton's own binder picks."""
    x = torch.randn(5, 16)

    def forward():
        with torch.set_grad_enabled(training), torch.autocast("cpu", enabled=autocast):
            return functions(launches_of(lambda: layer(x))[1])

    autocast = False
    before = [forward() for _ in range(3)][-1]
    try:
        if change == "type":
            layer, x = layer.bfloat16(), x.bfloat16()
        elif change == "device":
            stub.device = len(MACHINE) - 1
        elif change == "precision":
            torch.set_float32_matmul_precision("high")
        autocast = change == "autocast"
        after = [forward() for _ in range(3)]
        with mock.patch.object(driver, "is_observed", return_value=True):
            assert after == [forward()] * 3
    finally:
        torch.set_float32_matmul_precision("highest")
    assert after[0][-1] != before[-1]


@pytest.mark.parametrize("which", range(4), ids=["x", "router", "w_in", "w_out"])
def test_no_unaligned_address_reaches_a_kernel_compiled_for_aligned_ones(layer, launches_of, which):
    x = torch.randn(5, 16)
    before = [launches_of(lambda: infer(layer, x))[1] for _ in range(3)][-1]
    moved = [x, *layer.parameters()][which]
    moved.data = shifted(moved.data)
    for _ in range(3):
        seen = launches_of(lambda: infer(layer, x))[1]
        assert functions(seen) == functions(before)
        assert all(pointer % 16 == 0 for launch in seen for pointer in launch.pointers)


def test_a_new_token_count_takes_the_same_kernels_at_once(layer, launches_of, monkeypatch):
    first = launches_of(lambda: step(layer, torch.randn(40, 16, requires_grad=True)))[1]
    monkeypatch.setattr(triton.JITFunction, "run", None)
    for n in (1, 16, 17, 1000):
        seen = launches_of(lambda n=n: step(layer, torch.randn(n, 16, requires_grad=True)))[1]
        assert functions(seen) == functions(first)
        assert seen[0].integers == [n]


def test_the_likelihoods_strides_and_alignment_are_in_the_keys(launches_of):
    raw, target = torch.ones(8, 3), torch.ones(8)
    layouts = [raw.unbind(1), raw.T.contiguous().unbind(), [raw[0, :1].expand(8)] * 3]
    layouts.append([shifted(target)] * 3)
    seen = [launches_of(lambda p=p: shmoe.hurdle_nb_nll(*p, target))[1] for p in layouts * 2]
    assert len({launch.function for (launch,) in seen}) == 4


def test_a_known_call_plans_nothing_and_allocates_little(stub, layer, monkeypatch):
    x, counted = torch.randn(5, 16, requires_grad=True), mock.Mock(wraps=torch.Tensor.new_empty)
    for _ in range(2):
        step(layer, x), infer(layer, x)
    monkeypatch.setattr(program, "Program", None)
    monkeypatch.setattr(torch.Tensor, "new_empty", lambda *args, **kwargs: counted(*args, **kwargs))
    infer(layer, x)
    assert counted.call_count == 3  # y, probs and the scratch
    step(layer, x)
    assert counted.call_count <= 3 + 11


def test_an_untested_version_takes_the_ordinary_launch(stub, layer, monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.99.0")
    monkeypatch.setattr(program.Program, "run_directly", None)
    before = stub.launches
    for _ in range(3):
        infer(layer, torch.randn(99, 16))
    assert stub.launches - before == 12


def test_tritons_profilers_see_every_launch(stub, layer):
    names, hooks, x = [], triton.knobs.runtime.launch_enter_hook, torch.randn(5, 16)
    infer(layer, x), infer(layer, x)
    hooks.add(hook := lambda metadata: names.append(metadata.get()["name"]))
    try:
        infer(layer, x)
    finally:
        hooks.remove(hook)
    assert names == ["route", "scan", "place", "fused_experts"]


def no_libcuda(monkeypatch, _):
    from triton.backends.nvidia.driver import libcuda_dirs

    def find_libcuda(_):
        with mock.patch("subprocess.check_output", return_value=b""):
            return libcuda_dirs.__wrapped__()

    monkeypatch.setattr(triton.knobs.nvidia, "libcuda_path", None)
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    monkeypatch.setattr(type(triton.runtime.driver), "active", property(find_libcuda))


def no_c_compiler(monkeypatch, folder):
    from triton.backends.nvidia.driver import CudaUtils

    monkeypatch.setenv("CC", str(folder / "absent"))
    if find := getattr(triton.runtime.build, "_find_compiler", None):  # cached from Triton 3.8 on
        monkeypatch.setattr(triton.runtime.build, "_find_compiler", find.__wrapped__)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(folder))
    monkeypatch.setattr(type(triton.runtime.driver), "active", property(lambda _: CudaUtils()))


def no_cache_folder(monkeypatch, folder):
    (folder / "file").touch()
    monkeypatch.setenv("TRITON_CACHE_DIR", str(folder / "file" / "cache"))


def too_large(monkeypatch, _):
    error = triton.OutOfResources(200_000, 65_536, "shared memory")
    monkeypatch.setattr(routing.route, "run", mock.Mock(side_effect=error))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (no_libcuda, "libcuda.so cannot"),
        (no_c_compiler, "absent"),
        (no_cache_folder, "Not a directory"),
        (too_large, "out of resource"),
    ],
)
def test_a_broken_set_up_warns_once_and_takes_the_portable_path(
    stub, spoil, cause, monkeypatch, tmp_path
):
    layer, x = shmoe.SwitchMoE(7, 5, 3, backend="torch"), torch.randn(5, 7)
    expected, layer.backend = infer(layer, x), "auto"
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "_failed", set())
    spoil(monkeypatch, tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(infer(layer, x), expected, 0)
    assert [cause in str(w.message) for w in caught] == [True]
    layer.backend = "triton"
    with pytest.raises(shmoe.BackendError, match=cause):
        layer(x)
    monkeypatch.undo()


def test_a_repeated_step_still_refuses_tensors_that_changed_before_backward(layer):
    x = torch.randn(5, 16, requires_grad=True)
    for _ in range(3):
        step(layer, x)
    y = layer(x)
    layer.down_proj.data = layer.down_proj.data[:2]
    with pytest.raises(ValueError, match="gate_up_proj has shape"):
        y.backward(x.detach())


def test_a_repeated_step_copies_what_is_no_longer_aligned_or_contiguous(layer, launches_of):
    x = torch.randn(16, 16, requires_grad=True)
    before = [launches_of(lambda: step(layer, x))[1] for _ in range(3)][-1]
    for moved in (shifted(x), x.T):
        seen = launches_of(lambda moved=moved: step(layer, moved))[1]
        assert functions(seen) == functions(before)
        assert not any(moved.data_ptr() in launch.pointers for launch in seen)


def test_no_kernel_that_ptxas_miscompiled_is_launched(monkeypatch):
    """Where Triton's ptxas is the faulty one, this tile of the int8 scores shows the fault."""
    tile = Tile(64, 32, 128, 4, 2, 255)
    monkeypatch.setattr(tuned, "applied", lambda tiles, *_: tiles._replace(scores=tile))
    _, backward, *_ = layer_steps(torch.bfloat16, 128, 512, "int8")
    is_faulty = triton.knobs.nvidia.ptxas.version == hazards.FAULTY_PTXAS
    refusal = pytest.raises(CompileError, match=r"expert_scores.*miscompiled.*TRITON_PTXAS_PATH")
    with stub_gpu("sm_90") as stub:
        before = stub.launches
        with refusal if is_faulty else contextlib.nullcontext():
            backward.run()
        assert (stub.launches == before) == is_faulty
