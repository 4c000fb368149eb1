// One expert on one tile of tokens: f(x) = activation(x W_in') W_out'.
#pragma once

#include "project.h"
#include "slots.h"

// Mirrors `pack_experts` in experts.py.
struct Experts {
  i64 d, h, gelu, format, threads;
  void *w_in, *w_out;  // [E, h or 2h, d], [E, d, h]
  float* kept;         // the pre-activations [N * k, h or 2h] in grouped order, or null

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
  i64 chunk() const { return std::min(h, DEPTH); }
  // A small expert stays in cache, and so do a short tile's activations. A large one is streamed
  // from memory once a tile, which more tokens amortise, as they do the widening of half types.
  bool is_large() const { return size() > 200'000; }
  bool stays_in_cache() const { return !is_large() && format == FLOAT32; }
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

// What a worker needs to run the first projection on a tile.
struct TileScratch {
  i64 tokens;
  Intake intake;
  Panels x, pre;  // pre holds a chunk's gate units, then its up units

  TileScratch(Arena& arena, const Experts& l, i64 most)
      : tokens(round_up(most, LANES)),
        intake{arena.take(PACKED_FLOATS), l.is_large()},
        x(panels(arena, l.d)),
        pre(panels(arena, l.halves() * l.chunk())) {}

  Panels panels(Arena& arena, i64 features) const {
    return {arena.take(tokens * features), features};
  }
};

// s.pre = the pre-activations of hidden units first ... first + units - 1.
inline void project_in(const Experts& l, i64 e, i64 first, i64 units, const TileScratch& s, i64 n) {
  for (i64 half = 0; half < l.halves(); ++half)
    project(l.in(e).from(half * l.h + first), units, l.d, s.x, s.pre.from_feature(half * units), n,
            s.intake);
}

// Moves those pre-activations from s.pre to the kept ones, or back.
template <bool STORE>
void exchange_kept(const Experts& l, Tile tile, i64 first, i64 units, const TileScratch& s) {
  for (i64 half = 0; half < l.halves(); ++half) {
    float* data = l.kept + tile.first * l.in_rows() + half * l.h + first;
    const Panels pre = s.pre.from_feature(half * units);
    if constexpr (STORE) scatter(pre, units, {data, l.in_rows(), tile.n});
    else gather({data, l.in_rows(), tile.n}, units, pre);
  }
}

template <bool GELU>
OUTLINED void activate_panels(Panels pre, i64 units, const float* weights, Panels act, i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const float *gates = pre.lane(t), *ups = gates + (GELU ? 0 : units * LANES);
    const vec weight = weights ? load(weights + t) : splat(1);
    float* to = act.lane(t);
    for_units<GELU>(gates, units, [&](i64 at, vec decay) INLINED {
      store(to + at, activation<GELU>(load(gates + at), load(ups + at), decay) * weight);
    });
  }
}

// project_in and activate_panels in one, for an expert that stays in cache and a panel `x`. A block
// holds its units' gate and up rows, so the pre-activations never leave the registers.
template <bool GELU, int V>
OUTLINED void fused_units(const float* w, i64 d, i64 h, i64 units, const float* x,
                          const float* weights, float* act) {
  constexpr int UNITS = GELU ? ROWS : ROWS / 2, UP = GELU ? 0 : UNITS;
  vec weight[V];
  UNROLL for (int v = 0; v < V; ++v) weight[v] = weights ? load(weights + v * W) : splat(1);
  for (i64 i = 0; i < units; i += UNITS) {
    Rows rows(w, d, i, units);
    UNROLL for (int r = 0; r < UP; ++r) rows.at[UP + r] = rows.at[r] + h * d;
    vec acc[ROWS][V] = {};
    accumulate(acc, rows, x, d);
    UNROLL for (int r = 0; r < UNITS; ++r) {
      if (i + r >= units) break;
      vec decay[V];
      decays<GELU>(decay, [&](int v) INLINED { return acc[r][v]; });
      UNROLL for (int v = 0; v < V; ++v)
        store(act + (i + r) * LANES + v * W,
              activation<GELU>(acc[r][v], acc[UP + r][v], decay[v]) * weight[v]);
    }
  }
}

// act = a tile's activations for hidden units first ... first + units - 1, at most a chunk, times
// each token's weight if there are any. `keep` writes the kept pre-activations too.
inline void hidden_units(const Experts& l, Tile tile, i64 first, i64 units, const float* weights,
                         bool keep, const TileScratch& s, Panels act) {
  if (l.stays_in_cache() && l.d <= DEPTH && !keep) {
    const float* w = static_cast<float*>(l.in(tile.expert).from(first).data);
    for (i64 p = 0; p * LANES < tile.n; ++p)
      with_vectors(tile.n - p * LANES, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        (l.gelu ? fused_units<true, V> : fused_units<false, V>)(
            w, l.d, l.h, units, s.x(p), weights ? weights + p * LANES : nullptr, act(p));
      });
    return;
  }
  project_in(l, tile.expert, first, units, s, tile.n);
  if (keep) exchange_kept<true>(l, tile, first, units, s);
  (l.gelu ? activate_panels<true> : activate_panels<false>)(s.pre, units, weights, act, tile.n);
}
