"""Plans the experts' launches, and the sorting of their slots."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from shmoe_kernels.call import FACTORS, TENSORS, Call, Needs
from shmoe_kernels.triton import adapters, experts, gradients, scores, sorting, tiles, tuned
from shmoe_kernels.triton.launch import Buffer, Launch, Target, cdiv, next_power_of_2
from shmoe_kernels.triton.readers import reading
from shmoe_kernels.triton.tiles import Tile

SUM_BLOCK = 512
MOST_TOKEN_SPLITS = 64  # of a weight gradient; each costs a float32 copy of it
UNITS_A_SPLIT, MOST_UNIT_SPLITS = 512, 4  # of the scores

# A weight gradient's tensor, its tile, and the kernel's operands.
Job = tuple[Buffer, Tile, dict[str, Any]]


# For each of an adapter's factors: the operand of its width, and whether that is in grouped order.
BESIDE = {
    "in_a": ("x", False),
    "in_b": ("dpre", True),
    "out_a": ("hidden", True),
    "out_b": ("dy", False),
}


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
    if kind.is_adapted:  # the kernels of lone slots take no adapter
        rows = max(rows, tiles.FEW_ROWS[0])
    if rows != tiles.MANY:
        chosen = tiles.for_few_tokens(chosen, target, kind, rows)
    return rows, tuned.applied(chosen, target, kind, rows)


class Plan:
    """A list of launches, and the arguments that many of them share."""

    def __init__(
        self, target: Target, call: Call, kept: Buffer | None, dy: Buffer | None = None
    ) -> None:
        """The call has a buffer for each tensor."""
        given = dict(zip(TENSORS, call.flatten()[0], strict=True))
        self.x, self.w_in, self.w_out = given["x"], given["w_in"], given["w_out"]
        self.target, self.gate, self.k, self.tokens = target, call.gate, call.top_k, call.tokens
        (self.e, self.d, self.h), self.in_rows = call.w_out.shape, call.w_in.shape[1]
        transposed = call.w_in.transposed, call.w_out.transposed
        self.in_transposed, self.out_transposed = transposed
        self.n, self.dtype, self.y_dtype = self.tokens * self.k, call.dtype, call.dtype
        format = call.w_in.format
        if 2 * self.n <= self.e and not format.is_quantized and not dy and not kept:
            self.dtype = self.w_in.dtype  # casting every expert would cost more than so few slots
        stored = None if format.is_quantized else self.dtype
        sizes = self.dtype, self.d, self.h
        kind = tiles.Experts(
            *sizes, call.activation, format.is_quantized, transposed, call.is_adapted
        )
        self.rows, self.tiles = choose_tiles(target, kind, self.tokens, self.k, self.e)
        self.given = given
        self.adapters = {"in": call.w_in.adapter, "out": call.w_out.adapter}
        self.lows: dict[tuple[str, int], Buffer] = {}
        self.launches: list[Launch] = []
        self.shared: dict[str, Any] = given | {
            "x": self.x.as_operand(self.dtype),
            "dy": dy and dy.as_operand(self.dtype),
            "w_in": self.w_in.as_operand(stored),
            "w_out": self.w_out.as_operand(stored),
            **{name: given[name] and given[name].as_operand() for name in ("s_in", "s_out")},
            **{name: given[name] and given[name].as_operand(self.dtype) for name in FACTORS},
            "IN_RANK": given["in_a"] and given["in_a"].shape[1],
            "OUT_RANK": given["out_a"] and given["out_a"].shape[1],
            "kept": kept,
            "weights": None if self.gate else given["router"],
            "probs": None,
            "n": self.n,
            "tokens": self.tokens,
            "D": self.d,
            "H": self.h,
            "E": self.e,
            "K": self.k,
            "ACT": call.activation,
            **reading(format),
            "IN_TRANSPOSED": self.in_transposed,
            "OUT_TRANSPOSED": self.out_transposed,
            "PRECISION": tiles.precision_of(target, kind),
            "NORMALIZE": False,
        }
        if gate := self.gate:
            limits_groups = gate.limits_groups and given["index"] is None
            self.shared |= {
                "NUM_GROUPS": gate.num_groups if limits_groups else 1,
                "TOP_GROUPS": gate.top_groups if limits_groups else 1,
                "SWITCH": gate.kind == "switch",
                "NORMALIZE": gate.normalizes,
                "SIGMOID": gate.score == "sigmoid",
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
        """The counts and the order, still to be filled."""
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

    def shrunk(self, name: str, visits: int = 1, **runs: Any) -> Buffer | None:
        """The rows that lie beside the factor of that name, times it and the scaling, or None
        without an adapter. `runs` are `every_score`'s."""
        if (adapter := self.adapters[name.partition("_")[0]]) is None:
            return None
        if not runs and (name, visits) in self.lows:
            return self.lows[name, visits]
        (_, rank, width), (beside, is_grouped) = self.shared[name].shape, BESIDE[name]
        tile = tiles.for_shrinking(self.target, self.dtype, self.tiles.down, rank, width)
        low = self.new(runs.get("n", self.n) * visits, rank)
        own = {"values": self.shared[beside], "factor": self.shared[name], "low": low}
        own |= {"WIDTH": width, "RANK": rank, "SCALING": adapter.scaling, "GROUPED": is_grouped}
        programs = cdiv(self.tokens, tile.m) if runs else self.slot_tiles(tile)
        programs *= visits * cdiv(rank, tile.n)
        self.add(adapters.shrink, programs, tile, VISITS=visits, **own, **runs)
        return low if runs else self.lows.setdefault((name, visits), low)

    def _project_down(self, tile: Tile, hidden: Buffer, out: Buffer, **own: Any) -> None:
        programs = self.slot_tiles(tile) * cdiv(self.d, tile.n)
        own = {"hidden": hidden, "out": out, "H": hidden.shape[1], **own}
        self.add(experts.project_down, programs, tile, **{"dlogits": None, "router": None} | own)

    def _add_slots(self, parts: Buffer, out: Buffer, term: RouterTerm, backward: bool) -> None:
        tile = term.tile.fit(n=self.d)
        programs = cdiv(self.tokens, tile.m) * cdiv(self.d, tile.n)
        own = {"dlogits": term.dlogits, "router": term.router, "PRECISION": term.precision}
        self.add(experts.add_slots, programs, tile, parts=parts, out=out, BACKWARD=backward, **own)

    def _lone_output(self, y: Buffer) -> None:
        """Only the kept pre-activations need the slots' order."""
        hidden, up, down = self.new(self.n, self.h), self.tiles.up, self.tiles.down
        own = {"low_x": None, "counts": None, "order": self.shared["kept"] and self.shared["order"]}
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
            hidden = self.shared["hidden"] = self.new(self.n, self.h)
            up = self.tiles.up
            programs = self.slot_tiles(up) * cdiv(self.h, up.n)
            self.add(experts.project_up, programs, up, index=None, low_x=self.shrunk("in_a"))
            own = {
                "matrix": self.shared["w_out"],
                "scales": self.shared["s_out"],
                "bias": self.shared["b_out"],
                "low": self.shrunk("out_a"),
                "factor": self.shared["out_b"],
                "RANK": self.shared["OUT_RANK"],
                "BACKWARD": False,
                "TRANSPOSED": self.out_transposed,
            }
            self._project_down(self.tiles.down, hidden, parts, **own)
        if self.k > 1:
            self._add_slots(parts, y, RouterTerm(), backward=False)
        return y

    @property
    def unit_splits(self) -> int:
        return min(MOST_UNIT_SPLITS, cdiv(self.h, UNITS_A_SPLIT))

    def hidden_gradients(self, needs: Needs, scored: bool, visits: int = 1) -> Buffer | None:
        """Makes what the gradients of x and the weights are made from, and if `scored` the parts
        of the scores of each slot on `visits` experts."""
        self.shared |= {
            "hidden": self.new(self.n, self.h) if needs.activations else None,
            "dpre": self.new(self.n, self.in_rows) if needs.pre_activations else None,
        }
        lows = {"low_dy": self.shrunk("out_b", visits)}
        if self.shared["kept"] and visits == 1:
            kernel, tile = scores.kept_scores, self.tiles.kept_scores
            splits = cdiv(self.h, tile.n)
        else:
            kernel, tile, splits = scores.expert_scores, self.tiles.scores, self.unit_splits
            lows["low_x"] = self.shrunk("in_a", visits)
        parts = self.new(splits, self.n * visits, dtype=torch.float32) if scored else None
        programs = self.slot_tiles(tile) * visits * splits
        self.add(kernel, programs, tile, scores=parts, VISITS=visits, SPLITS=splits, **lows)
        return parts

    def every_score(self) -> Buffer:
        """The parts of each token's score on each expert. A tile of slots would score a token k
        times over, so these tiles are runs of tokens."""
        tile, splits = self.tiles.scores, self.unit_splits
        parts = self.new(splits, self.tokens * self.e, dtype=torch.float32)
        runs = {"n": self.tokens, "K": 1, "order": None}
        own = {"scores": parts, "VISITS": self.e, "SPLITS": splits, "hidden": None, "dpre": None}
        own["low_x"] = self.shrunk("in_a", self.e, **runs)
        own["low_dy"] = self.shrunk("out_b", self.e, **runs)
        programs = cdiv(self.tokens, tile.m) * self.e * splits
        self.add(scores.expert_scores, programs, tile, **own, **runs)
        return parts

    def input_gradient(self, term: RouterTerm) -> Buffer:
        dx, operands = self.x.new_like(), (self.tiles.dx, self.shared["dpre"])
        own: dict[str, Any] = {
            "matrix": self.shared["w_in"],
            "scales": self.shared["s_in"],
            "bias": None,
            "low": self.shrunk("in_b"),
            "factor": self.shared["in_a"],
            "RANK": self.shared["IN_RANK"],
            "BACKWARD": True,
            "TRANSPOSED": not self.in_transposed,
        }
        if self.k == 1 and (term.dlogits is None or self.e < tiles.DOT_EXPERTS):
            self._project_down(*operands, dx, **own, dlogits=term.dlogits, router=term.router)
        else:
            parts = self.new(self.n, self.d)
            self._project_down(*operands, parts, **own)
            self._add_slots(parts, dx, term, backward=True)
        return dx

    def slot_weights_gradient(self, needs: Needs) -> Buffer | None:
        """For a caller's own weights, after the `hidden_gradients` that this queues."""
        if (parts := self.hidden_gradients(needs, needs.router)) is None:
            return None
        dweights = self.shared["weights"].new_like()
        own = {"scores": parts, "dweights": dweights, "SPLITS": parts.shape[0], "BLOCK": SUM_BLOCK}
        self.add(scores.add_scores, cdiv(self.n, SUM_BLOCK), tiles.ADD, **own)
        return dweights

    def _bias_gradient(self, bias: Buffer, a: Buffer, weights: Buffer | None) -> Buffer:
        out, width = bias.new_like(), bias.shape[1]
        tile = tiles.BIAS_GRADIENT.fit(n=width)
        own = {"a": a, "weights": weights, "out": out, "A": width}
        self.add(gradients.bias_gradient, self.e * cdiv(width, tile.n), tile, **own)
        return out

    def bias_gradients(self, needs: Needs) -> tuple[Buffer | None, Buffer | None]:
        s = self.shared
        return (
            self._bias_gradient(s["b_in"], s["dpre"], None) if needs.b_in else None,
            self._bias_gradient(s["b_out"], s["dy"], s["weights"]) if needs.b_out else None,
        )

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
        return self._summed(router, w_in if needs.w_in else None, w_out if needs.w_out else None)

    def factor_gradients(self, needs: Needs) -> tuple[Buffer | None, ...]:
        """Each is the other factor's `shrunk` rows times those beside its own."""

        def job(name: str, other: str) -> Job | None:
            if not getattr(needs, name):
                return None
            beside, is_grouped = BESIDE[name]
            operands = {"a": self.shrunk(other), "b": self.shared[beside]}
            operands |= {"A_GROUPED": True, "B_GROUPED": is_grouped}
            return self.given[name], self.tiles.weights, operands

        first = self._summed(job("in_a", "in_b"), job("in_b", "in_a"), None)
        second = self._summed(job("out_a", "out_b"), job("out_b", "out_a"), None)
        return first[:2] + second[:2]

    def _summed(self, *jobs: Job | None) -> tuple[Buffer | None, ...]:
        """Three gradients, whose partials one launch adds."""
        grads, partials = zip(*map(self._weight_gradient, jobs), strict=True)
        shapes = [(0, 0) if p is None else p.shape for p in partials]
        if programs := cdiv(max(size for _, size in shapes), SUM_BLOCK):
            values = (*partials, *grads, *shapes, SUM_BLOCK)
            arguments = dict(zip(gradients.add_partials.arg_names, values, strict=True))
            self.launches.append(Launch(gradients.add_partials, programs, arguments))
        return grads
