"""The Triton planners, which need neither a GPU nor a compiler."""

import random

import pytest
import torch

from shmoe_kernels import Needs

pytest.importorskip("triton", "3.6")

from shmoe_kernels.triton import grouped, moe, slots
from shmoe_kernels.triton.launch import Buffer, Target
from shmoe_kernels.triton.program import Program

SMALL, HOPPER = Target(99 * 1024, 80), Target(227 * 1024, 132, architecture="sm_90")
QWEN3, MIXTRAL = (2048, 768, 128, 8), (4096, 14336, 8, 2)


def layer_of(n, d, h, experts, dtype):
    shapes = (n, d), (experts, d), (experts, 2 * h, d), (experts, d, h)
    return [Buffer(shape, dtype) for shape in shapes]


def plans(n, d, h, experts, k, *, target=HOPPER, dtype=torch.bfloat16, scaled=True, needs=None):
    """Inference, or with `needs` a training step."""
    layer, gate = layer_of(n, d, h, experts, dtype), (k, None, scaled, True)
    kept = Buffer((n * k, 2 * h), dtype) if needs and scaled and d >= 256 else None
    forward, (y, *routed) = moe._plan_forward(target, *layer, None, None, kept, gate)
    if not needs:
        return forward
    return forward + moe._plan_backward(target, y, None, *layer, *routed, kept, gate, needs)[0]


def named(launches, start):
    return [launch for launch in launches if launch.kernel.__name__.startswith(start)]


@pytest.mark.parametrize(
    ("d", "k", "classes"),
    # One block of slots is a class, and so are lone slots and each height of tile.
    [(64, 1, 1), (64, 3, 2), (512, 1, 6), (512, 3, 6)],
)
def test_token_counts_compile_in_few_classes(d, k, classes):
    def compiled_from(n):
        options = {"target": SMALL, "dtype": torch.float32, "scaled": False}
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
def test_one_token_fills_the_device(shape):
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
        x, _, *weights = layer_of(1, d, h, experts, dtype)
        routing = Buffer((1, k), torch.int64), Buffer((1, k), torch.float32)
        alone, _ = grouped._plan_forward(HOPPER, x, *routing, *weights, None, (None, None))
        assert max(len(plans(1, d, h, experts, k, dtype=dtype)), len(alone)) <= 4, (
            d,
            h,
            experts,
            k,
        )


def test_qwen3s_backward_pass_gathers_dy_six_times():
    from benchmarks.audit.costs import gathers_of_dy

    assert gathers_of_dy(plans(8192, *QWEN3, needs=Needs(*[True] * 4))) == 6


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
    layer, gate = layer_of(tokens, 2048, 768, 32, torch.float32), (8, torch.bfloat16, True, True)
    program = Program(layer, moe._plan_forward(SMALL, *layer, None, None, None, gate), None)
    assert (bool(program.copies), program.results[0].dtype) == (casts, torch.bfloat16)


def test_a_frozen_router_visits_only_the_chosen_expert():
    def visits(*needs):
        launches = plans(100, 64, 128, 4, 1, scaled=False, needs=Needs(*needs))
        return [launch.arguments["VISITS"] for launch in named(launches, "expert_scores")]

    assert (visits(True, True, True, True), visits(False, False, True, True)) == ([4], [1])
