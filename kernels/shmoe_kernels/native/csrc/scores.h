// scores[n, e] = <dy[n], f_e(x[n])> for the experts that token n did not choose: what the
// straight-through gate needs beyond the chosen experts' own backward pass.
#pragma once

#include "experts.h"

struct ScoreWorker : TileScratch {
  Panels y;

  ScoreWorker(Arena& arena, const Experts& l) : TileScratch(arena, l, l.tile()), y(panels(arena, l.d)) {}
};

inline void score_tile(const Experts& l, i64 e, const float* x, const float* dy,
                       const int32_t* tokens, i64 n, Tokens<float> scores, const ScoreWorker& s) {
  gather({x, l.d, n, tokens}, l.d, s.x);
  for (i64 first = 0; first < l.h; first += l.chunk()) {
    const i64 units = std::min(l.chunk(), l.h - first);
    project_in(l, e, first, units, s, n);
    activate(l, s, units, nullptr, s.pre, n);
    project(l.out(e).from(0, first), l.d, units, s.pre, s.y, n, s.packed, first > 0);
  }
  gather({dy, l.d, n, tokens}, l.d, s.x);
  for (i64 t = 0; t < n; t += W) {
    const float *y = s.y.lane(t), *upstream = s.x.lane(t);
    vec total = {};
    for (i64 j = 0; j < l.d * LANES; j += LANES) total += load(y + j) * load(upstream + j);
    for (i64 i = 0; i < std::min<i64>(W, n - t); ++i) scores[t + i][e] = total[i];
  }
}

// An item is one expert on a range of tokens. Masked tokens are left out.
inline void score_unchosen(const Experts& l, const Slots& slots, const float* x, const float* dy,
                           float* scores, const PerWorker<ScoreWorker>& scratch) {
  const i64 E = slots.experts, k = slots.k;
  const int workers = workers_for(double(l.size()) * (slots.n + 4) * (E - k), l.threads);
  // Ranges are long, so that few tiles are part full, but there are eight items for each worker.
  const i64 ranges = std::clamp<i64>(slots.n / TILE, 1, std::max(slots.n / 4096, ceil_div(8 * workers, E)));
  run_items(workers, ranges * E, [&](int worker, i64 item) {
    const i64 range = item % ranges, e = item / ranges;
    const auto s = scratch.of(worker, l);
    auto unchosen = [&](i64 token) {
      const i64* chosen = slots.expert + token * k;
      return chosen[0] >= 0 && !std::count(chosen, chosen + k, e);
    };
    for_batches(slots.n * range / ranges, slots.n * (range + 1) / ranges, l.tile(), unchosen,
                [&](const int32_t* tokens, i64 n) {
                  score_tile(l, e, x, dy, tokens, n, {scores, E, n, tokens}, s);
                });
  });
}
