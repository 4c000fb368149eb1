"""A choice within the best groups, and experts that the caller gives, on every backend."""

import math
import random

import pytest
import torch

import shmoe
from shmoe.ops import backends
from shmoe_kernels.call import Results
from tests.layer.test_routing import DEEPSEEK
from tests.parity import assert_close, assert_parity, inputs, make_layer, run_layer

pytestmark = pytest.mark.usefixtures("poisoned_memory")

GROUPED = DEEPSEEK | {"top_k": 3, "num_groups": 4, "top_groups": 2}


def any_experts(layer, *tokens):
    """[..., k], different for each token."""
    order = torch.rand(*tokens, layer.num_experts).argsort()
    return order[..., : layer.top_k].to(layer.down_proj.device)


@pytest.mark.parametrize("seed", range(6))
def test_random_groups(backend, seed):
    rng = random.Random(seed)
    groups, size = rng.randint(2, 5), rng.randint(1, 3)
    top_groups = rng.randint(1, groups)
    options = {"num_groups": groups, "top_groups": top_groups, "bias_rate": rng.choice([0, 0.1])}
    options |= rng.choice([{"gate": "ste"}, {"gate": "switch"}, DEEPSEEK])
    options["top_k"] = rng.randint(1, top_groups * size)
    layer, n = make_layer(backend, 12, 8, groups * size, **options), rng.randint(1, 40)
    assert_parity(layer, *inputs(layer, n), (torch.rand(n) < 0.8).to(backend.device))


# Groups of 28 straddle the blocks of Triton's router, and 64 groups fill the word of open ones.
@pytest.mark.parametrize(("experts", "groups", "top_groups"), [(140, 5, 2), (64, 64, 40)])
@torch.no_grad()
def test_the_choice_lies_in_the_best_groups_even_below_zero(backend, experts, groups, top_groups):
    options = GROUPED | {"num_groups": groups, "top_groups": top_groups}
    layer = make_layer(backend, 8, 4, experts, **options)
    layer.routing_bias.sub_(2)[-1] += 0.5
    x = inputs(layer, 6)[0]
    ranks = (x.double() @ layer.router_weight.double().T).sigmoid() + layer.routing_bias
    for own, chosen in zip(ranks, layer(x, return_routing=True)[1].expert, strict=True):
        members = torch.arange(experts).view(groups, -1).tolist()
        members.sort(key=lambda group: -sum(sorted(own[group].tolist())[-2:]))
        candidates = [e for group in members[:top_groups] for e in group]
        assert chosen.tolist() == sorted(candidates, key=lambda e: -own[e])[:3]


@torch.no_grad()
def test_tied_groups_go_to_the_lowest_and_a_nan_stays_in_its_row(backend):
    layer = make_layer(backend, 8, 4, 8, **GROUPED)
    layer.router_weight.zero_(), layer.routing_bias.zero_()
    x = inputs(layer, 3)[0]
    x[1] = math.nan
    y, routing = layer(x, return_routing=True)
    assert routing.expert.tolist() == [[0, 1, 2]] * 3
    assert y.isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "options",
    [{}, {"top_k": 2}, {"gate": "switch"}, GROUPED],
    ids=["top-1", "ste", "switch", "deepseek"],
)
@pytest.mark.parametrize("n", [0, 1, 19])
def test_given_experts_are_weighted_by_this_calls_scores(backend, options, n):
    layer = make_layer(backend, 12, 8, 8, **options)
    mask = (torch.rand(2, n) < 0.8).to(backend.device)
    expert = any_experts(layer, 2, n).masked_fill(~mask[..., None], 99).to(torch.uint8)
    assert_parity(layer, *inputs(layer, 2, n), mask, expert=expert)


@pytest.mark.parametrize("options", [{}, GROUPED], ids=["top-1", "deepseek"])
def test_a_replay_repeats_the_call_with_its_padding(backend, options):
    layer = make_layer(backend, 12, 8, 8, **options)
    (x, dy), mask = inputs(layer, 2, 9), (torch.rand(2, 9) < 0.7).to(backend.device)
    x = torch.where(mask[..., None], x, math.nan)
    routing = layer(x, mask, return_routing=True)[1]
    first, replayed = run_layer(layer, x, dy, mask), run_layer(layer, x, dy, expert=routing.expert)
    assert all(map(torch.equal, first.values(), replayed.values()))

    torch.nn.init.normal_(layer.router_weight)
    later = layer(x, expert=routing.expert, return_routing=True)[1]
    assert torch.equal(later.expert, routing.expert)
    assert torch.equal(later.counts, routing.counts)


UNUSABLE = [[0, 8, 1], [2, 5, 2], [-1, 0, 1], [3, -1, -1], [0, 1, 2**32 + 2]]


@pytest.mark.parametrize("row", UNUSABLE)
def test_unusable_experts_are_refused_on_the_cpu(row):
    layer = shmoe.SwitchMoE(4, 4, 8, **GROUPED)
    with pytest.raises(ValueError, match=rf"expert holds \{row} for token 1"):
        layer(torch.randn(2, 4), expert=torch.tensor([[0, 1, 2], row]))


@torch.no_grad()
def test_a_kernel_that_cannot_refuse_them_gives_nan(backend):
    if backend.name == "native":
        pytest.skip("it runs only on the CPU, where they are refused")
    layer = make_layer(backend, 4, 4, 8, **GROUPED)
    given = torch.tensor([[7, 1, 2], *UNUSABLE], device=backend.device)
    call = layer._call(inputs(layer, len(given))[0], None, given)
    kernel = backends._module(backend.name).prepare_forward(call, "slots")
    y = Results(*kernel(call.flatten()[0])).y
    assert y[0].isfinite().all()
    assert y[1:].isnan().all()


@pytest.mark.parametrize(
    ("options", "expert", "message"),
    [
        ({"top_k": 2}, torch.zeros(3, dtype=torch.long), r"must have \[3, 2\]"),
        ({}, torch.zeros(3), "expert has type torch.float32"),
        ({}, [0, 1, 2], "expert is a list"),
        ({"gate": "soft"}, torch.zeros(3, dtype=torch.long), "runs them all"),
    ],
)
def test_experts_of_another_shape_or_type_are_refused(options, expert, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shmoe.SwitchMoE(4, 4, 4, **options)(torch.randn(3, 4), expert=expert)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_groups": 4}, "top_groups is not given"),
        ({"top_groups": 2}, "num_groups is only 1"),
        ({"num_groups": 3, "top_groups": 1}, "must divide the 128 experts"),
        ({"num_groups": 128, "top_groups": 1}, "at most 64"),
        ({"num_groups": 4, "top_groups": 0}, "top_groups is 0"),
        ({"num_groups": 64, "top_groups": 2, "top_k": 5}, "hold only 4 experts"),
        ({"num_groups": 4, "top_groups": 2, "gate": "soft"}, "top_groups steers"),
    ],
)
def test_groups_that_have_no_meaning_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        shmoe.SwitchMoE(4, 4, 128, **{"gate": "switch"} | options)


def test_all_groups_are_no_limit():
    plain = shmoe.SwitchMoE(8, 4, 8, **DEEPSEEK)
    grouped, x = shmoe.SwitchMoE(8, 4, 8, **DEEPSEEK, num_groups=4, top_groups=4), torch.randn(9, 8)
    grouped.load_state_dict(plain.state_dict())
    assert_close(grouped(x), plain(x), 0)
    assert grouped.formula() == plain.formula()
