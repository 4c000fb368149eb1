// One expert on one tile of tokens: f(x) = activation(x W_in') W_out'.
#pragma once

#include "panel.h"

constexpr i64 LONG_TILE = 192;  // tokens; whole panels on every target

// A layer's sizes and weights. Mirrors `_Layer` in moe.py.
struct Layer {
  i64 n, d, h, experts, gelu, scaled, threads;
  const float *router, *w_in, *w_out;  // [E, d], [E, h or 2h, d], [E, d, h]

  i64 in_rows() const { return gelu ? h : 2 * h; }
  const float* in(i64 e) const { return w_in + e * in_rows() * d; }
  const float* out(i64 e) const { return w_out + e * d * h; }

  // Hidden units are taken a chunk at a time, so that they stay in cache until they are used.
  i64 chunk() const { return std::min<i64>(round_up(h, ROWS), 256); }
  // A small expert stays in cache, so one panel a tile is best. A large one is streamed from
  // memory once a tile, which more tokens amortise.
  i64 tile() const { return 3 * d * h <= 200'000 ? LANES : LONG_TILE; }
};

// The standard normal CDF, by Abramowitz and Stegun 7.1.26 (error below 1e-7).
INLINE vec normal_cdf(vec x) {
  vec t = 1.0f / (1.0f + 0.231641888f * vabs(x));
  vec tail = t * vexp(-0.5f * x * x) *
             polynomial(t, 0.127414796f, -0.142248368f, 0.710706871f, -0.726576014f, 0.530702715f);
  return x < 0.0f ? tail : 1.0f - tail;
}
INLINE vec gelu(vec x) { return x * normal_cdf(x); }
INLINE vec swiglu(vec gate, vec up) { return gate * up / (1.0f + vexp2(gate * -LOG2E)); }

// Calls emit(panel, unit - first, lane, gate, up) for the hidden units from `first` on, while
// their pre-activations are still in registers. A GELU unit passes its one value twice. The last
// block runs on to a multiple of ROWS at most, with repeats of the last unit.
template <bool GELU, class Emit>
INLINE void project_in(const Layer& layer, i64 e, i64 first, i64 units, Panels x, i64 n, Emit emit) {
  constexpr int STEP = GELU ? ROWS : ROWS / 2;
  const i64 d = layer.d;
  for (i64 j = 0; j < units; j += STEP) {
    Rows rows;
    UNROLL for (int r = 0; r < ROWS; ++r)
      rows.at[r] = layer.in(e) + (r / STEP * layer.h + first + std::min(j + r % STEP, units - 1)) * d;
    for (i64 p = 0; p * LANES < n; ++p)
      with_vectors(n - p * LANES, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        vec acc[ROWS][V] = {};
        accumulate_weights(acc, rows, x(p), d, n > LANES && d >= 64, p == 0 ? STEP * d : 0);
        UNROLL for (int r = 0; r < STEP; ++r)
          UNROLL for (int v = 0; v < V; ++v)
            emit(p, j + r, v * W, acc[r][v], acc[(r + STEP) % ROWS][v]);
      });
  }
}

template <bool GELU>
void activations(const Layer& layer, i64 e, i64 first, i64 units, Panels x, Panels act, i64 n) {
  project_in<GELU>(layer, e, first, units, x, n, [=](i64 p, i64 j, int lane, vec g, vec u) INLINED {
    store(act(p, j) + lane, GELU ? gelu(g) : swiglu(g, u));
  });
}

// y = f_e(x) for n tokens.
inline void run_expert(const Layer& layer, i64 e, Panels x, Panels act, Panels y, i64 n) {
  for (i64 first = 0; first < layer.h; first += layer.chunk()) {
    i64 units = std::min(layer.chunk(), layer.h - first);
    (layer.gelu ? activations<true> : activations<false>)(layer, e, first, units, x, act, n);
    matmul(layer.out(e) + first, layer.h, layer.d, units, act, y, n, first > 0);
  }
}
