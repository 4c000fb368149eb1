// scores[n, e] = <dy[n], f_e(x[n])> for the experts that token n did not choose: what the
// straight-through gate needs beyond the chosen experts' own backward pass.
#pragma once

#include "experts.h"

struct ScoreWorker : TileScratch {
  Panels dy, act, y;

  ScoreWorker(Arena& arena, const Experts& l)
      : TileScratch(arena, l, l.tile()), dy(panels(arena, l.d)), act(panels(arena, l.chunk())),
        y(panels(arena, l.d)) {}

  void take(const Experts& l, const float* xs, const float* dys, const int32_t* tokens,
            i64 n) const {
    gather({xs, l.d, n, tokens}, l.d, x);
    gather({dys, l.d, n, tokens}, l.d, dy);
  }
};

// Expert e's scores for the tokens that `s` has taken.
inline void score_tile(const Experts& l, i64 e, Tokens<float> scores, const ScoreWorker& s) {
  const i64 n = scores.n;
  for (i64 first = 0; first < l.h; first += l.chunk()) {
    const i64 units = std::min(l.chunk(), l.h - first);
    hidden_units(l, {e, 0, n}, first, units, nullptr, false, s, s.act);
    project(l.out(e).from(0, first), l.d, units, s.act, s.y, n, s.intake, first > 0);
  }
  for (i64 t = 0; t < n; t += W) {
    const float *y = s.y.lane(t), *upstream = s.dy.lane(t);
    vec total = {};
    for (i64 j = 0; j < l.d * LANES; j += LANES) total += load(y + j) * load(upstream + j);
    for (i64 i = 0; i < std::min<i64>(W, n - t); ++i) scores[t + i][e] = total[i];
  }
}

// At k = 1, an expert's own tokens are unchosen by all the others, so they are gathered only once.
// An item is a range of `order`.
inline void score_by_own_expert(const Experts& l, const Slots& slots, const float* x,
                                const float* dy, float* scores, int workers,
                                const PerWorker<ScoreWorker>& scratch) {
  const i64 E = slots.experts, each = l.tile() * ceil_div(slots.n, 32 * workers * l.tile());
  run_items(workers, ceil_div(slots.filled(), each), [&](int worker, i64 item) {
    const auto s = scratch.of(worker, l);
    for_tiles(slots, item * each, (item + 1) * each, l.tile(), [&](Tile tile) {
      const int32_t* tokens = slots.order + tile.first;
      s.take(l, x, dy, tokens, tile.n);
      for (i64 e = 0; e < E; ++e)
        if (e != tile.expert) score_tile(l, e, {scores, E, tile.n, tokens}, s);
    });
  });
}

// An item is one expert on a range of tokens. Masked tokens are left out.
inline void score_unchosen(const Experts& l, const Slots& slots, const float* x, const float* dy,
                           float* scores, const PerWorker<ScoreWorker>& scratch) {
  const i64 E = slots.experts, k = slots.k;
  const int workers = workers_for(double(l.size()) * (slots.n + 4) * (E - k), l.threads);
  const bool tiles_are_full = slots.n >= 8 * l.tile() * std::max<i64>(E, workers);
  if (k == 1 && tiles_are_full)
    return score_by_own_expert(l, slots, x, dy, scores, workers, scratch);
  // Ranges are long, so that few tiles are part full, but there are eight items for each worker.
  const i64 wanted = std::max(slots.n / 4096, ceil_div(8 * workers, E));
  const i64 ranges = std::clamp<i64>(slots.n / TILE, 1, wanted);
  run_items(workers, ranges * E, [&](int worker, i64 item) {
    const i64 range = item % ranges, e = item / ranges;
    const auto s = scratch.of(worker, l);
    auto unchosen = [&](i64 token) {
      const i64* chosen = slots.expert + token * k;
      return chosen[0] >= 0 && !std::count(chosen, chosen + k, e);
    };
    for_batches(slots.n * range / ranges, slots.n * (range + 1) / ranges, l.tile(), unchosen,
                [&](const int32_t* tokens, i64 n) {
                  s.take(l, x, dy, tokens, n);
                  score_tile(l, e, {scores, E, n, tokens}, s);
                });
  });
}
