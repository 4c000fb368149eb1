// y[n] = sum_j weights[n, j] * f_expert[n, j](x[n]), a tile of slots at a time.
//
// A tile goes up to the hidden units and down again. With tiles enough, one worker does both. With
// few, every worker takes a part of each tile's way up, and then of its way down. The sums are the
// same either way, so the result does not depend on the threads.
#pragma once

#include "dots.h"
#include "experts.h"

constexpr i64 FEW = 15;            // the most tokens that take dot products instead of panels
constexpr i64 TILES_A_WORKER = 4;  // fewer would leave workers idle at the end
constexpr i64 PART = 32;           // parts of a tile start at multiples of this many rows

// Each dot product ends in a sum over its lanes, which only long rows amortise.
inline bool takes_dots(i64 n, i64 depth) { return n <= std::clamp<i64>(depth / (4 * W), 2, FEW); }

inline i64 longest_tile(const Experts& l, const Slots& s) { return std::min(l.tile(), s.size()); }

struct ForwardWorker : TileScratch {
  Panels y;
  float *arranged, *pre_rows;

  ForwardWorker(Arena& arena, const Experts& l, const Slots& s)
      : TileScratch(arena, l, longest_tile(l, s)), y(panels(arena, std::min(l.d, 4 * HEIGHT))),
        arranged(arena.take(std::min(FEW, s.size()) * arranged_size(std::max(l.d, l.h)))),
        pre_rows(arena.take(std::min(FEW, s.size()) * l.in_rows())) {}
};

// One tile's passage. `act` holds its weighted activations: as panels, or as rows for dots.
struct TilePass {
  const Experts& l;
  const ForwardWorker& s;
  Tile tile;
  float* act;

  bool few() const { return takes_dots(tile.n, std::min(l.d, l.h)); }

  // Hidden units first ... end - 1.
  void up(const float* x, const Members& members, i64 first, i64 end) const {
    const Tokens<const float> tokens{x, l.d, tile.n, members.token};
    if (few()) return up_by_dots(tokens, members.weight, first, end - first);
    gather(tokens, l.d, s.x);
    for (; first < end; first += l.chunk())
      hidden_units(l, tile, first, std::min(l.chunk(), end - first), members.weight, l.kept, s,
                   Panels{act, l.h}.from_feature(first));
  }

  void up_by_dots(Tokens<const float> tokens, const float* weights, i64 first, i64 units) const {
    const i64 width = l.in_rows();
    for (i64 t = 0; t < tile.n; ++t)
      arrange(tokens[t], l.d, l.format, s.arranged + t * arranged_size(l.d));
    for (i64 row = first; row < width; row += l.h) {
      float* out[FEW];
      for (i64 t = 0; t < tile.n; ++t) out[t] = s.pre_rows + t * width + row;
      dots(l.in(tile.expert).from(row), units, s.arranged, tile.n, out);
      if (l.kept)
        write_rows(out[0], width, {}, l.kept_rows(tile.first).from(0, row), tile.n, units);
    }
    for (i64 t = 0; t < tile.n; ++t)
      for (i64 j = 0; j < units; j += W) {
        const float* pre = s.pre_rows + t * width + first + j;
        const vec gate = load(pre, units - j), up = load(pre + width - l.h, units - j);
        const vec value = l.gelu ? activation<true>(gate, up) : activation<false>(gate, up);
        store(act + t * l.h + first + j, value * weights[t], units - j);
      }
  }

  // Columns first ... end - 1 of the output rows.
  void down(Tokens<float> rows, i64 first, i64 end) const {
    const Matrix weights = l.out(tile.expert);
    if (few()) {
      float* out[FEW];
      for (i64 t = 0; t < tile.n; ++t) {
        arrange(act + t * l.h, l.h, l.format, s.arranged + t * arranged_size(l.h));
        out[t] = rows[t] + first;
      }
      return dots(weights.from(first), end - first, s.arranged, tile.n, out);
    }
    for (; first < end; first += s.y.features) {
      const i64 columns = std::min(s.y.features, end - first);
      project(weights.from(first), columns, l.h, {act, l.h}, s.y, tile.n, s.intake);
      scatter(s.y, columns, {rows.data + first, rows.stride, rows.n, rows.index});
    }
  }
};

struct ForwardScratch {
  PerWorker<ForwardWorker> workers;
  Tile* tiles;
  float *wave, *acts;
  i64 in_flight;  // the tiles that `acts` has room for

  ForwardScratch(Arena& arena, const Experts& l, const Slots& s) : workers(arena, l.threads, l, s) {
    const i64 capacity = Collector::capacity(s, l.d);
    const i64 most_tiles = std::min(capacity, s.experts + capacity / l.tile());
    tiles = arena.take_array<Tile>(most_tiles);
    wave = arena.take(s.k == 1 ? 0 : capacity * l.d);
    const bool plenty = s.k == 1 && s.n >= TILES_A_WORKER * l.threads * l.tile();
    in_flight = std::min(most_tiles, plenty ? l.threads : TILES_A_WORKER * l.threads);
    acts = arena.take(in_flight * round_up(longest_tile(l, s), LANES) * l.h);
  }
};

inline void forward_wave(const Experts& l, const Slots& slots, const float* x, const Collector& out,
                         const ForwardScratch& scratch, i64 tiles, i64 filled) {
  // Reading a weight costs about as much as using it on four tokens.
  const int workers = workers_for(double(l.size()) * (filled + 4 * tiles), l.threads);
  const i64 act_size = round_up(longest_tile(l, slots), LANES) * l.h;
  if (workers == 1 || tiles >= TILES_A_WORKER * workers || tiles > scratch.in_flight)
    return run_items(workers, tiles, [&](int worker, i64 i) {
      const auto s = scratch.workers.of(worker, l, slots);
      const TilePass pass{l, s, scratch.tiles[i], scratch.acts + worker * act_size};
      pass.up(x, Members(slots, pass.tile), 0, l.h);
      pass.down(out.rows(pass.tile), 0, l.d);
    });

  for (const bool up : {true, false}) {
    const i64 rows = up ? l.h : l.d, wanted = ceil_div(TILES_A_WORKER * workers, tiles);
    const i64 each = round_up(ceil_div(rows, wanted), PART), parts = ceil_div(rows, each);
    run_items(workers, tiles * parts, [&](int worker, i64 item) {
      const i64 i = item / parts, first = item % parts * each, end = std::min(rows, first + each);
      const auto s = scratch.workers.of(worker, l, slots);
      const TilePass pass{l, s, scratch.tiles[i], scratch.acts + i * act_size};
      if (up) pass.up(x, Members(slots, pass.tile), first, end);
      else pass.down(out.rows(pass.tile), first, end);
    });
  }
}

inline void experts_forward(const Experts& l, const Slots& slots, const float* x, float* y,
                            const ForwardScratch& scratch) {
  const i64 filled = slots.filled(), capacity = Collector::capacity(slots, l.d);
  l.kept_rows(filled).zero_rows(slots.size() - filled);
  i64 first = 0;
  do {
    const i64 end = std::min(filled, first + capacity);
    i64 tiles = 0;
    for_tiles(slots, first, end, l.tile(), [&](Tile tile) { scratch.tiles[tiles++] = tile; });
    const Collector out{slots, y, scratch.wave, l.d, first};
    forward_wave(l, slots, x, out, scratch, tiles, end - first);
    out.add(end, l.threads);
    first = end;
  } while (first < filled);
}
