// Slots: slot s = token * k + j holds a token's j-th expert and its weight.
#pragma once

#include "panel.h"
#include "workers.h"

constexpr i64 TILE = 240;  // slots that run together; whole panels on every target
constexpr i64 LONG_TILE = 576;  // in training a large expert, whose gradient is read once a tile

// Mirrors its part of `_pack_call` in structs.py.
struct Slots {
  i64 n, k, experts;
  i64* expert;     // [N, k]; a value outside 0 ... E - 1 means none
  float* weights;  // [N, k]
  i64* counts;     // [E]
  int32_t* order;  // [N * k]: the slots by expert, the empty ones last

  i64 size() const { return n * k; }
  bool is_expert(i64 e) const { return e >= 0 && e < experts; }
  i64 filled() const {
    i64 total = 0;
    for (i64 e = 0; e < experts; ++e) total += counts[e];
    return total;
  }
};

// Fills `counts` and `order` by a stable counting sort. `counts` serves as the cursors meanwhile.
inline void group_slots(const Slots& s) {
  i64* cursor = s.counts;
  std::fill_n(cursor, s.experts, 0);
  for (i64 slot = 0; slot < s.size(); ++slot)
    if (s.is_expert(s.expert[slot])) ++cursor[s.expert[slot]];
  i64 empty = 0;
  for (i64 e = 0; e < s.experts; ++e) empty += std::exchange(cursor[e], empty);
  for (i64 slot = 0; slot < s.size(); ++slot)
    s.order[s.is_expert(s.expert[slot]) ? cursor[s.expert[slot]]++ : empty++] = int32_t(slot);
  for (i64 e = s.experts - 1; e > 0; --e) cursor[e] -= cursor[e - 1];
}

// Whether `counts` fit the slots and `order` holds only their indices: all that backward trusts.
inline bool slots_in_range(const Slots& s) {
  i64 left = s.size();
  for (i64 e = 0; e < s.experts; left -= s.counts[e++])
    if (s.counts[e] < 0 || s.counts[e] > left) return false;
  return std::all_of(s.order, s.order + s.size(), [&](i64 at) { return at >= 0 && at < s.size(); });
}

// A run of one expert's slots: order[first] ... order[first + n - 1].
struct Tile {
  i64 expert, first, n;
};

// Calls body(tile) for even pieces of `run`, in whole panels and of at most `most` slots.
template <class Body>
void split_run(Tile run, i64 most, Body body) {
  if (run.n <= 0) return;
  const i64 each = round_up(ceil_div(run.n, ceil_div(run.n, most)), LANES);
  for (i64 t = 0; t < run.n; t += each)
    body(Tile{run.expert, run.first + t, std::min(each, run.n - t)});
}

// Calls body(tile) for such pieces of every expert's slots among order[first] ... order[end - 1].
template <class Body>
void for_tiles(const Slots& s, i64 first, i64 end, i64 most, Body body) {
  for (i64 e = 0, start = 0; e < s.experts; start += s.counts[e++]) {
    const i64 low = std::max(first, start), high = std::min(end, start + s.counts[e]);
    split_run({e, low, high - low}, most, body);
  }
}

// A tile's tokens and weights.
struct Members {
  i64 n;
  int32_t token[LONG_TILE];
  float weight[LONG_TILE];

  Members(const Slots& s, Tile tile) : n(tile.n) {
    for (i64 t = 0; t < n; ++t) {
      const int32_t slot = s.order[tile.first + t];
      token[t] = s.k == 1 ? slot : slot / int32_t(s.k), weight[t] = s.weights[slot];
    }
    std::fill(weight + n, weight + round_up(n, W), 0.0f);
  }
};

// Calls body(tokens, count) for batches of those tokens in [first, end) that are `wanted`.
template <class Wanted, class Body>
void for_batches(i64 first, i64 end, i64 most, Wanted wanted, Body body) {
  int32_t tokens[LONG_TILE];
  i64 count = 0;
  for (i64 token = first; token < end; ++token) {
    tokens[count] = int32_t(token), count += wanted(token);
    if (count == most || (count && token + 1 == end)) body(tokens, std::exchange(count, 0));
  }
}

// Adds each token's slots into its row of a result [N, d].
//
// With k = 1 a slot writes that row itself. Otherwise slots run in waves: each writes a row of the
// wave's buffer, and `add` then sums them by rising expert, whichever threads ran them.
struct Collector {
  const Slots& slots;
  Matrix result;
  float* sums;  // [N, d]: the result itself if that is float32, and unused at k = 1
  float* buffer;
  i64 first;  // the wave starts at order[first]

  // The slots in a wave. Its buffer stays under 32 MiB, above which malloc always maps fresh pages.
  static i64 capacity(const Slots& s, i64 d) {
    return s.k == 1 ? s.size() : std::min(s.size(), std::max<i64>(TILE, (6 << 20) / d));
  }

  Tokens rows(Tile tile) const {
    if (slots.k == 1) return {result, tile.n, slots.order + tile.first};
    return float_rows(buffer + (tile.first - first) * result.stride, result.stride, tile.n);
  }

  // Ends the wave at order[end]. The first wave also clears the sums, and the last rounds them.
  void add(i64 end, i64 threads) const {
    const i64 d = result.stride;
    if (slots.k == 1) {
      for (i64 at = end; at < slots.n; ++at) result.from(slots.order[at]).zero_rows(1);
      return;
    }
    const bool rounds = result.format != FLOAT32 && end == slots.filled();
    const double work = 8.0 * (end - first + slots.n) * d;  // a value from memory is worth eight
    const int workers = workers_for(work, std::clamp<i64>(slots.n, 1, threads));
    run_workers(workers, [&](int worker) {
      const i64 low = slots.n * worker / workers, high = slots.n * (worker + 1) / workers;
      if (first == 0) std::fill(sums + low * d, sums + high * d, 0.0f);
      for (i64 at = first; at < end; ++at) {
        const i64 slot = slots.order[at];
        if (slot < low * slots.k || slot >= high * slots.k) continue;
        const Matrix row{sums + slot / slots.k * d, d, FLOAT32};
        add_to({row, false}, buffer + (at - first) * d, d, 1, d);
      }
      if (rounds) add_to({result.from(low)}, sums + low * d, d, high - low, d);
    });
  }
};
