// scores[n, e] = <dy[n], f_e(x[n])> for the experts that token n did not choose: what the
// straight-through gate needs beyond the chosen experts' own backward pass.
#pragma once

#include "experts.h"

struct ScoreWorker : TileScratch {
  Panels dy, act, y;

  ScoreWorker(Arena& arena, const Experts& l, i64 tile)
      : TileScratch(arena, l, tile), dy(take_panels(arena, tile, l.d)),
        act(take_panels(arena, tile, l.words(l.chunk()))), y(take_panels(arena, tile, l.d)) {}
};

// Within `room` floats: tiles get shorter first, and then the workers fewer.
struct ScoreScratch {
  i64 tile;
  PerWorker<ScoreWorker> workers;

  ScoreScratch(Arena& arena, const Experts& l, const Slots& s, i64 room)
      : tile(longest_tile(l, s, room)),
        workers(arena, workers_within<ScoreWorker>(room, wanted(l, s), l, tile), l, tile) {}

  static int wanted(const Experts& l, const Slots& s) {
    const i64 items = s.experts * std::max<i64>(1, s.n / TILE);
    const double work = double(l.size()) * (s.n + 4) * (s.experts - s.k);
    return workers_for(work, std::min(l.threads, items));
  }

  static i64 longest_tile(const Experts& l, const Slots& s, i64 room) {
    i64 tile = std::min(l.tile(), round_up(std::max<i64>(s.n, 1), LANES));
    while (tile > LANES && wanted(l, s) * scratch_size<ScoreWorker>(l, tile) > room) tile -= LANES;
    return tile;
  }
};

template <class Mac>
struct Scorer {
  const Experts& l;
  const Slots& slots;
  Matrix x, dy;
  float* scores;
  const ScoreScratch& scratch;

  void take(const int32_t* tokens, i64 n, const ScoreWorker& s) const {
    gather<Mac>({x, n, tokens}, l.d, s.x);
    gather({dy, n, tokens}, l.d, s.dy);
  }

  // Expert e's scores for the tokens that `s` has taken.
  void score(i64 e, const int32_t* tokens, i64 n, const ScoreWorker& s) const {
    for (i64 first = 0; first < l.h; first += l.chunk()) {
      const i64 units = std::min(l.chunk(), l.h - first);
      hidden_units<Mac>(l, {e, 0, n}, first, units, nullptr, false, s, s.act);
      project<Mac>(l.out(e).from(0, first), l.d, units, s.act, s.y, n, s.intake, first > 0);
    }
    for (i64 t = 0; t < n; t += W) {
      const float *y = s.y.lane(t), *upstream = s.dy.lane(t);
      vec total = {};
      for (i64 j = 0; j < l.d * LANES; j += LANES) total += load(y + j) * load(upstream + j);
      for (i64 i = 0; i < std::min<i64>(W, n - t); ++i)
        scores[tokens[t + i] * slots.experts + e] = total[i];
    }
  }

  // At k = 1, an expert's own tokens are unchosen by all the others, so they are gathered only
  // once. An item is a range of `order`.
  void by_own_expert() const {
    const i64 workers = scratch.workers.count;
    const i64 each = scratch.tile * ceil_div(slots.n, 32 * workers * scratch.tile);
    run_items(workers, ceil_div(slots.filled(), each), [&](int worker, i64 item) {
      const auto s = scratch.workers.of(worker, l, scratch.tile);
      for_tiles(slots, item * each, (item + 1) * each, scratch.tile, [&](Tile tile) {
        const int32_t* tokens = slots.order + tile.first;
        take(tokens, tile.n, s);
        for (i64 e = 0; e < slots.experts; ++e)
          if (e != tile.expert) score(e, tokens, tile.n, s);
      });
    });
  }

  // An item is one expert on a range of tokens. Masked tokens are left out.
  void run() const {
    const i64 E = slots.experts, k = slots.k, workers = scratch.workers.count;
    const bool tiles_are_full = slots.n >= 8 * scratch.tile * std::max(E, workers);
    if (k == 1 && tiles_are_full) return by_own_expert();
    // Ranges are long, so that few tiles are part full, but there are eight items for each worker.
    const i64 wanted = std::max(slots.n / 4096, ceil_div(8 * workers, E));
    const i64 ranges = std::clamp<i64>(slots.n / TILE, 1, wanted);
    run_items(workers, ranges * E, [&](int worker, i64 item) {
      const i64 range = item % ranges, e = item / ranges;
      const auto s = scratch.workers.of(worker, l, scratch.tile);
      auto unchosen = [&](i64 token) {
        const i64* chosen = slots.expert + token * k;
        return chosen[0] >= 0 && !std::count(chosen, chosen + k, e);
      };
      for_batches(slots.n * range / ranges, slots.n * (range + 1) / ranges, scratch.tile, unchosen,
                  [&](const int32_t* tokens, i64 n) {
                    take(tokens, n, s), score(e, tokens, n, s);
                  });
    });
  }
};
