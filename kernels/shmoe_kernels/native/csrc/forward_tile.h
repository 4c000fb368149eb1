// One tile's way up to the hidden units and down again, in two steps that workers can share.
#pragma once

#include "coded_rows.h"
#include "dots.h"
#include "experts.h"

constexpr i64 FEW = 15;  // the most tokens that take dot products instead of panels
constexpr i64 FIRST_CACHE = 1 << 14;  // words, roughly

// Each dot product ends in a sum over its lanes, which only long rows amortise. Panels that read
// whole rows in place stream as well as dots do, and take over once dots need a third pass, or
// their tokens leave the first cache.
inline bool takes_dots(const Experts& l, i64 n) {
  if (is_coded(l.format)) return false;
  if ((l.in_transposed || l.out_transposed) && n > HANDFUL) return false;
  if (HAS_MATRIX_UNIT && l.in_pairs() && n > 4) return false;  // its dot products are slow
  const i64 shortest = l.words(std::min(l.d, l.h)), longest = l.words(std::max(l.d, l.h));
  const bool crowded = n > 2 * DOT_TOKENS || (n > DOT_TOKENS && n * longest > FIRST_CACHE);
  if (crowded && reads_in_one_run && l.holds_words()) return false;
  return n <= std::clamp<i64>(shortest / W, 2, FEW);
}

inline i64 longest_tile(const Experts& l, const Slots& s) { return std::min(l.tile(), s.size()); }

// Whether the kernels of coded_rows.h can read the weights. Other codes are widened for panels.
inline bool takes_coded_rows(const Experts& l) {
  if (!is_coded(l.format) || l.in_transposed || l.out_transposed) return false;
  const bool starts_in_step = l.in_scaling.rows == 1 || l.h % 16 == 0;
  return has_rows_in_blocks(l.in(0).coded) && has_rows_in_blocks(l.out(0).coded) && starts_in_step;
}

// The most tokens that are multiplied as rows, and not in panels.
inline i64 most_rows(const Experts& l, const Slots& s) {
  return takes_coded_rows(l) ? round_up(longest_tile(l, s), SIDE) : std::min(FEW, s.size());
}

// The floats that hold a tile's activations: as panels of words, or as rows.
inline i64 act_size(const Experts& l, const Slots& s) {
  return std::max(round_up(longest_tile(l, s), LANES) * l.words(l.h), most_rows(l, s) * l.h);
}

// The products that each token has at a time, as rows. Many tokens' must stay in the second cache.
constexpr i64 SHORT_SPAN = 8 * LANES;

// The words of a row of bytes, in whole vectors.
constexpr i64 byte_row(i64 depth) { return round_up(words<Quads>(depth), W); }

struct ForwardWorker : TileScratch {
  Panels y;
  Panels handful;  // what `arranged` is for weights that lie transposed
  i64 long_span;     // for a few tokens
  float *arranged, *rows;
  float* scales;     // of a band of coded rows
  Panels bytes;      // under `in_quads`, a tile's rounded tokens or activations
  float* byte_rows;  // and those as rows
  float* low;        // rows of tokens times an adapter's first factor

  ForwardWorker(Arena& arena, const Experts& l, const Slots& s)
      : TileScratch(arena, l, longest_tile(l, s)),
        y(take_panels(arena, longest_tile(l, s), std::min(l.d, 4 * HEIGHT))),
        handful(
            take_panels(arena, l.in_transposed || l.out_transposed, l.words(std::max(l.d, l.h)))) {
    const i64 widest = std::max(l.d, l.h), as_rows = most_rows(l, s);
    const i64 a_row = std::max(arranged_size(widest), arranged_words<Floats>(blocks_in(widest)));
    arranged = arena.take(as_rows * a_row);
    long_span = round_up(std::max(l.in_rows(), l.d), 2 * LANES);
    const i64 of_few = std::min<i64>(as_rows, SIDE) * (long_span + 16);
    rows = arena.take(std::max(of_few, as_rows * (span(as_rows) + 16)));
    scales = arena.take(takes_coded_rows(l) ? band_scales(widest) : 0);
    const i64 most = l.in_quads() ? longest_tile(l, s) : 0, size = byte_row(widest);
    bytes = take_panels(arena, most, size), byte_rows = arena.take(most * size);
    low = arena.take(as_rows * std::max(l.adapters[0].rank, l.adapters[1].rank));
  }

  i64 span(i64 n) const { return n <= FEW ? long_span : std::min(long_span, SHORT_SPAN); }
};

// What does not depend on how a tile is multiplied. `act` holds its weighted activations: as
// panels, or as rows, whose products pass through `s.rows`.
struct TileSteps {
  const Experts& l;
  const ForwardWorker& s;
  const Slots& slots;
  Tile tile;
  float* act;
  Members members{slots, tile};

  Tokens tokens(Matrix x) const { return {x, tile.n, members.token}; }
  Panels act_panels() const { return {act, l.words(l.h)}; }
  const float* out_bias(i64 column) const { return l.b_out + tile.expert * l.d + column; }

  void copy_to_act(Tokens from) const {
    from.visit([&](auto row) INLINED {
      for (i64 t = 0; t < from.n; ++t)
        for (i64 j = 0; j < l.h; j += W)
          store(act + t * l.h + j, load(row(t) + j, l.h - j), l.h - j);
    });
  }

  // A `multiply` for these tokens, with the low-rank term of these weights.
  template <class Multiply>
  auto adapted(const Weights& whole, Tokens from, i64 depth, Multiply multiply) const {
    if (whole.low.rank) shrink(from, depth, whole.low.a, whole.low.rank, s.low);
    return [this, multiply](const Weights& a, i64 m, float* to, i64 ld) {
      multiply(a, m, to, ld);
      if (const i64 rank = a.low.rank)
        add_combinations({s.low, rank, 1}, tile.n, {a.low.b, rank}, m, to, ld);
    };
  }

  // Hidden units first ... end - 1. multiply(weights, m, to, ld) sets to[t][i] = <weights[i],
  // token t> for i < m, and may write whole vectors.
  template <class Multiply>
  void rows_up(i64 first, i64 end, Multiply multiply) const {
    const i64 span = s.span(tile.n), ld = span + 16, most = l.ungated ? span : span / 2;
    for (; first < end; first += most) {
      const i64 units = std::min(most, end - first), rows = units * l.spread();
      for (i64 run = 0; run < l.runs(); ++run) {
        const i64 row = l.first_row(run, first);
        float* pre = s.rows + run * most;
        multiply(l.in(tile.expert).from(row), rows, pre, ld);
        if (l.b_in)
          add_to({{pre, ld, FLOAT32}, false}, l.b_in + tile.expert * l.in_rows() + row, 0,
                 tile.n, rows);
        if (l.kept) add_to({l.kept_rows(tile.first).from(0, row)}, pre, ld, tile.n, rows);
      }
      activate_rows(ld, l.runs() == 2 ? most : l.spread() - 1, units, act + first);
    }
  }

  // From `s.rows`, where a unit's up lies `up_at` after its gate.
  void activate_rows(i64 ld, i64 up_at, i64 units, float* to) const {
    l.with_unit([&](auto unit) {
      for (i64 t = 0; t < tile.n; ++t)
        for (i64 j = 0; j < units; j += W) {
          const i64 n = std::min<i64>(W, units - j);
          auto values = [&](const float* pre) INLINED {
            if (unit.PLAIN || l.spread() == 1) return load(pre + j, n);
            return every_other(load(pre + 2 * j, 2 * n - 1), load(pre + 2 * j + W, 2 * n - 1 - W));
          };
          const vec gate = values(s.rows + t * ld), up = values(s.rows + t * ld + up_at);
          const vec value = unit.value(gate, up, vexp2(unit.exponent(gate)));
          store(to + t * l.h + j, value * members.weight[t], n);
        }
    });
  }

  template <class Multiply>
  void rows_down(Tokens out, i64 first, i64 end, Multiply multiply) const {
    const i64 span = s.span(tile.n), ld = span + 16;
    for (; first < end; first += span) {
      const i64 columns = std::min(span, end - first);
      multiply(l.out(tile.expert).from(first), columns, s.rows, ld);
      for (i64 t = 0; t < tile.n; ++t) {
        float* row = s.rows + t * ld;
        if (l.b_out)
          for (i64 i = 0; i < columns; ++i) row[i] += out_bias(first)[i] * members.weight[t];
        add_to({out.row(t).from(0, first)}, row, ld, 1, columns);
      }
    }
  }

  // multiply(weights, m) fills the first m features of `s.y`.
  template <class Multiply>
  void panels_down(Tokens out, i64 first, i64 end, Multiply multiply) const {
    for (; first < end; first += s.y.features) {
      const i64 columns = std::min(s.y.features, end - first);
      multiply(l.out(tile.expert).from(first), columns);
      if (l.b_out) add_bias(s.y, columns, tile.n, out_bias(first), members.weight);
      scatter(s.y, columns, out.from_column(first));
    }
  }
};

template <class Mac>
struct TilePass : TileSteps {
  // Readies a few tokens, and gives their `multiply`.
  auto take_few(Tokens tokens, i64 depth, const Weights& whole) const {
    if (whole.transposed) gather<Mac>(tokens, depth, s.handful);
    else arrange<Mac>(tokens, depth, l.format, s.arranged);
    return adapted(whole, tokens, depth, [this, depth](Weights a, i64 m, float* to, i64 ld) {
      if (!a.transposed) return dots<Mac>(a.stored, m, s.arranged, tile.n, to, ld);
      for (i64 i = 0; i < m; i += RUN) {
        const i64 width = std::min(RUN, m - i);
        sum_rows<Mac>(a.from(i).stored, width, depth, s.handful, tile.n, s.intake.packed);
        add_to({{to + i, ld, FLOAT32}}, s.intake.packed, RUN, tile.n, width);
      }
    });
  }

  // Hidden units first ... end - 1.
  void up(Matrix x, i64 first, i64 end) const {
    if (takes_dots(l, tile.n))
      return rows_up(first, end, take_few(tokens(x), l.d, l.in(tile.expert)));
    gather<Mac>(tokens(x), l.d, s.x);
    for (; first < end; first += l.chunk())
      hidden_units<Mac>(l, tile, first, std::min(l.chunk(), end - first), members.weight, l.kept, s,
                        act_panels().from_feature(first / Mac::TERMS));
  }

  // In place of the way up.
  void take_activations(Tokens from) const {
    takes_dots(l, tile.n) ? copy_to_act(from) : gather<Mac>(from, l.h, act_panels());
  }

  // Columns first ... end - 1 of the output rows.
  void down(Tokens out, i64 first, i64 end) const {
    if (takes_dots(l, tile.n))
      return rows_down(out, first, end,
                       take_few(float_rows(act, l.h, tile.n), l.h, l.out(tile.expert)));
    panels_down(out, first, end, [&](Weights a, i64 m) {
      project<Mac>(a, m, l.h, act_panels(), s.y, tile.n, s.intake);
    });
  }
};
