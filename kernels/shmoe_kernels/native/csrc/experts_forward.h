// y[n] = sum_j weights[n, j] * f_expert[n, j](x[n]), a tile of slots at a time.
//
// A tile goes up to the hidden units and down again. With tiles enough, one worker does both. With
// few, every worker takes a part of each tile's way up, and then of its way down. The sums are the
// same either way, so the result does not depend on the threads.
#pragma once

#include "dots.h"
#include "experts.h"

constexpr i64 FEW = 15;  // the most tokens that take dot products instead of panels
constexpr i64 FIRST_CACHE = 1 << 14;  // words, roughly

// Each dot product ends in a sum over its lanes, which only long rows amortise. Panels that read
// whole rows in place stream as well as dots do, and take over once dots need a third pass, or
// their tokens leave the first cache.
inline bool takes_dots(const Experts& l, i64 n) {
  if ((l.in_transposed || l.out_transposed) && n > HANDFUL) return false;
  const i64 shortest = l.words(std::min(l.d, l.h)), longest = l.words(std::max(l.d, l.h));
  const bool crowded = n > 2 * DOT_TOKENS || (n > DOT_TOKENS && n * longest > FIRST_CACHE);
  if (crowded && reads_in_one_run && l.holds_words()) return false;
  return n <= std::clamp<i64>(shortest / W, 2, FEW);
}

inline i64 longest_tile(const Experts& l, const Slots& s) { return std::min(l.tile(), s.size()); }

// The floats that hold a tile's activations: as panels of words, or as rows for dots.
inline i64 act_size(const Experts& l, const Slots& s) {
  return std::max(round_up(longest_tile(l, s), LANES) * l.words(l.h), FEW * l.h);
}

struct ForwardWorker : TileScratch {
  Panels y;
  Panels handful;  // what `arranged` is for weights that lie transposed
  float *arranged, *rows;

  ForwardWorker(Arena& arena, const Experts& l, const Slots& s)
      : TileScratch(arena, l, longest_tile(l, s)),
        y(take_panels(arena, longest_tile(l, s), std::min(l.d, 4 * HEIGHT))),
        handful(take_panels(arena, l.in_transposed || l.out_transposed, l.words(std::max(l.d, l.h)))),
        arranged(arena.take(std::min(FEW, s.size()) * arranged_size(std::max(l.d, l.h)))),
        rows(arena.take(std::min(FEW, s.size()) * std::max(l.in_rows(), l.d))) {}
};

// One tile's passage. `act` holds its weighted activations.
template <class Mac>
struct TilePass {
  const Experts& l;
  const ForwardWorker& s;
  const Slots& slots;
  Tile tile;
  float* act;
  Members members{slots, tile};

  bool few() const { return takes_dots(l, tile.n); }
  Panels act_panels() const { return {act, words<Mac>(l.h)}; }

  // Hidden units first ... end - 1.
  void up(Matrix x, i64 first, i64 end) const {
    const Tokens tokens{x, tile.n, members.token};
    if (few()) return up_by_dots(tokens, first, end - first);
    gather<Mac>(tokens, l.d, s.x);
    for (; first < end; first += l.chunk())
      hidden_units<Mac>(l, tile, first, std::min(l.chunk(), end - first), members.weight, l.kept, s,
                        act_panels().from_feature(first / Mac::TERMS));
  }

  // Readies a few tokens for `multiply_few`.
  void take_few(Tokens tokens, i64 depth, bool transposed) const {
    if (transposed) gather<Mac>(tokens, depth, s.handful);
    else arrange<Mac>(tokens, depth, l.format, s.arranged);
  }

  // to[t][i] = <a[i], token t> + bias[i] * weights[t], for i < m. Either of the last may be null.
  void multiply_few(Weights a, i64 m, i64 depth, float* to, i64 ld, const float* bias,
                    const float* weights) const {
    if (!a.transposed) dots<Mac>(a.stored, m, s.arranged, tile.n, to, ld);
    for (i64 i = 0; a.transposed && i < m; i += RUN) {
      const i64 width = std::min(RUN, m - i);
      sum_rows<Mac>(a.from(i).stored, width, depth, s.handful, tile.n, s.intake.packed);
      add_to({{to + i, ld, FLOAT32}}, s.intake.packed, RUN, tile.n, width);
    }
    for (i64 t = 0; bias && t < tile.n; ++t)
      for (i64 i = 0; i < m; ++i) to[t * ld + i] += bias[i] * (weights ? weights[t] : 1);
  }

  void up_by_dots(Tokens tokens, i64 first, i64 units) const {
    const i64 width = l.in_rows(), rows = units * l.spread();
    take_few(tokens, l.d, l.in_transposed);
    for (i64 run = 0; run < l.runs(); ++run) {
      const i64 row = l.first_row(run, first);
      const float* bias = l.b_in ? l.b_in + tile.expert * width + row : nullptr;
      multiply_few(l.in(tile.expert).from(row), rows, l.d, s.rows + row, width, bias, nullptr);
      if (l.kept) add_to({l.kept_rows(tile.first).from(0, row)}, s.rows + row, width, tile.n, rows);
    }
    l.with_unit([&](auto unit) {
      for (i64 t = 0; t < tile.n; ++t)
        for (i64 j = first; j < first + units; j += W) {
          const i64 n = std::min<i64>(W, first + units - j);
          auto values = [&](i64 row) INLINED {
            const float* pre = s.rows + t * width + row;
            if (unit.PLAIN || l.spread() == 1) return load(pre, n);
            float every_other[W] = {};
            for (i64 i = 0; i < n; ++i) every_other[i] = pre[2 * i];
            return load(every_other);
          };
          const vec gate = values(l.first_row(0, j)), up = values(l.up_row(j));
          const vec value = unit.value(gate, up, vexp2(unit.exponent(gate)));
          store(act + t * l.h + j, value * members.weight[t], n);
        }
    });
  }

  // Columns first ... end - 1 of the output rows.
  void down(Tokens out, i64 first, i64 end) const {
    const Weights weights = l.out(tile.expert);
    auto bias = [&](i64 column) { return l.b_out ? l.b_out + tile.expert * l.d + column : nullptr; };
    if (few()) {
      take_few(float_rows(act, l.h, tile.n), l.h, l.out_transposed);
      multiply_few(weights.from(first), end - first, l.h, s.rows, l.d, bias(first), members.weight);
      for (i64 t = 0; t < tile.n; ++t)
        add_to({out.row(t).from(0, first)}, s.rows + t * l.d, l.d, 1, end - first);
      return;
    }
    for (; first < end; first += s.y.features) {
      const i64 columns = std::min(s.y.features, end - first);
      project<Mac>(weights.from(first), columns, l.h, act_panels(), s.y, tile.n, s.intake);
      if (l.b_out) add_bias(s.y, columns, tile.n, bias(first), members.weight);
      scatter(s.y, columns, out.from_column(first));
    }
  }
};

struct ForwardScratch {
  PerWorker<ForwardWorker> workers;
  Tile* tiles;
  float *wave, *sums, *acts;
  i64 in_flight;  // the tiles that `acts` has room for

  ForwardScratch(Arena& arena, const Experts& l, const Slots& s) : workers(arena, l.threads, l, s) {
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

template <class Mac>
void forward_wave(const Experts& l, const Slots& slots, Matrix x, const Collector& out,
                  const ForwardScratch& scratch, i64 tiles, i64 filled) {
  const ForwardPlan plan(l, scratch, tiles, filled);
  const int workers = plan.workers;
  const i64 each = act_size(l, slots);
  if (!plan.shares_tiles)
    return run_items(workers, tiles, [&](int worker, i64 i) {
      const auto s = scratch.workers.of(worker, l, slots);
      const TilePass<Mac> pass{l, s, slots, scratch.tiles[i], scratch.acts + worker * each};
      pass.up(x, 0, l.h);
      pass.down(out.rows(pass.tile), 0, l.d);
    });

  for (const bool up : {true, false}) {
    const Parts parts(workers, tiles, up ? l.h : l.d);
    run_items(workers, parts.items(), [&](int worker, i64 item) {
      const i64 i = parts.tile(item), first = parts.first(item), end = parts.end(item);
      const auto s = scratch.workers.of(worker, l, slots);
      const TilePass<Mac> pass{l, s, slots, scratch.tiles[i], scratch.acts + i * each};
      if (up) pass.up(x, first, end);
      else pass.down(out.rows(pass.tile), first, end);
    });
  }
}

inline void experts_forward(const Experts& l, const Slots& slots, Matrix x, Matrix y,
                            const ForwardScratch& scratch) {
  const i64 filled = slots.filled(), capacity = Collector::capacity(slots, l.d);
  l.kept_rows(filled).zero_rows(slots.size() - filled);
  float* sums = y.format == FLOAT32 ? static_cast<float*>(y.data) : scratch.sums;
  i64 first = 0;
  do {
    const i64 end = std::min(filled, first + capacity);
    i64 tiles = 0;
    for_tiles(slots, first, end, l.tile(), [&](Tile tile) { scratch.tiles[tiles++] = tile; });
    const Collector out{slots, y, sums, scratch.wave, first};
    l.with_mac([&](auto mac) {
      forward_wave<decltype(mac)>(l, slots, x, out, scratch, tiles, end - first);
    });
    out.add(end, l.threads);
    first = end;
  } while (first < filled);
}
