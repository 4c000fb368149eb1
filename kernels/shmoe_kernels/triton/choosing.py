"""Device functions that choose each token's experts, and the groups that those may lie in."""

import triton
import triton.language as tl


@triton.jit
def _ordered(ranks: tl.tensor) -> tl.tensor:
    """A NaN needs some place in the order."""
    return tl.where(ranks == ranks, ranks, float("inf"))


@triton.jit
def next_best(
    ranks: tl.tensor,
    may: tl.tensor,
    columns: tl.tensor,
    last: tl.tensor,
    last_column: tl.tensor,
    NONE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Of the ranks that `may` be chosen, the largest that comes after the last one chosen, and its
    column, or NONE if none does."""
    ranks = _ordered(ranks)
    tied = (ranks == last[:, None]) & (columns[None, :] > last_column[:, None])
    remains = ((ranks < last[:, None]) | tied) & may
    top = tl.max(tl.where(remains, ranks, float("-inf")), 1)
    return top, tl.min(tl.where(remains & (ranks == top[:, None]), columns[None, :], NONE), 1)


@triton.jit
def two_best_of_groups(
    tops: tl.tensor,
    seconds: tl.tensor,
    ranks: tl.tensor,
    first: tl.tensor,
    E: tl.constexpr,
    SIZE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Each group's two largest ranks [tokens, groups], after those from expert `first` on."""
    ranks, experts = _ordered(ranks), (first + tl.arange(0, ranks.shape[1]))[None, :]
    for group in range(first // SIZE, (tl.minimum(first + ranks.shape[1], E) + SIZE - 1) // SIZE):
        own = tl.where(experts // SIZE == group, ranks, float("-inf"))
        top = tl.max(own, 1)[:, None]
        at = tl.min(tl.where(own == top, experts, E), 1)[:, None]
        second = tl.max(tl.where(experts == at, float("-inf"), own), 1)[:, None]
        here = tl.arange(0, tops.shape[1])[None, :] == group
        second = tl.maximum(tl.minimum(tops, top), tl.maximum(seconds, second))
        tops, seconds = tl.where(here, tl.maximum(tops, top), tops), tl.where(here, second, seconds)
    return tops, seconds


@triton.jit
def best_groups(totals: tl.tensor, GROUPS: tl.constexpr, TOP_GROUPS: tl.constexpr) -> tl.tensor:
    """For each token, a bit for each of the groups with the largest totals."""
    groups, bits = tl.arange(0, totals.shape[1]), tl.zeros((totals.shape[0],), tl.int64)
    total = tl.full((totals.shape[0],), float("inf"), tl.float32)
    group = tl.full((totals.shape[0],), -1, tl.int32)
    for _ in range(TOP_GROUPS):
        total, group = next_best(totals, (groups < GROUPS)[None, :], groups, total, group, GROUPS)
        bits |= tl.full(bits.shape, 1, tl.int64) << group.to(tl.int64)
    return bits


@triton.jit
def in_groups(
    bits: tl.tensor, experts: tl.tensor, E: tl.constexpr, SIZE: tl.constexpr
) -> tl.tensor:
    """[tokens, experts]: whether the expert's group is one of the token's `best_groups`."""
    groups = (tl.minimum(experts, E - 1) // SIZE).to(tl.int64)
    return (bits[:, None] >> groups[None, :]) & 1 != 0


@triton.jit
def are_different_experts(
    given: tl.tensor, rows: tl.tensor, ok: tl.tensor, E: tl.constexpr, K: tl.constexpr
) -> tl.tensor:
    """Whether each row of given [N, K] holds K different experts."""
    js = tl.arange(0, triton.next_power_of_2(K))[None, :]
    own = tl.load(given + rows[:, None] * K + js, ok[:, None] & (js < K), other=0)
    faults = (own < 0) | (own >= E)
    for j in range(1, K):
        faults |= (js < j) & (own == tl.load(given + rows * K + j, ok, other=0)[:, None])
    return tl.max(faults.to(tl.int32), 1) == 0
