"""The decoder's autoregressive loop, a step at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch.negative_binomial import truncated_mean


def rollout(tensors: Sequence[Any], heads: int) -> tuple[Tensor, Tensor]:
    known, kv, mask, last, scale, forced, *weights = tensors
    (batch, steps, d), dtype = known.shape, accumulator(known)
    known, kv, fed, scale, *weights = (t.to(dtype) for t in (known, kv, last, scale, *weights))
    feedback, query, out = weights[:3]
    ff_norm, ff_in, ff_out, norm, head = zip(weights[3::2], weights[4::2], strict=True)
    keys, values = (t.unflatten(-1, (heads, -1)).transpose(1, 2) for t in kv.chunk(2, -1))
    has_key = mask.any(-1, keepdim=True)
    visible, log_scale = (mask | ~has_key)[:, None, None], scale.log()
    previous, raws = [known.new_empty(batch, 0)], [known.new_empty(batch, 0, 3)]
    for t in range(steps):
        h = torch.addcmul(known[:, t], fed.log1p()[:, None], feedback)
        q = F.linear(h, query).view(batch, heads, 1, d // heads)
        attended = F.scaled_dot_product_attention(q, keys, values, visible).flatten(1)
        h = h + F.linear(attended * has_key, out)
        h = h + F.linear(F.linear(F.layer_norm(h, (d,), *ff_norm), *ff_in).relu(), *ff_out)
        raw = F.linear(F.layer_norm(h, (d,), *norm), *head)
        previous.append(fed[:, None])
        raws.append(raw[:, None])
        mu, alpha = F.softplus(raw[:, 1:]).unbind(1)
        fed = (raw[:, 0] + log_scale).sigmoid() * truncated_mean(mu * scale, alpha)
        if forced is not None:
            fed = torch.where(forced[:, t].isnan(), fed, forced[:, t].to(dtype))
    return torch.cat(previous, 1), torch.cat(raws, 1)
