// One expert on one tile of tokens: f(x) = activation(x W_in') W_out'.
#pragma once

#include "project.h"
#include "slots.h"

// Mirrors `describe_experts` in experts.py.
struct Experts {
  i64 d, h, gelu, format, threads;
  void *w_in, *w_out;  // [E, h or 2h, d], [E, d, h]
  float* kept;         // the pre-activations [N * k, h or 2h] in grouped order, or null
  i64 x_format = FLOAT32, y_format = FLOAT32;  // y's is also that of its gradient

  // A call whose result is bfloat16 multiplies in bfloat16, where the processor can.
  bool in_pairs() const { return HAS_PAIRS && y_format == BFLOAT16; }
  i64 terms() const { return in_pairs() ? 2 : 1; }
  i64 words(i64 count) const { return ceil_div(count, terms()); }
  template <class Body>
  void with_mac(Body body) const { in_pairs() ? body(Pairs{}) : body(Floats{}); }

  Matrix like_x(const void* data) const { return {const_cast<void*>(data), d, x_format}; }
  Matrix like_y(const void* data) const { return {const_cast<void*>(data), d, y_format}; }

  i64 halves() const { return gelu ? 1 : 2; }
  i64 in_rows() const { return halves() * h; }
  i64 size() const { return (in_rows() + h) * d; }

  // Expert e's part of the weights, or of a tensor like them.
  Matrix in(i64 e, void* all) const { return Matrix{all, d, format}.from(e * in_rows()); }
  Matrix out(i64 e, void* all) const { return Matrix{all, h, format}.from(e * d); }
  Matrix in(i64 e) const { return in(e, w_in); }
  Matrix out(i64 e) const { return out(e, w_out); }
  Matrix kept_rows(i64 first) const { return Matrix{kept, in_rows(), FLOAT32}.from(first); }

  // Hidden units are taken a chunk at a time, so that they stay in cache until they are used.
  i64 chunk() const { return std::min(h, DEPTH * terms()); }
  // A small expert stays in cache, and so do a short tile's activations. A large one is streamed
  // from memory once a tile, which more tokens amortise, as they do the widening of half types.
  bool is_large() const { return size() > 200'000; }
  bool holds_words() const {
    return in_pairs() ? format == BFLOAT16 && d % 2 == 0 : format == FLOAT32;
  }
  bool stays_in_cache() const { return !is_large() && holds_words(); }
  i64 tile() const { return stays_in_cache() ? 48 : TILE; }
  i64 training_tile() const { return is_large() ? LONG_TILE : TILE; }
};

// The standard normal CDF, by Abramowitz and Stegun 7.1.26 (error below 1e-7), from exp(-x^2 / 2).
INLINE vec normal_cdf(vec x, vec bell) {
  vec t = 1.0f / (1.0f + 0.231641888f * vabs(x));
  vec tail = t * bell *
             polynomial(t, 0.127414796f, -0.142248368f, 0.710706871f, -0.726576014f, 0.530702715f);
  return x < 0.0f ? tail : 1.0f - tail;
}

// The exponential in each activation: exp(-x^2 / 2) for GELU, and exp(-x) for SwiGLU.
template <bool GELU, int N, class Gate>
INLINE void decays(vec (&decay)[N], Gate gate) {
  in_step(decay, [&](int i) INLINED {
    return GELU ? gate(i) * gate(i) * (-0.5f * LOG2E) : gate(i) * -LOG2E;
  });
  exp2_each(decay);
}

// A GELU unit ignores `up`.
template <bool GELU>
INLINE vec activation(vec gate, vec up, vec decay) {
  return GELU ? gate * normal_cdf(gate, decay) : gate * up / (1.0f + decay);
}
template <bool GELU>
INLINE vec activation(vec gate, vec up) {
  vec decay[1];
  decays<GELU>(decay, [&](int) INLINED { return gate; });
  return activation<GELU>(gate, up, decay[0]);
}

// Calls body(at, decay) for the offsets of one vector's lanes in `units` rows of a panel.
template <bool GELU, class Body>
INLINE void for_units(const float* gates, i64 units, Body body) {
  i64 at = 0;
  auto run = [&](auto count) INLINED {
    constexpr int N = decltype(count)::value;
    for (; at + N * LANES <= units * LANES; at += N * LANES) {
      vec decay[N];
      decays<GELU>(decay, [&](int i) INLINED { return load(gates + at + i * LANES); });
      UNROLL for (int i = 0; i < N; ++i) body(at + i * LANES, decay[i]);
    }
  };
  run(Int<4>{}), run(Int<1>{});
}

// Room for the panels of a tile of up to `most` tokens.
inline Panels take_panels(Arena& arena, i64 most, i64 features) {
  return {arena.take(round_up(most, LANES) * features), features};
}

inline Intake take_intake(Arena& arena, const Experts& l) {
  return {arena.take(PACKED_FLOATS), l.is_large()};
}

// The pre-activations of a chunk of hidden units: the gates, and then the ups. GELU has only gates.
struct PreActivations {
  Panels half[2];

  PreActivations(Panels gates, Panels ups) : half{gates, ups} {}
  PreActivations(Arena& arena, const Experts& l, i64 most, i64 units) {
    half[0] = take_panels(arena, most, units);
    half[1] = l.gelu ? half[0] : take_panels(arena, most, units);
  }

  PreActivations from_feature(i64 f) const {
    return {half[0].from_feature(f), half[1].from_feature(f)};
  }
};

// What a worker needs to run the first projection on a tile.
struct TileScratch {
  Intake intake;
  Panels x;
  PreActivations pre;

  TileScratch(Arena& arena, const Experts& l, i64 most)
      : intake(take_intake(arena, l)), x(take_panels(arena, most, l.words(l.d))),
        pre(arena, l, most, l.chunk()) {}
};

// pre = the pre-activations of hidden units first ... first + units - 1.
template <class Mac>
void project_in(const Experts& l, Tile tile, i64 first, i64 units, Panels x, PreActivations pre,
                Intake intake) {
  for (i64 half = 0; half < l.halves(); ++half)
    project<Mac>(l.in(tile.expert).from(half * l.h + first), units, l.d, x, pre.half[half], tile.n,
                 intake);
}

// Moves those pre-activations to the kept ones, or back.
template <bool STORE>
void exchange_kept(const Experts& l, Tile tile, i64 first, i64 units, PreActivations pre) {
  for (i64 half = 0; half < l.halves(); ++half) {
    const Tokens kept{l.kept_rows(tile.first).from(0, half * l.h + first), tile.n};
    if constexpr (STORE) scatter(pre.half[half], units, kept);
    else gather(kept, units, pre.half[half]);
  }
}

template <bool GELU>
OUTLINED void activate_panels(PreActivations pre, i64 units, const float* weights, Panels act,
                              i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const float *gates = pre.half[0].lane(t), *ups = pre.half[1].lane(t);
    const vec weight = weights ? load(weights + t) : splat(1.0f);
    float* to = act.lane(t);
    for_units<GELU>(gates, units, [&](i64 at, vec decay) INLINED {
      store(to + at, activation<GELU>(load(gates + at), load(ups + at), decay) * weight);
    });
  }
}

// project_in and activate_panels in one, for an expert that stays in cache and a panel `x`. A block
// holds its units' gate and up rows, so the pre-activations never leave the registers. The rows of
// `w` have `depth` words.
template <class Mac, bool GELU, int V>
OUTLINED void fused_units(const float* w, i64 depth, i64 h, i64 units, const float* x,
                          const float* weights, float* act) {
  constexpr int UNITS = GELU ? ROWS : ROWS / 2, UP = GELU ? 0 : UNITS, TERMS = Mac::TERMS;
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
        decays<GELU>(decay, [&](int v) INLINED { return acc[r][v]; });
        UNROLL for (int v = 0; v < V; ++v)
          store(values[r - first][v],
                activation<GELU>(acc[r][v], acc[UP + r][v], decay[v]) * weight[v]);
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
  if (l.stays_in_cache() && s.x.features <= DEPTH && !keep) {
    const float* w = static_cast<float*>(l.in(tile.expert).from(first).data);
    for (i64 p = 0; p * LANES < tile.n; ++p)
      with_vectors(tile.n - p * LANES, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        (l.gelu ? fused_units<Mac, true, V> : fused_units<Mac, false, V>)(
            w, s.x.features, l.h, units, s.x(p), weights ? weights + p * LANES : nullptr, act(p));
      });
    return;
  }
  project_in<Mac>(l, tile, first, units, s.x, s.pre, s.intake);
  if (keep) exchange_kept<true>(l, tile, first, units, s.pre);
  const Panels values = Mac::TERMS == 1 ? act : s.pre.half[0];
  (l.gelu ? activate_panels<true> : activate_panels<false>)(s.pre, units, weights, values, tile.n);
  in_words_of_features<Mac>(values, units, tile.n, act);
}
