// One expert on one tile of tokens: f(x) = activation(x W_in' + b_in) W_out' + b_out.
#pragma once

#include "activations.h"
#include "project.h"
#include "slots.h"

// The caller's [E, rank, width].
struct Factor {
  void* data;
  i64 format, strides[3];
};

// A projection gains scaling * b' a. Mirrors `_adapter` in structs.py.
struct Adapter {
  i64 rank;  // 0 if there is none
  double scaling;
  Factor factors[2];
};

enum { IN_A, IN_B, OUT_A, OUT_B, FACTORS };

// Mirrors its part of `_pack_call` in structs.py.
struct Experts {
  i64 d, h, ungated, format, threads;
  void *w_in, *w_out;  // [E, h or 2h, d] and [E, d, h], unless they lie transposed
  float* kept;         // the pre-activations [N * k, h or 2h] in grouped order, or null
  i64 x_format = FLOAT32, y_format = FLOAT32;  // y's is also that of its gradient
  Formula formula{ungated ? GELU : SILU};
  i64 in_transposed = 0, out_transposed = 0;
  const float *b_in = nullptr, *b_out = nullptr;  // [E, h or 2h] and [E, d], or null
  const void *in_scales = nullptr, *out_scales = nullptr;  // of int8, a float for each stored row
  Scaling in_scaling = {}, out_scaling = {};               // of codes
  i64 may_round_tokens = 0;  // to int8, in a forward pass
  Adapter adapters[2] = {};
  float* packed = nullptr;          // their factors in float32, each b times its scaling
  const int32_t* places = nullptr;  // of each expert among those

  bool is_adapted() const { return adapters[0].rank || adapters[1].rank; }
  i64 factor_width(int which) const { return which == IN_B ? in_rows() : which == OUT_A ? h : d; }
  Factor given_factor(int which) const { return adapters[which / 2].factors[which % 2]; }
  // An a that is rows of floats already is read where it lies.
  bool is_packed(int which) const {
    return which % 2 || given_factor(which).format != FLOAT32 || given_factor(which).strides[2] != 1;
  }
  // Rows are a cache line longer than they need be, so that they fall in different cache sets.
  i64 factor_stride(int which) const { return round_up(factor_width(which), 16) + 16; }
  // Of one expert's packed factors, or of those before `end`.
  i64 packed_size(int end = FACTORS) const {
    i64 size = 0;
    for (int i = 0; i < end; ++i) size += is_packed(i) * adapters[i / 2].rank * factor_stride(i);
    return size;
  }
  Matrix factor(i64 e, int which) const {
    if (const Factor f = given_factor(which); !is_packed(which))
      return {static_cast<float*>(f.data) + e * f.strides[0], f.strides[1], FLOAT32};
    return {packed + places[e] * packed_size() + packed_size(which), factor_stride(which), FLOAT32};
  }
  Weights adapted(Weights weights, i64 e, int a) const {
    if (packed) weights.low = {adapters[a / 2].rank, factor(e, a), factor(e, a + 1)};
    return weights;
  }

  // The result's type must have room for that rounding, and the rows must be whole words.
  bool in_quads() const {
    const bool whole_words = !in_transposed && !out_transposed && d % 4 == 0 && h % 4 == 0;
    const bool sums_fit = std::max(d, h) <= 1 << 16;
    const bool rounds = format == INT8 && may_round_tokens && y_format == BFLOAT16;
    return HAS_QUADS && rounds && whole_words && sums_fit && !is_adapted();
  }
  // A call whose result is bfloat16 multiplies in bfloat16, where the processor can.
  bool in_pairs() const { return HAS_PAIRS && y_format == BFLOAT16 && !in_quads(); }
  i64 terms() const { return in_pairs() ? 2 : 1; }
  i64 words(i64 count) const { return ceil_div(count, terms()); }
  template <class Body>
  void with_mac(Body body) const { in_pairs() ? body(Pairs{}) : body(Floats{}); }

  Matrix like_x(const void* data) const { return {const_cast<void*>(data), d, x_format}; }
  Matrix like_y(const void* data) const { return {const_cast<void*>(data), d, y_format}; }

  i64 in_rows() const { return ungated ? h : 2 * h; }
  i64 size() const { return (in_rows() + h) * d; }
  template <class Body>
  void with_unit(Body body) const { ::with_unit(formula, !ungated, body); }

  // Neighbouring hidden units have their rows of w_in in `runs()` places, `spread()` rows a unit:
  // the gates and then the ups, or one run of gates alone or of both in turn.
  i64 spread() const { return formula.interleaved ? 2 : 1; }
  i64 runs() const { return ungated || formula.interleaved ? 1 : 2; }
  i64 first_row(i64 run, i64 unit) const { return run * h + unit * spread(); }
  i64 up_row(i64 unit) const { return formula.interleaved ? 2 * unit + 1 : in_rows() - h + unit; }

  // Expert e's part of the weights, or of a tensor like them.
  Weights in(i64 e, void* all) const {
    return part(all, e, in_rows(), d, in_transposed, in_scales, in_scaling);
  }
  Weights out(i64 e, void* all) const {
    return part(all, e, d, h, out_transposed, out_scales, out_scaling);
  }
  Weights in(i64 e) const { return adapted(in(e, w_in), e, IN_A); }
  Weights out(i64 e) const { return adapted(out(e, w_out), e, OUT_A); }
  Weights part(void* all, i64 e, i64 rows, i64 columns, bool transposed, const void* scales,
               Scaling scaling) const {
    if (transposed) std::swap(rows, columns);
    if (!is_coded(format) || !all)
      return {Matrix{all, columns, format, (const float*)scales}.from(e * rows), transposed};
    const Coded coded(all, scales, e, format, rows, columns, scaling);
    return {{nullptr, columns, format}, transposed, coded};
  }
  Matrix kept_rows(i64 first) const { return Matrix{kept, in_rows(), FLOAT32}.from(first); }

  // Hidden units are taken a chunk at a time, so that they stay in cache until they are used.
  i64 chunk() const { return std::min(h, DEPTH * terms()); }
  // A small expert stays in cache, and so do a short tile's activations. A large one is streamed
  // from memory once a tile, which more tokens amortise, as they do the widening of half types.
  bool is_large() const { return size() > 200'000; }
  bool holds_words() const {
    if (in_transposed || out_transposed) return false;
    return in_pairs() ? format == BFLOAT16 && d % 2 == 0 : format == FLOAT32;
  }
  bool stays_in_cache() const { return !is_large() && holds_words(); }
  i64 tile() const { return stays_in_cache() ? 48 : TILE; }
  i64 training_tile() const { return is_large() ? LONG_TILE : TILE; }
};

// Calls body(at, pre_at, decay) for one vector's lanes of `units` hidden units. The offsets are the
// unit's in a panel of activations, and in one of pre-activations, `spread` features a unit.
template <class Unit, class Body>
INLINE void for_units(const Unit& unit, const float* gates, i64 units, i64 spread, Body body) {
  const i64 step = Unit::PLAIN ? LANES : spread * LANES;
  i64 j = 0;
  auto run = [&](auto count) INLINED {
    constexpr int N = decltype(count)::value;
    for (; j + N <= units; j += N) {
      vec decay[N];
      decays(unit, decay, [&](int i) INLINED { return load(gates + (j + i) * step); });
      UNROLL for (int i = 0; i < N; ++i) body((j + i) * LANES, (j + i) * step, decay[i]);
    }
  };
  run(Int<4>{}), run(Int<1>{});
}

// Room for the panels of a tile of up to `most` tokens.
inline Panels take_panels(Arena& arena, i64 most, i64 features) {
  return {arena.take(round_up(most, LANES) * features), features};
}

inline i64 intake_size(const Experts& l) {
  return PACKED_FLOATS + (is_coded(l.format) ? WIDENED_FLOATS : 0);
}
inline Intake take_intake(Arena& arena, const Experts& l) {
  return {arena.take(intake_size(l)), l.is_large()};
}

// The pre-activations of a chunk of hidden units, in the runs of w_in's rows.
struct PreActivations {
  Panels run[2];
  i64 spread;

  // `features` is the room for one run.
  PreActivations(Arena& arena, const Experts& l, i64 most, i64 features) : spread(l.spread()) {
    run[0] = take_panels(arena, most, features);
    run[1] = l.runs() == 2 ? take_panels(arena, most, features) : run[0];
  }

  Panels gates() const { return run[0]; }
  Panels ups() const { return run[1].from_feature(spread - 1); }
  PreActivations from_unit(i64 unit) const {
    PreActivations rest = *this;
    for (Panels& panels : rest.run) panels = panels.from_feature(unit * spread);
    return rest;
  }
};

// What a worker needs to run the first projection on a tile.
struct TileScratch {
  Intake intake;
  Panels x;
  PreActivations pre;

  TileScratch(Arena& arena, const Experts& l, i64 most)
      : intake(take_intake(arena, l)), x(take_panels(arena, most, l.words(l.d))),
        pre(arena, l, most, l.chunk() * l.spread()) {}
};

// Adds bias[f] to feature f of n tokens, times each token's weight if there are any.
OUTLINED void add_bias(Panels to, i64 features, i64 n, const float* bias, const float* weights) {
  for (i64 t = 0; t < n; t += W) {
    const vec weight = weights ? load(weights + t) : splat(1.0f);
    float* lanes = to.lane(t);
    for (i64 f = 0; f < features; ++f, lanes += LANES) store(lanes, load(lanes) + bias[f] * weight);
  }
}

// Adds the biases of hidden units first ... first + units - 1, if there are any.
inline void add_in_bias(const Experts& l, Tile tile, i64 first, i64 units, PreActivations pre) {
  for (i64 run = 0; l.b_in && run < l.runs(); ++run)
    add_bias(pre.run[run], units * l.spread(), tile.n,
             l.b_in + tile.expert * l.in_rows() + l.first_row(run, first), nullptr);
}

// pre = the pre-activations of those units.
template <class Mac>
void project_in(const Experts& l, Tile tile, i64 first, i64 units, Panels x, PreActivations pre,
                Intake intake) {
  for (i64 run = 0; run < l.runs(); ++run)
    project<Mac>(l.in(tile.expert).from(l.first_row(run, first)), units * l.spread(), l.d, x,
                 pre.run[run], tile.n, intake);
  add_in_bias(l, tile, first, units, pre);
}

// Moves those pre-activations to the kept ones, or back.
template <bool STORE>
void exchange_kept(const Experts& l, Tile tile, i64 first, i64 units, PreActivations pre) {
  for (i64 run = 0; run < l.runs(); ++run) {
    const Tokens kept{l.kept_rows(tile.first).from(0, l.first_row(run, first)), tile.n};
    if constexpr (STORE) scatter(pre.run[run], units * l.spread(), kept);
    else gather(kept, units * l.spread(), pre.run[run]);
  }
}

// `act` may be the gates' own panels.
template <class Unit>
OUTLINED void activate_panels(Unit unit, PreActivations pre, i64 units, const float* weights,
                              Panels act, i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const float *gates = pre.gates().lane(t), *ups = pre.ups().lane(t);
    const vec weight = weights ? load(weights + t) : splat(1.0f);
    float* to = act.lane(t);
    for_units(unit, gates, units, pre.spread, [&](i64 at, i64 pre_at, vec decay) INLINED {
      store(to + at, unit.value(load(gates + pre_at), load(ups + pre_at), decay) * weight);
    });
  }
}

// project_in and activate_panels in one, for an expert that stays in cache and a panel `x`. A block
// holds its units' gate and up rows, so the pre-activations never leave the registers. The rows of
// `w` have `depth` words.
template <class Mac, class Unit, int V>
OUTLINED void fused_units(const float* w, i64 depth, i64 h, i64 units, const float* x,
                          const float* weights, float* act) {
  constexpr int UNITS = Unit::gated ? ROWS / 2 : ROWS, UP = ROWS - UNITS, TERMS = Mac::TERMS;
  const Unit unit{};
  vec weight[V];
  UNROLL for (int v = 0; v < V; ++v) weight[v] = weights ? load(weights + v * W) : splat(1.0f);
  for (i64 i = 0; i < units; i += UNITS) {
    Rows rows(w, depth, i, units);
    UNROLL for (int r = 0; r < UP; ++r) rows.at[UP + r] = rows.at[r] + h * depth;
    vec acc[ROWS][V] = {};
    accumulate<Mac>(acc, rows, x, depth);
    UNROLL for (int first = 0; first < UNITS; first += TERMS) {
      if (i + first >= units) break;
      float values[TERMS][V][W];
      UNROLL for (int r = first; r < first + TERMS; ++r) {
        vec decay[V];
        decays(unit, decay, [&](int v) INLINED { return acc[r][v]; });
        UNROLL for (int v = 0; v < V; ++v)
          store(values[r - first][v],
                unit.value(acc[r][v], acc[UP + r][v], decay[v]) * weight[v]);
      }
      UNROLL for (int v = 0; v < V; ++v) {
        auto row = [&](int r) INLINED { return i + first + r < units ? values[r][v] : nullptr; };
        store(act + (i + first) / TERMS * LANES + v * W, Mac::across(row, W));
      }
    }
  }
}

// act = a tile's activations in words, for hidden units first ... first + units - 1, at most a
// chunk, times each token's weight if there are any. `keep` writes the kept pre-activations too.
template <class Mac>
void hidden_units(const Experts& l, Tile tile, i64 first, i64 units, const float* weights,
                  bool keep, const TileScratch& s, Panels act) {
  l.with_unit([&](auto unit) {
    using Unit = decltype(unit);
    if constexpr (Unit::PLAIN && !ON_MATRIX_UNIT<Mac>)
      if (l.stays_in_cache() && s.x.features <= DEPTH && !keep && !l.b_in && !l.packed) {
        const float* w = static_cast<float*>(l.in(tile.expert).from(first).stored.data);
        for (i64 p = 0; p * LANES < tile.n; ++p)
          with_vectors(tile.n - p * LANES, [&](auto vectors) INLINED {
            fused_units<Mac, Unit, decltype(vectors)::value>(
                w, s.x.features, l.h, units, s.x(p), weights ? weights + p * LANES : nullptr,
                act(p));
          });
        return;
      }
    project_in<Mac>(l, tile, first, units, s.x, s.pre, s.intake);
    if (keep) exchange_kept<true>(l, tile, first, units, s.pre);
    const Panels values = Mac::TERMS == 1 ? act : s.pre.gates();
    activate_panels(unit, s.pre, units, weights, values, tile.n);
    in_words_of_features<Mac>(values, units, tile.n, act);
  });
}
