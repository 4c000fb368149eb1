"""Device functions for the slots' weights.

They are a caller's `weights`, or else follow from the router's `probs`, and are then never stored.
"""

import triton
import triton.language as tl

from shmoe_kernels.triton.slots import slot_expert, token_of


@triton.jit
def nan_if_unknown(index: tl.tensor, slots: tl.tensor, ok: tl.tensor, E: tl.constexpr) -> tl.tensor:
    """0, or NaN for an index that means neither an expert nor none."""
    expert = tl.load(index + slots, ok, other=-1)
    return tl.where((expert < -1) | (expert > E), float("nan"), 0.0)


@triton.jit
def chosen_probability(
    probs: tl.tensor,
    index: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    E: tl.constexpr,
    K: tl.constexpr,
) -> tl.tensor:
    """The sum of each token's K chosen probabilities, or 1 for a masked token."""
    total = tl.zeros(rows.shape, tl.float32)
    for j in range(K):
        expert, filled = slot_expert(index, rows * K + j, ok, E)
        total += tl.load(probs + rows * E + expert, filled, other=1.0 / K)
    return total


@triton.jit
def slot_weights(
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    slots: tl.tensor,
    ok: tl.tensor,
    E: tl.constexpr,
    K: tl.constexpr,
    NORMALIZE: tl.constexpr,
) -> tl.tensor:
    """The factor on each slot's output, as a column. An empty slot's is 0."""
    expert, filled = slot_expert(index, slots, ok, E)
    if weights is not None:
        weight = tl.load(weights + slots, filled, other=0.0) + nan_if_unknown(index, slots, ok, E)
    else:
        rows = token_of(slots, K)
        weight = tl.load(probs + rows * E + expert, filled, other=0.0)
        if NORMALIZE:  # like the paper's 1 + p - p, a lone p / p is exactly 1, or NaN when p is
            weight = tl.div_rn(weight, chosen_probability(probs, index, rows, ok, E, K))
    return weight[:, None]
