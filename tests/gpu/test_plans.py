"""The Triton planners, which need neither a GPU nor a compiler."""

import random
from dataclasses import replace

import pytest
import torch

from shmoe import Activation
from shmoe_kernels.call import Call, Choices, Gate, Needs, Router
from shmoe_kernels.formats import FLOAT, Matrices

pytest.importorskip("triton", "3.6")

from shmoe_kernels.triton import moe, slots, tuned
from shmoe_kernels.triton.launch import Buffer, Target
from shmoe_kernels.triton.program import Program

SMALL, HOPPER = Target(99 * 1024, 80), Target(227 * 1024, 132, architecture="sm_90")
QWEN3, MIXTRAL = (2048, 768, 128, 8), (4096, 14336, 8, 2)


def call_of(n, d, h, experts, k, dtype, kind="switch"):
    """With buffers for tensors."""
    router = Router(Buffer((experts, d), dtype), Gate(kind, k, renormalize=True))
    matrices = (Matrices(Buffer((experts, *shape), dtype), FLOAT) for shape in ((2 * h, d), (d, h)))
    return Call(Buffer((n, d), dtype), router, *matrices, Activation(), dtype)


def plans(n, d, h, experts, k, *, target=HOPPER, dtype=torch.bfloat16, kind="switch", needs=None):
    """Inference, or with `needs` a training step."""
    buffers, settings = call_of(n, d, h, experts, k, dtype, kind).flatten()
    keep = (
        "nothing" if not needs else "pre-activations" if kind == "switch" and d >= 256 else "slots"
    )
    forward, (y, *saved) = moe.plan_forward(target, buffers, settings, keep, dtype)
    if not needs:
        return forward
    return forward + moe.plan_backward(target, (*buffers, y, None, *saved), settings, needs)[0]


def named(launches, start):
    return [launch for launch in launches if launch.kernel.__name__.startswith(start)]


@pytest.mark.parametrize(
    ("d", "k", "classes"),
    # One block of slots is a class, and so are lone slots and each height of tile.
    [(64, 1, 1), (64, 3, 2), (512, 1, 6), (512, 3, 6)],
)
def test_token_counts_compile_in_few_classes(d, k, classes):
    def compiled_from(n):
        options = {"target": SMALL, "dtype": torch.float32, "kind": "ste"}
        for launch in plans(n, d, 128, 4, k, needs=Needs(*[True] * 4), **options):
            fixed = launch.arguments.keys() - {"n", "tokens", "blocks"}
            values = (launch.arguments[name] for name in sorted(fixed))
            yield launch.warps, *(getattr(value, "dtype", value) for value in values)

    assert len({tuple(compiled_from(n)) for n in (*range(1, 300), 1000, 100_000)}) == classes


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("shape", [QWEN3, MIXTRAL])
def test_tiles_are_as_tall_as_an_experts_share(shape, dtype):
    *_, experts, k = shape
    for rows in (16, 32, 64):
        projections = named(plans(rows * experts // k, *shape, dtype=dtype), "project")
        assert [launch.arguments["BM"] for launch in projections] == [rows] * 2
        assert min(launch.programs for launch in projections) >= HOPPER.processors


@pytest.mark.parametrize("shape", [QWEN3, MIXTRAL])
def test_one_token_fills_the_device_with_hand_set_tiles(shape, monkeypatch):
    monkeypatch.setattr(tuned, "table", dict)
    launches = plans(1, *shape)
    names = [launch.kernel.__name__ for launch in launches]
    assert names == ["router_logits", "route", "project_up", "project_and_add"]
    assert launches[0].programs >= 16
    assert min(launch.programs for launch in launches[2:]) >= HOPPER.processors


def test_one_token_takes_four_launches_at_any_shape():
    draw = random.Random(0)
    for _ in range(200):
        d, h = (draw.choice([1, 33, 64, 256, 300, 2880]) for _ in range(2))
        experts = draw.choice([1, 2, 8, 60, 65, 128, 384])
        k = draw.choice([1, draw.randint(1, min(experts, 128))])
        dtype = draw.choice([torch.bfloat16, torch.float32])
        choices = Choices(Buffer((1, k), torch.float32), Buffer((1, k), torch.int64))
        call = call_of(1, d, h, experts, k, dtype)
        for each in (call, replace(call, routing=choices)):
            launches, _ = moe.plan_forward(HOPPER, *each.flatten(), "nothing", dtype)
            assert len(launches) <= 4, (d, h, experts, k)


def test_qwen3s_backward_pass_gathers_dy_six_times():
    from benchmarks.audit.costs import gathers_of_dy

    assert gathers_of_dy(plans(8192, *QWEN3, needs=Needs(*[True] * 4))) == 6


@pytest.mark.parametrize(
    ("changes", "d", "precision"),
    [
        ({}, 128, "bf16x6"),
        ({"tf32": True}, 128, "bf16x3"),
        ({}, 100, "scalar"),
        ({"tf32": True, "architecture": "sm_80"}, 128, "tf32"),
    ],
)
def test_hopper_cuts_float32_experts_into_pieces_but_not_the_router(changes, d, precision):
    forward = plans(500, d, 64, 4, 1, target=HOPPER._replace(**changes), dtype=torch.float32)
    used = [(a.kernel.__name__, a.arguments.get("PRECISION")) for a in forward]
    assert {found for name, found in used if name != "route"} == {None, precision}
    assert ("route", "scalar") in used


def test_bands_give_each_block_one_program():
    draw = random.Random(0)
    for _ in range(200):
        rows, columns, band = (draw.randint(1, 40) for _ in range(3))
        blocks = [slots.in_bands.fn(p, rows, columns, band) for p in range(rows * columns)]
        assert sorted(blocks) == [(i, j) for i in range(rows) for j in range(columns)]
        first_column = [row for row, column in blocks[:band] if column == 0]
        assert first_column == list(range(len(first_column)))


@pytest.mark.parametrize(("tokens", "casts"), [(1, False), (2, False), (100, True)])
def test_autocast_casts_no_experts_for_a_few_tokens(tokens, casts):
    call = replace(call_of(tokens, 2048, 768, 32, 8, torch.float32), dtype=torch.bfloat16)
    buffers, settings = call.flatten()
    program = Program(buffers, moe.plan_forward(SMALL, buffers, settings, "nothing", None), None)
    assert (bool(program.copies), program.results[0].dtype) == (casts, torch.bfloat16)


def test_a_frozen_router_visits_only_the_chosen_expert():
    def visits(*needs):
        launches = plans(100, 64, 128, 4, 1, kind="ste", needs=Needs(*needs))
        return [launch.arguments["VISITS"] for launch in named(launches, "expert_scores")]

    assert (visits(True, True, True, True), visits(False, False, True, True)) == ([4], [1])
