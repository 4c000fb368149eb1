// One tile's way up to the hidden units and down again, in two steps that workers can share.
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

// The words of a row of bytes, in whole vectors.
constexpr i64 byte_row(i64 depth) { return round_up(words<Quads>(depth), W); }

struct ForwardWorker : TileScratch {
  Panels y;
  Panels handful;  // what `arranged` is for weights that lie transposed
  float *arranged, *rows;
  Panels bytes;      // under `in_quads`, a tile's rounded tokens or activations
  float* byte_rows;  // and those as rows

  ForwardWorker(Arena& arena, const Experts& l, const Slots& s)
      : TileScratch(arena, l, longest_tile(l, s)),
        y(take_panels(arena, longest_tile(l, s), std::min(l.d, 4 * HEIGHT))),
        handful(
            take_panels(arena, l.in_transposed || l.out_transposed, l.words(std::max(l.d, l.h)))),
        arranged(arena.take(std::min(FEW, s.size()) * arranged_size(std::max(l.d, l.h)))),
        rows(arena.take(std::min(FEW, s.size()) * std::max(l.in_rows(), l.d))) {
    const i64 most = l.in_quads() ? longest_tile(l, s) : 0, size = byte_row(std::max(l.d, l.h));
    bytes = take_panels(arena, most, size), byte_rows = arena.take(most * size);
  }
};

// What does not depend on how a tile is multiplied. `act` holds its weighted activations: as
// panels, or for a few tokens as rows, whose products pass through `s.rows`.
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

  // multiply(weights, m, to, ld) sets to[t][i] = <weights[i], token t>, for i < m.
  template <class Multiply>
  void few_up(i64 first, i64 units, Multiply multiply) const {
    const i64 width = l.in_rows(), rows = units * l.spread();
    for (i64 run = 0; run < l.runs(); ++run) {
      const i64 row = l.first_row(run, first);
      multiply(l.in(tile.expert).from(row), rows, s.rows + row, width);
      if (l.b_in)
        add_to({{s.rows + row, width, FLOAT32}, false}, l.b_in + tile.expert * width + row, 0,
               tile.n, rows);
      if (l.kept) add_to({l.kept_rows(tile.first).from(0, row)}, s.rows + row, width, tile.n, rows);
    }
    activate_rows(first, first + units);
  }

  void activate_rows(i64 first, i64 end) const {
    l.with_unit([&](auto unit) {
      for (i64 t = 0; t < tile.n; ++t)
        for (i64 j = first; j < end; j += W) {
          const i64 n = std::min<i64>(W, end - j);
          auto values = [&](i64 row) INLINED {
            const float* pre = s.rows + t * l.in_rows() + row;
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

  template <class Multiply>
  void few_down(Tokens out, i64 first, i64 end, Multiply multiply) const {
    multiply(l.out(tile.expert).from(first), end - first, s.rows, l.d);
    for (i64 t = 0; t < tile.n; ++t) {
      float* row = s.rows + t * l.d;
      if (l.b_out)
        for (i64 i = 0; i < end - first; ++i) row[i] += out_bias(first)[i] * members.weight[t];
      add_to({out.row(t).from(0, first)}, row, l.d, 1, end - first);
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
  auto take_few(Tokens tokens, i64 depth, bool transposed) const {
    if (transposed) gather<Mac>(tokens, depth, s.handful);
    else arrange<Mac>(tokens, depth, l.format, s.arranged);
    return [this, depth](Weights a, i64 m, float* to, i64 ld) {
      if (!a.transposed) return dots<Mac>(a.stored, m, s.arranged, tile.n, to, ld);
      for (i64 i = 0; i < m; i += RUN) {
        const i64 width = std::min(RUN, m - i);
        sum_rows<Mac>(a.from(i).stored, width, depth, s.handful, tile.n, s.intake.packed);
        add_to({{to + i, ld, FLOAT32}}, s.intake.packed, RUN, tile.n, width);
      }
    };
  }

  // Hidden units first ... end - 1.
  void up(Matrix x, i64 first, i64 end) const {
    if (takes_dots(l, tile.n))
      return few_up(first, end - first, take_few(tokens(x), l.d, l.in_transposed));
    gather<Mac>(tokens(x), l.d, s.x);
    for (; first < end; first += l.chunk())
      hidden_units<Mac>(l, tile, first, std::min(l.chunk(), end - first), members.weight, l.kept, s,
                        act_panels().from_feature(first / Mac::TERMS));
  }

  // Columns first ... end - 1 of the output rows.
  void down(Tokens out, i64 first, i64 end) const {
    if (takes_dots(l, tile.n))
      return few_down(out, first, end,
                      take_few(float_rows(act, l.h, tile.n), l.h, l.out_transposed));
    panels_down(out, first, end, [&](Weights a, i64 m) {
      project<Mac>(a, m, l.h, act_panels(), s.y, tile.n, s.intake);
    });
  }
};
