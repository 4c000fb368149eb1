// The experts' low-rank adapters: their way into float32, and their gradients.
#pragma once

#include <numeric>

#include "backward_tile.h"

// The factors of the experts that a pass visits. They are few beside the weights, and peft lays b
// out with the experts side by side, so they are copied once.
struct PackedAdapters {
  float* values;
  int32_t *places, *visited;

  // With `all`, the pass also visits experts that have no slot.
  PackedAdapters(Arena& arena, const Experts& l, const Slots& s, bool all) {
    const i64 experts = l.is_adapted() ? s.experts : 0;
    values = arena.take((all ? experts : std::min(experts, s.size())) * l.packed_size());
    places = arena.take_array<int32_t>(experts), visited = arena.take_array<int32_t>(experts);
  }

  // The same experts, with their factors here. The slots must have been counted.
  Experts fill(Experts l, const Slots& s, bool all) const {
    if (!l.is_adapted()) return l;
    i64 count = 0;
    for (i64 e = 0; e < s.experts; ++e) {
      places[e] = int32_t(count);
      if (all || s.counts[e]) visited[count++] = int32_t(e);
    }
    l.packed = values, l.places = places;
    const int workers = workers_for(8.0 * count * l.packed_size(), l.threads);
    run_workers(workers, [&](int worker) {
      for (int which = 0; which < FACTORS; ++which) {
        const i64 blocks = ceil_div(l.factor_width(which), W);
        copy(l, which, count, blocks * worker / workers, blocks * (worker + 1) / workers);
      }
    });
    return l;
  }

  // A block of W columns stays in the first cache while every expert takes its part.
  void copy(const Experts& l, int which, i64 count, i64 first, i64 end) const {
    const Adapter& adapter = l.adapters[which / 2];
    const Factor from = l.given_factor(which);
    if (!adapter.rank || !count || !l.is_packed(which)) return;
    const float scale = which % 2 ? float(adapter.scaling) : 1;
    const Matrix to = l.factor(visited[0], which);
    const i64 width = l.factor_width(which), each = l.packed_size(), step = from.strides[2];
    Matrix{from.data, 0, from.format}.visit([&](const auto* data) INLINED {
      auto line = [&](i64 place) { return uintptr_t(data + visited[place] * from.strides[0]) / 64; };
      for (i64 i = first * W; i < end * W; i += W)
        for (i64 place = 0, n = std::min<i64>(W, width - i); place < count; ++place) {
          const bool is_new_line = !place || line(place) != line(place - 1);
          for (i64 j = 0; j < adapter.rank; ++j) {
            const auto* row = data + visited[place] * from.strides[0] + j * from.strides[1];
            auto column = [&](int k) INLINED { return row + std::min(i + k, width - 1) * step; };
            std::decay_t<decltype(*row)> side_by_side[W];
            if (step != 1) {
              UNROLL for (int k = 0; k < W; ++k) side_by_side[k] = *column(k);
              if (is_new_line) UNROLL for (int k = 0; k < W; ++k) __builtin_prefetch(column(W + k));
            }
            const vec values = load(step == 1 ? row + i : side_by_side, n);
            store((float*)to.data + place * each + j * to.stride + i, values * scale);
          }
        }
    });
  }
};

// A backward pass leaves two rows for each slot, from which the factors' gradients are made.
struct AdapterScratch {
  PackedAdapters packed;
  float *hidden, *dpre;

  AdapterScratch(Arena& arena, const Experts& l, const Slots& s, const Gradients& g, bool all)
      : packed(arena, l, s, all) {
    auto rows = [&](int a, i64 width) {
      return g.dfactors[a] || g.dfactors[a + 1] ? arena.take(s.size() * width) : nullptr;
    };
    hidden = rows(OUT_A, l.h), dpre = rows(IN_A, l.in_rows());
  }
};

// With a projection's inputs u and its outputs' gradient v, da = sum_t (b v_t) u_t', and
// db = scaling sum_t (a u_t) v_t'. `run` is all of one expert's slots.
inline void factor_gradient(const Experts& l, const Slots& s, Matrix x, const Gradients& g,
                            Tile run, int which) {
  constexpr i64 BATCH = 48, RANKS = 32;
  const Adapter& adapter = l.adapters[which / 2];
  const i64 width = l.factor_width(which);
  float* to = g.dfactors[which] + run.expert * adapter.rank * width;
  std::fill_n(to, adapter.rank * width, 0.0f);
  const float scale = which % 2 ? float(adapter.scaling) : 1;
  for (i64 done = 0; done < run.n; done += BATCH) {
    const i64 first = run.first + done, n = std::min(BATCH, run.n - done);
    int32_t tokens[BATCH];
    for (i64 t = 0; t < n; ++t) tokens[t] = s.order[first + t] / int32_t(s.k);
    auto beside = [&](int factor) -> Tokens {
      if (factor == IN_B) return float_rows(g.dpre + first * l.in_rows(), l.in_rows(), n);
      if (factor == OUT_A) return float_rows(g.hidden + first * l.h, l.h, n);
      return {factor == IN_A ? x : l.like_y(g.dy), n, tokens};
    };
    const int other = which ^ 1;
    for (i64 j = 0; j < adapter.rank; j += RANKS) {
      const i64 ranks = std::min(RANKS, adapter.rank - j);
      float low[BATCH * RANKS];
      shrink(beside(other), l.factor_width(other), l.factor(run.expert, other).from(j), ranks, low);
      for (i64 i = 0; i < n * ranks; ++i) low[i] *= scale;
      add_combinations({low, 1, ranks}, ranks, beside(which), width, to + j * width, width);
    }
  }
}

// Calls pass(experts, gradients, the rest of the buffer), which is a backward pass, and then gives
// the factors their gradients.
template <class Pass>
void with_adapters(const Experts& given, Slots s, Matrix x, Gradients g, bool all, float* buffer,
                   Pass pass) {
  Arena arena{buffer};
  const AdapterScratch scratch(arena, given, s, g, all);
  const Experts l = scratch.packed.fill(given, s, all);
  g.hidden = scratch.hidden, g.dpre = scratch.dpre;
  pass(l, g, buffer + arena.used);
  if (!g.hidden && !g.dpre) return;
  const int workers = workers_for(2.0 * (s.size() + s.experts) * l.packed_size(), l.threads);
  run_items(workers, s.experts * FACTORS, [&](int, i64 item) {
    const i64 e = item / FACTORS, first = std::accumulate(s.counts, s.counts + e, i64{0});
    if (const int which = item % FACTORS; g.dfactors[which])
      factor_gradient(l, s, x, g, {e, first, s.counts[e]}, which);
  });
}
