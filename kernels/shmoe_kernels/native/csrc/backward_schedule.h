// Who does what in the experts' backward pass.
//
// The grouped slots are cut into ranges of even cost, each with its own panels and sums. Where an
// expert's slots cross into the next range, the ranges' sums are added in order afterwards, so
// results repeat bit for bit. With a range for every worker, each runs its own without waiting.
// With fewer, the ranges advance a tile at a time, and all workers share each step of those tiles.
#pragma once

#include "backward_tile.h"

constexpr i64 OVERHEAD = 16;  // passing over an expert's weights costs this many slots

// So many slots of one expert, in units of one slot's time.
inline i64 cost_of(i64 count) { return count ? OVERHEAD + count : 0; }

struct BackwardPlan {
  i64 workers, ranges;
  i64 tile, chunk;  // the most slots in a tile, and hidden units in a chunk
  i64 least_cut;    // the fewest slots that are worth cutting off an expert for another range

  bool shares_tiles() const { return ranges < workers; }
};

// A tile, and its place in its run: the slots that one range has of one expert.
struct Piece {
  Tile tile;
  i64 range;
  bool begins_run, ends_run;
  bool begins_expert, ends_expert;  // whether the run does
};

// Whole experts, whose slots are order[first] ... order[end - 1].
struct BackwardWave {
  const Slots& slots;
  i64 first_expert, end_expert, first, end, cost = 0;

  BackwardWave(const Slots& slots, i64 expert, i64 start, i64 capacity)
      : slots(slots), first_expert(expert), end_expert(expert), first(start), end(start) {
    for (; end_expert < slots.experts && end + slots.counts[end_expert] <= first + capacity;) {
      const i64 count = slots.counts[end_expert++];
      end += count, cost += cost_of(count);
    }
  }

  // Calls body(piece) for each of a range's tiles, in order.
  template <class Body>
  void for_pieces(const BackwardPlan& plan, i64 range, Body body) const {
    const i64 low = cost * range / plan.ranges, high = cost * (range + 1) / plan.ranges;
    for (i64 e = first_expert, start = first, spent = 0; e < end_expert && spent < high;
         start += slots.counts[e], spent += cost_of(slots.counts[e++])) {
      const i64 count = slots.counts[e];
      if (!count) continue;
      auto border = [&](i64 at) {
        const i64 slot = (at - spent) * count / cost_of(count);
        if (slot >= plan.least_cut && count - slot >= plan.least_cut) return slot;
        return 2 * (at - spent) < cost_of(count) ? i64{0} : count;
      };
      const i64 from = border(low), to = border(high);
      split_run({e, start + from, to - from}, plan.tile, [&](Tile tile) {
        body(Piece{tile, range, tile.first == start + from, tile.first + tile.n == start + to,
                   from == 0, to == count});
      });
    }
  }
};

// Calls body(step, chunk, rows) for the steps of a tile, in order.
template <class Body>
void for_steps(const Experts& l, const BackwardPlan& plan, Body body) {
  body(Step::TAKE, Chunk{}, l.d);
  for (i64 first = 0; first < l.h; first += plan.chunk) {
    const Chunk chunk{first, std::min(plan.chunk, l.h - first)};
    body(Step::UP, chunk, chunk.units), body(Step::DOWN, chunk, l.d);
  }
}

// Calls body(count) once `pieces` holds the next tile of each range that has one left.
template <class Body>
void for_rounds(const BackwardWave& wave, const BackwardPlan& plan, Piece* pieces, Body body) {
  for (i64 round = 0;; ++round) {
    i64 count = 0;
    for (i64 range = 0; range < plan.ranges; ++range) {
      i64 seen = 0;
      wave.for_pieces(plan, range, [&](Piece piece) {
        if (seen++ == round) pieces[count++] = piece;
      });
    }
    if (!count) return;
    // The longest go first, so that the last items are short.
    std::sort(pieces, pieces + count, [](Piece a, Piece b) { return a.tile.n > b.tile.n; });
    body(count);
  }
}
