"""Plans the experts' launches, for the layer and for callers who route."""

from __future__ import annotations

from typing import Any

import torch

from shmoe_kernels._activation import NAMED, Activation
from shmoe_kernels.interface import Needs
from shmoe_kernels.triton import experts, gradients, sorting, tiles
from shmoe_kernels.triton.launch import Buffer, Launch, RoomyLaunch, Target, cdiv
from shmoe_kernels.triton.tiles import Tile

SUM_BLOCK = 512
MOST_TOKEN_SPLITS = 64  # of a weight gradient; each costs a float32 copy of it
UNITS_A_SPLIT, MOST_UNIT_SPLITS = 512, 4  # of the scores

# A weight gradient's tensor, its tile, and the kernel's operands.
Job = tuple[Buffer, Tile, dict[str, Any]]


class Plan:
    """A list of launches, and the arguments that many of them share."""

    def __init__(
        self,
        target: Target,
        k: int,
        dtype: torch.dtype | None,
        activation: Activation | None = None,
        transposed: tuple[bool, bool] = (False, False),
        **operands: Buffer | None,
    ) -> None:
        """`operands` are x, w_in, w_out, kept, and going backward dy. Weights that are `transposed`
        have the shape that they lie in."""
        given = {name: buffer for name, buffer in operands.items() if buffer}
        self.x, self.w_in, self.w_out = given["x"], given["w_in"], given["w_out"]
        self.target, self.k, (self.e, self.d, self.h) = target, k, self.w_out.shape
        self.in_transposed, self.out_transposed = transposed
        if self.out_transposed:
            self.d, self.h = self.h, self.d
        self.in_rows = self.w_in.shape[2 if self.in_transposed else 1]
        # Callers from before there was a choice give no activation, as in `activation_of`.
        activation = activation or NAMED["gelu" if self.in_rows == self.h else "swiglu"]
        self.tokens = self.x.size // self.d
        self.n, self.dtype = self.tokens * k, dtype or self.w_in.dtype
        self.y_dtype = self.dtype
        is_int8 = self.w_in.dtype == torch.int8
        if 2 * self.n <= self.e and not is_int8 and given.keys().isdisjoint(("dy", "kept")):
            self.dtype = self.w_in.dtype  # casting every expert would cost more than so few slots
        read = {
            name: b.as_operand(None if b.dtype == torch.int8 else self.dtype)
            for name, b in given.items()
            if name != "kept"
        }
        self.tiles = tiles.choose(target, self.dtype, self.d, self.h, not activation.gated)
        if is_int8:
            self.tiles = tiles.for_int8(self.tiles, target, self.dtype)
        if any(transposed) and tiles.precision(target, self.dtype) == "tf32":
            self.tiles = tiles.for_transposed_tf32(self.tiles)
        # An expert that is small enough to fuse gains more from its one launch.
        self.few = self.n <= tiles.FEW_ROWS * self.e and not self.tiles.fused and "dy" not in given
        if self.few:
            self.tiles = tiles.for_few_tokens(self.tiles, self.dtype, self.d, self.h)
        self.router_tile = tiles.never_tf32(tiles.for_router(self.e, self.d), target)
        self.splits = min(MOST_UNIT_SPLITS, cdiv(self.h, UNITS_A_SPLIT))
        self.launches: list[Launch] = []
        self.shared: dict[str, Any] = {
            "n": self.n,
            "tokens": self.tokens,
            "D": self.d,
            "H": self.h,
            "E": self.e,
            "K": k,
            "SPLITS": self.splits,
            "ACT": activation,
            "IN_TRANSPOSED": self.in_transposed,
            "OUT_TRANSPOSED": self.out_transposed,
            **dict.fromkeys(("s_in", "s_out", "b_in", "b_out")),
            "PRECISION": tiles.precision(target, self.dtype),
            **operands,
            **read,
        }

    def add(self, kernel: Any, programs: int, tile: Tile, **own: Any) -> None:
        """Queues `kernel`. What it takes and is not given here comes from the tile or `shared`."""
        known = {**self.shared, "BM": tile.m, "BN": tile.n, "BE": tile.n, "BK": tile.k, **own}
        arguments = {name: known[name] for name in kernel.arg_names}
        warps = tile.warps_at(arguments.get("PRECISION", "exact"))
        kind = RoomyLaunch if tile.roomy and self.target.is_nvidia else Launch
        self.launches.append(kind(kernel, programs, arguments, warps, tile.stages))

    def new(self, *shape: int, dtype: torch.dtype | None = None) -> Buffer:
        return Buffer(shape, dtype or self.dtype)

    def slot_tiles(self, tile: Tile) -> int:
        """A bound that holds for any routing, since each of E + 1 groups ends in one part tile."""
        return min(self.n, cdiv(self.n, tile.m) + self.e)

    def new_histogram(self) -> Buffer:
        return self.new(self.e + 1, cdiv(self.n, self.router_tile.m), dtype=torch.int32)

    def group(self, histogram: Buffer | None = None) -> tuple[Buffer, Buffer]:
        """The fields of `Grouped`. It counts the slots, unless another launch fills `histogram`."""
        tile, blocks = self.router_tile, cdiv(self.n, self.router_tile.m)
        counts, order = self.new(self.e, dtype=torch.int64), self.new(self.n, dtype=torch.int32)
        self.shared |= {"counts": counts, "order": order, "offsets": self.new_histogram()}
        if histogram is None:
            histogram = self.new_histogram()
            self.add(sorting.count, blocks, tile, histogram=histogram)
        self.add(sorting.scan, self.e + 1, tile, histogram=histogram, blocks=blocks, BLOCK=1024)
        self.add(sorting.place, blocks, tile)
        return counts, order

    def _project_down(self, hidden: Buffer, matrix: Buffer, out: Buffer, **own: Any) -> None:
        tile = self.tiles.down
        programs = self.slot_tiles(tile) * cdiv(self.d, tile.n)
        operands = {"hidden": hidden, "matrix": matrix, "out": out, "H": hidden.shape[1]}
        self.add(experts.project_down, programs, tile, **operands, **own)

    def _add_slots(self, parts: Buffer, out: Buffer, **router_term: Any) -> None:
        tile = tiles.ADD.fit(n=self.d)
        programs = cdiv(self.tokens, tile.m) * cdiv(self.d, tile.n)
        self.add(experts.add_slots, programs, tile, parts=parts, out=out, **router_term)

    def output(self) -> Buffer:
        y, no_router = Buffer(self.x.shape, self.y_dtype), {"dlogits": None, "router": None}
        parts = y if self.k == 1 else self.new(self.n, self.d)
        if (fused := self.tiles.fused) and self.shared["kept"] is None:
            self.add(experts.fused_experts, self.slot_tiles(fused), fused, out=parts)
        else:
            hidden, up = self.new(self.n, self.h), self.tiles.up
            programs = self.slot_tiles(up) * cdiv(self.h, up.n)
            self.add(experts.project_up, programs, up, hidden=hidden)
            own = {
                "scales": self.shared["s_out"],
                "bias": self.shared["b_out"],
                "BACKWARD": False,
                "TRANSPOSED": self.out_transposed,
            }
            self._project_down(hidden, self.shared["w_out"], parts, **own, **no_router)
        if self.k > 1:
            self._add_slots(parts, y, **no_router)
        return y

    def hidden_gradients(self, scores: Buffer | None, needs: Needs, visits: int) -> None:
        """Fills `scores`, and what the gradients of x and the weights are made from."""
        self.shared |= {
            "hidden": self.new(self.n, self.h) if needs.w_out else None,
            "dpre": self.new(self.n, self.in_rows) if needs.x or needs.w_in else None,
        }
        tile, kept = self.tiles.scores, self.shared["kept"] if visits == 1 else None
        programs = self.slot_tiles(tile) * visits * self.splits
        self.add(gradients.expert_scores, programs, tile, scores=scores, kept=kept, VISITS=visits)

    def input_gradient(self, dlogits: Buffer | None, router: Buffer | None) -> Buffer:
        dx, operands = self.x.new_like(), (self.shared["dpre"], self.shared["w_in"])
        own: dict[str, Any] = {
            "scales": self.shared["s_in"],
            "bias": None,
            "BACKWARD": True,
            "TRANSPOSED": not self.in_transposed,
        }
        if self.k == 1:
            self._project_down(*operands, dx, **own, dlogits=dlogits, router=router)
        else:
            parts = self.new(self.n, self.d)
            self._project_down(*operands, parts, **own, dlogits=None, router=None)
            self._add_slots(parts, dx, dlogits=dlogits, router=router)
        return dx

    def bias_gradient(self, out: Buffer, a: Buffer, weights: Buffer | None) -> None:
        tile = tiles.BIAS_GRADIENT.fit(n=out.shape[1])
        own = {"a": a, "weights": weights, "out": out, "A": out.shape[1]}
        self.add(gradients.bias_gradient, self.e * cdiv(out.shape[1], tile.n), tile, **own)

    def _weight_gradient(self, job: Job | None) -> tuple[Buffer | None, Buffer | None]:
        """A gradient, and the partials still to be added into it, if there are any."""
        if job is None:
            return None, None
        like, tile, operands = job
        rows, columns = like.shape[-2:]
        groups, tile = like.size // (rows * columns), tile.fit(m=rows, n=columns)
        blocks = groups * cdiv(rows, tile.m) * cdiv(columns, tile.n)
        to_fill_the_device = 2 * self.target.processors // blocks
        splits = min(MOST_TOKEN_SPLITS, max(1, to_fill_the_device))
        gradient = like.new_like()
        partials = self.new(splits, like.size, dtype=torch.float32) if splits > 1 else None
        sizes = {"A": rows, "B": columns, "GROUPS": groups, "SPLITS": splits}
        operands = {"A_GROUPED": False, "B_GROUPED": False, **operands}
        out = gradient if partials is None else partials
        self.add(gradients.weight_gradient, splits * blocks, tile, out=out, **sizes, **operands)
        return gradient, partials

    def weight_gradients(self, needs: Needs, router: Job | None) -> tuple[Buffer | None, ...]:
        """The gradients of the router, w_in and w_out."""
        shared, tile = self.shared, self.tiles.weights

        def job(like: Buffer, of_tokens: Buffer, grouped: Buffer, rows_are_hidden: bool) -> Job:
            if rows_are_hidden:
                return like, tile, {"a": grouped, "b": of_tokens, "A_GROUPED": True}
            return like, tile, {"a": of_tokens, "b": grouped, "B_GROUPED": True}

        w_in = job(self.w_in, shared["x"], shared["dpre"], not self.in_transposed)
        w_out = job(self.w_out, shared["dy"], shared["hidden"], self.out_transposed)
        jobs = router, w_in if needs.w_in else None, w_out if needs.w_out else None
        grads, partials = zip(*map(self._weight_gradient, jobs), strict=True)
        shapes = [(0, 0) if p is None else p.shape for p in partials]
        if programs := cdiv(max(size for _, size in shapes), SUM_BLOCK):
            values = (*partials, *grads, *shapes, SUM_BLOCK)
            arguments = dict(zip(gradients.add_partials.arg_names, values, strict=True))
            self.launches.append(Launch(gradients.add_partials, programs, arguments))
        return grads
