// y[n] = sum_j weights[n, j] * f_expert[n, j](x[n]), a tile of slots at a time.
//
// A tile goes up to the hidden units and down again. With tiles enough, one worker does both. With
// few, every worker takes a part of each tile's way up, and then of its way down. The sums are the
// same either way, so the result does not depend on the threads.
#pragma once

#include "adapters.h"
#include "coded_pass.h"
#include "integer_pass.h"

struct ForwardScratch {
  PerWorker<ForwardWorker> workers;
  PackedAdapters adapters;
  Tile* tiles;
  float *wave, *sums, *acts;
  i64 in_flight;  // the tiles that `acts` has room for

  ForwardScratch(Arena& arena, const Experts& l, const Slots& s)
      : workers(arena, l.threads, l, s), adapters(arena, l, s, false) {
    const i64 capacity = Collector::capacity(s, l.d);
    const i64 most_tiles = std::min(capacity, s.experts + capacity / l.tile());
    tiles = arena.take_array<Tile>(most_tiles);
    wave = arena.take(s.k == 1 ? 0 : capacity * l.d);
    sums = arena.take(s.k == 1 || l.y_format == FLOAT32 ? 0 : s.n * l.d);
    const bool plenty = s.k == 1 && s.n >= ITEMS_A_WORKER * l.threads * l.tile();
    in_flight = std::min(most_tiles, plenty ? l.threads : ITEMS_A_WORKER * l.threads);
    acts = arena.take(in_flight * act_size(l, s));
  }
};

struct ForwardPlan {
  int workers;
  bool shares_tiles;

  ForwardPlan(const Experts& l, const ForwardScratch& scratch, i64 tiles, i64 filled) {
    // Reading a weight costs about as much as using it on four tokens.
    workers = workers_for(double(l.size()) * (filled + 4 * tiles), l.threads);
    shares_tiles = workers > 1 && tiles < ITEMS_A_WORKER * workers && tiles <= scratch.in_flight;
  }
};

// Calls body with a null pointer to the pass that suits the weights.
template <class Body>
void with_pass(const Experts& l, Body body) {
  if (l.in_quads()) return body((IntegerPass*)nullptr);
  if (takes_coded_rows(l))
    return l.in(0).coded.visit([&](auto code) { body((CodedPass<decltype(code)>*)nullptr); });
  l.with_mac([&](auto mac) { body((TilePass<decltype(mac)>*)nullptr); });
}

template <class Pass>
void forward_wave(const Experts& l, const Slots& slots, Matrix x, const Collector& out,
                  const ForwardScratch& scratch, i64 tiles, i64 filled) {
  const ForwardPlan plan(l, scratch, tiles, filled);
  const int workers = plan.workers;
  const i64 each = act_size(l, slots);
  if (!plan.shares_tiles)
    return run_items(workers, tiles, [&](int worker, i64 i) {
      const auto s = scratch.workers.of(worker, l, slots);
      const Pass pass{{l, s, slots, scratch.tiles[i], scratch.acts + worker * each}};
      pass.up(x, 0, l.h);
      pass.down(out.rows(pass.tile), 0, l.d);
    });

  for (const bool up : {true, false}) {
    const Parts parts(workers, tiles, up ? l.h : l.d);
    run_items(workers, parts.items(), [&](int worker, i64 item) {
      const i64 i = parts.tile(item), first = parts.first(item), end = parts.end(item);
      const auto s = scratch.workers.of(worker, l, slots);
      const Pass pass{{l, s, slots, scratch.tiles[i], scratch.acts + i * each}};
      if (up) pass.up(x, first, end);
      else pass.down(out.rows(pass.tile), first, end);
    });
  }
}

inline void experts_forward(const Experts& given, const Slots& slots, Matrix x, Matrix y,
                            const ForwardScratch& scratch) {
  const Experts l = scratch.adapters.fill(given, slots, false);
  const i64 filled = slots.filled(), capacity = Collector::capacity(slots, l.d);
  l.kept_rows(filled).zero_rows(slots.size() - filled);
  float* sums = y.format == FLOAT32 ? static_cast<float*>(y.data) : scratch.sums;
  i64 first = 0;
  do {
    const i64 end = std::min(filled, first + capacity);
    i64 tiles = 0;
    for_tiles(slots, first, end, l.tile(), [&](Tile tile) { scratch.tiles[tiles++] = tile; });
    const Collector out{slots, y, sums, scratch.wave, first};
    with_pass(l, [&](auto* pass) {
      forward_wave<std::decay_t<decltype(*pass)>>(l, slots, x, out, scratch, tiles, end - first);
    });
    out.add(end, l.threads);
    first = end;
  } while (first < filled);
}
