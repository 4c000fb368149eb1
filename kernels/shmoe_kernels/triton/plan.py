"""Plans the experts' launches, for the layer and for callers who route."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from shmoe_kernels._activation import NAMED, Activation
from shmoe_kernels.interface import Needs
from shmoe_kernels.triton import experts, gradients, scores, sorting, tiles, tuned
from shmoe_kernels.triton.launch import Buffer, Launch, Target, cdiv, next_power_of_2
from shmoe_kernels.triton.tiles import Tile

SUM_BLOCK = 512
MOST_TOKEN_SPLITS = 64  # of a weight gradient; each costs a float32 copy of it
UNITS_A_SPLIT, MOST_UNIT_SPLITS = 512, 4  # of the scores

# A weight gradient's tensor, its tile, and the kernel's operands.
Job = tuple[Buffer, Tile, dict[str, Any]]


class RouterTerm(NamedTuple):
    """dlogits router, which is the gate's share of dx."""

    dlogits: Buffer | None = None
    router: Buffer | None = None
    tile: Tile = tiles.ADD
    precision: str = "exact"


def choose_tiles(
    target: Target, kind: tiles.Experts, tokens: int, k: int, experts: int
) -> tuple[int, tiles.Tiles]:
    """The class of tokens, and its tiles. Experts that are small enough to fuse have one class."""
    chosen = tiles.for_many_tokens(target, kind)
    rows = tiles.MANY if chosen.fused else tiles.class_of(tokens, k, experts)
    if rows != tiles.MANY:
        chosen = tiles.for_few_tokens(chosen, target, kind, rows)
    return rows, tuned.applied(chosen, target, kind, rows)


class Plan:
    """A list of launches, and the arguments that many of them share."""

    def __init__(
        self,
        target: Target,
        k: int,
        dtype: torch.dtype | None,
        activation: Activation | None,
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
        # Exported programs may give no activation, as in `activation_of`.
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
        kind = tiles.Experts(self.dtype, self.d, self.h, activation, is_int8, transposed)
        self.rows, self.tiles = choose_tiles(target, kind, self.tokens, k, self.e)
        self.launches: list[Launch] = []
        self.shared: dict[str, Any] = {
            "n": self.n,
            "tokens": self.tokens,
            "D": self.d,
            "H": self.h,
            "E": self.e,
            "K": k,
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
        sizes: dict[str, Any] = {"BM": tile.m, "BN": tile.n, "BE": tile.n, "BK": tile.k}
        known = {**self.shared, **sizes, "BAND": tile.band, "STAGES": tile.stages, **own}
        arguments = {name: known[name] for name in kernel.arg_names}
        interleaved = "w_in" in arguments and arguments["ACT"].interleaved
        warps = tile.warps_at(arguments.get("PRECISION", "exact"), interleaved)
        registers = tile.registers if self.target.is_nvidia else None
        self.launches.append(Launch(kernel, programs, arguments, warps, tile.stages, registers))

    def new(self, *shape: int, dtype: torch.dtype | None = None) -> Buffer:
        return Buffer(shape, dtype or self.dtype)

    def slot_tiles(self, tile: Tile) -> int:
        """A bound that holds for any routing, since each of E + 1 groups ends in one part tile."""
        return min(self.n, cdiv(self.n, tile.m) + self.e)

    def new_grouped(self) -> tuple[Buffer, Buffer]:
        """The fields of `Grouped`, still to be filled."""
        counts, order = self.new(self.e, dtype=torch.int64), self.new(self.n, dtype=torch.int32)
        self.shared |= {"counts": counts, "order": order}
        return counts, order

    @property
    def block_slots(self) -> int:
        """The size of the block in which one program sorts all the slots, or 0 if none does."""
        if self.rows == tiles.LONE:
            return next_power_of_2(tiles.most_lone_slots(self.k, self.e))
        if self.k == 1 and self.tiles.fused and self.e <= tiles.SMALL_ROUTER:
            return 0  # it has four launches at any N, so N need never recompile it
        most = min(tiles.BLOCK_SLOTS, tiles.BLOCK_TOKENS * self.k)
        return next_power_of_2(most) if self.n <= most else 0

    def new_histogram(self, tile: Tile) -> Buffer:
        return self.new(self.e + 1, cdiv(self.n, tile.m), dtype=torch.int32)

    def sort(self) -> None:
        """Fills `new_grouped`'s."""
        tile = tiles.SORT.fit(n=self.e)
        if self.block_slots:
            self.add(sorting.sort_few, 1, tile, SLOTS=self.block_slots)
        else:
            histogram = self.new_histogram(tile)
            self.add(sorting.count, histogram.shape[1], tile, histogram=histogram)
            self.sort_counted(histogram, tile)

    def sort_counted(self, histogram: Buffer, tile: Tile) -> None:
        """The rest of `sort`, for a histogram of blocks of tile.m slots."""
        blocks, offsets = histogram.shape[1], histogram.new_like()
        own = {"histogram": histogram, "offsets": offsets, "blocks": blocks, "BLOCK": 1024}
        self.add(sorting.scan, self.e + 1, tile, **own)
        self.add(sorting.place, blocks, tile, offsets=offsets)

    def _project_down(self, tile: Tile, hidden: Buffer, out: Buffer, **own: Any) -> None:
        programs = self.slot_tiles(tile) * cdiv(self.d, tile.n)
        own = {"hidden": hidden, "out": out, "H": hidden.shape[1], **own}
        self.add(experts.project_down, programs, tile, **{"dlogits": None, "router": None} | own)

    def _add_slots(self, parts: Buffer, out: Buffer, term: RouterTerm) -> None:
        tile = term.tile.fit(n=self.d)
        programs = cdiv(self.tokens, tile.m) * cdiv(self.d, tile.n)
        own = {"dlogits": term.dlogits, "router": term.router, "PRECISION": term.precision}
        self.add(experts.add_slots, programs, tile, parts=parts, out=out, **own)

    def _lone_output(self, y: Buffer) -> None:
        """Only the kept pre-activations need the slots' order."""
        hidden, up, down = self.new(self.n, self.h), self.tiles.up, self.tiles.down
        own = {"counts": None, "order": self.shared["kept"] and self.shared["order"]}
        self.add(experts.project_up, self.n * cdiv(self.h, up.n), up, hidden=hidden, **own)
        programs = self.tokens * cdiv(self.d, down.n)
        self.add(experts.project_and_add, programs, down, hidden=hidden, out=y)

    def output(self) -> Buffer:
        y = Buffer(self.x.shape, self.y_dtype)
        if self.rows == tiles.LONE:
            self._lone_output(y)
            return y
        parts = y if self.k == 1 else self.new(self.n, self.d)
        if (fused := self.tiles.fused) and self.shared["kept"] is None:
            self.add(experts.fused_experts, self.slot_tiles(fused), fused, out=parts)
        else:
            hidden, up = self.new(self.n, self.h), self.tiles.up
            programs = self.slot_tiles(up) * cdiv(self.h, up.n)
            self.add(experts.project_up, programs, up, hidden=hidden, index=None)
            own = {
                "matrix": self.shared["w_out"],
                "scales": self.shared["s_out"],
                "bias": self.shared["b_out"],
                "BACKWARD": False,
                "TRANSPOSED": self.out_transposed,
            }
            self._project_down(self.tiles.down, hidden, parts, **own)
        if self.k > 1:
            self._add_slots(parts, y, RouterTerm())
        return y

    @property
    def unit_splits(self) -> int:
        return min(MOST_UNIT_SPLITS, cdiv(self.h, UNITS_A_SPLIT))

    def hidden_gradients(self, needs: Needs, scored: bool, visits: int = 1) -> Buffer | None:
        """Makes what the gradients of x and the weights are made from, and if `scored` the parts
        of the scores of each slot on `visits` experts."""
        self.shared |= {
            "hidden": self.new(self.n, self.h) if needs.w_out else None,
            "dpre": self.new(self.n, self.in_rows) if needs.x or needs.w_in else None,
        }
        if self.shared["kept"] and visits == 1:
            kernel, tile = scores.kept_scores, self.tiles.kept_scores
            splits = cdiv(self.h, tile.n)
        else:
            kernel, tile, splits = scores.expert_scores, self.tiles.scores, self.unit_splits
        parts = self.new(splits, self.n * visits, dtype=torch.float32) if scored else None
        programs = self.slot_tiles(tile) * visits * splits
        self.add(kernel, programs, tile, scores=parts, VISITS=visits, SPLITS=splits)
        return parts

    def every_score(self) -> Buffer:
        """The parts of each token's score on each expert. A tile of slots would score a token k
        times over, so these tiles are runs of tokens."""
        tile, splits = self.tiles.scores, self.unit_splits
        parts = self.new(splits, self.tokens * self.e, dtype=torch.float32)
        own = {"scores": parts, "n": self.tokens, "K": 1, "VISITS": self.e, "SPLITS": splits}
        unused = dict.fromkeys(("order", "hidden", "dpre"))
        programs = cdiv(self.tokens, tile.m) * self.e * splits
        self.add(scores.expert_scores, programs, tile, **own, **unused)
        return parts

    def input_gradient(self, term: RouterTerm) -> Buffer:
        dx, operands = self.x.new_like(), (self.tiles.dx, self.shared["dpre"])
        own: dict[str, Any] = {
            "matrix": self.shared["w_in"],
            "scales": self.shared["s_in"],
            "bias": None,
            "BACKWARD": True,
            "TRANSPOSED": not self.in_transposed,
        }
        if self.k == 1 and (term.dlogits is None or self.e < tiles.DOT_EXPERTS):
            self._project_down(*operands, dx, **own, dlogits=term.dlogits, router=term.router)
        else:
            parts = self.new(self.n, self.d)
            self._project_down(*operands, parts, **own)
            self._add_slots(parts, dx, term)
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
