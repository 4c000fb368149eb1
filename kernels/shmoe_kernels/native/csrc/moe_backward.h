// Every gradient of the layer in one pass over the grouped tokens. Activations are recomputed.
//
// Each worker owns a fixed range of `order` and sums weight gradients privately. Sums that cross a
// range's border are added in worker order afterwards, so results repeat bit for bit.
#pragma once

#include "moe_forward.h"

// Mirrors `_Gradients` in moe.py. A null output is not computed.
struct Gradients {
  const float *dy, *dprobs;
  float *dx, *drouter, *dw_in, *dw_out;

  bool through_router() const { return dx || drouter; }
  bool through_hidden() const { return dx || dw_in || dw_out; }
};

struct BackwardScratch {
  i64 width;  // d in whole vectors
  Panels x, dy, result, act, dpre, probs, scores, gate;
  float *x_rows, *dy_rows;
  float *w_in_t, *w_out_t;  // the current expert, transposed: [chunk][d][gate | up] and [h, d]
  float *dw_in, *dw_out_t, *drouter;

  BackwardScratch(Arena& arena, const Layer& l) : width(round_up(l.d, W)) {
    auto panels = [&](i64 features) { return Panels{arena.take(LONG_TILE * features), features}; };
    x = panels(l.d), dy = panels(l.d), result = panels(l.d);
    act = panels(l.chunk()), dpre = panels(2 * l.chunk());
    probs = panels(l.experts), scores = panels(l.experts), gate = panels(1);
    x_rows = arena.take(LONG_TILE * width), dy_rows = arena.take(LONG_TILE * width);
    w_in_t = arena.take(l.in_rows() * l.d), w_out_t = arena.take(l.h * l.d);
    dw_in = arena.take(l.in_rows() * width), dw_out_t = arena.take(l.h * width);
    drouter = arena.take(l.experts * width);
  }
};

// On entry `dpre` holds dy W_out. It leaves as the gradient of the gate units followed by that of
// the up units, `act` as the gated activations, and scores[e] has gained <dy, f_e(x)>'s share.
template <bool GELU>
void hidden_gradients(const Layer& l, i64 e, i64 first, i64 units, const BackwardScratch& s, i64 n) {
  const Panels act = s.act, dpre = s.dpre, scores = s.scores.from_feature(e), gates = s.gate;
  project_in<GELU>(l, e, first, units, s.x, n, [=](i64 p, i64 j, int lane, vec g, vec u) INLINED {
    if (j >= units) return;
    const vec gate = load(gates(p) + lane), back = load(dpre(p, j) + lane), dact = back * gate;
    vec value;
    if constexpr (GELU) {
      vec cdf = normal_cdf(g);
      value = g * cdf;
      store(dpre(p, j) + lane, dact * (cdf + 0.398942280f * g * vexp(-0.5f * g * g)));
    } else {
      vec sig = sigmoid(g), silu = g * sig;
      value = silu * u;
      store(dpre(p, j) + lane, dact * u * (sig + silu * (1.0f - sig)));
      store(dpre(p, units + j) + lane, dact * silu);
    }
    store(act(p, j) + lane, value * gate);
    store(scores(p) + lane, load(scores(p) + lane) + value * back);
  });
}

// The chosen expert: its weight gradients, its share of dx (in `result`) and its score.
inline void own_expert(const Layer& l, const Gradients& g, i64 e, const BackwardScratch& s, i64 n) {
  const i64 halves = l.gelu ? 1 : 2;
  for (i64 first = 0; first < l.h; first += l.chunk()) {
    const i64 units = std::min(l.chunk(), l.h - first), rows = halves * units;
    matmul(s.w_out_t + first * l.d, l.d, units, l.d, s.dy, s.dpre, n, false);
    (l.gelu ? hidden_gradients<true> : hidden_gradients<false>)(l, e, first, units, s, n);
    if (g.dx) matmul(s.w_in_t + halves * first * l.d, rows, l.d, rows, s.dpre, s.result, n, first);
    for (i64 half = 0; half < halves && g.dw_in; ++half)
      add_outer(s.dpre.from_feature(half * units), units, s.x_rows,
                s.dw_in + (half * l.h + first) * s.width, s.width, n);
    if (g.dw_out) add_outer(s.act, units, s.dy_rows, s.dw_out_t + first * s.width, s.width, n);
  }
}

// scores[e] = <dy, f_e(x)>, the straight-through gradient of the gate.
inline void score_expert(const Layer& l, i64 e, const BackwardScratch& s, i64 n) {
  for (i64 first = 0; first < n; first += l.tile()) {
    const i64 count = std::min(l.tile(), n - first);
    run_expert(l, e, s.x.from_token(first), s.act, s.result, count);
    for (i64 t = 0; t < count; t += W) {
      const float *y = s.result.lane(t), *dy = s.dy.lane(first + t);
      vec total = {};
      for (i64 f = 0; f < l.d; ++f) total += load(y + f * LANES) * load(dy + f * LANES);
      store(s.scores.lane(first + t) + e * LANES, total);
    }
  }
}

inline void backward_tile(const Layer& l, const float* x, const float* probs, const Gradients& g,
                          i64 e, const int32_t* index, i64 n, const BackwardScratch& s) {
  const i64 d = l.d, E = l.experts;
  gather({x, d, n, index}, d, s.x);
  gather({g.dy, d, n, index}, d, s.dy);
  gather({probs, E, n, index}, E, s.probs);
  if (g.dw_in || g.drouter) gather_rows({x, d, n, index}, d, s.x_rows);
  if (g.dw_out) gather_rows({g.dy, d, n, index}, d, s.dy_rows);
  for (i64 t = 0; t < n; t += W) {
    store(s.gate.lane(t), l.scaled ? load(s.probs.lane(t) + e * LANES) : splat(1));
    for (i64 other = 0; other < E; ++other) store(s.scores.lane(t) + other * LANES, vec{});
  }

  for (i64 other = 0; other < E && g.through_router(); ++other)
    if (other == e ? !g.through_hidden() : !l.scaled) score_expert(l, other, s, n);
  if (g.through_hidden()) own_expert(l, g, e, s, n);
  if (!g.through_router()) return;

  for (i64 t = 0; t < n && g.dprobs; ++t)
    for (i64 other = 0; other < E; ++other)
      s.scores.lane(t)[other * LANES] += g.dprobs[index[t] * E + other];
  for (i64 t = 0; t < n; t += W) softmax_backward(s.probs.lane(t), s.scores.lane(t), E);
  if (g.drouter) add_outer(s.scores, E, s.x_rows, s.drouter, s.width, n);
  if (g.dx) {
    matmul_transposed(l.router, d, d, E, s.scores, s.result, n, true);
    scatter(s.result, d, {g.dx, d, n, index});
  }
}

inline void begin_expert(const Layer& l, const Gradients& g, i64 e, const BackwardScratch& s) {
  const i64 halves = l.gelu ? 1 : 2;
  if (g.through_hidden()) transpose_matrix(l.out(e), l.h, l.d, l.h, s.w_out_t, l.d);
  for (i64 first = 0; first < l.h && g.dx; first += l.chunk()) {
    const i64 units = std::min(l.chunk(), l.h - first);
    for (i64 half = 0; half < halves; ++half)
      transpose_matrix(l.in(e) + (half * l.h + first) * l.d, l.d, units, l.d,
                       s.w_in_t + halves * first * l.d + half * units, halves * units);
  }
  if (g.dw_in) std::fill_n(s.dw_in, l.in_rows() * s.width, 0.0f);
  if (g.dw_out) std::fill_n(s.dw_out_t, l.h * s.width, 0.0f);
}

inline void emit_rows(const float* from, i64 width, i64 rows, i64 d, float* to, bool add) {
  for (i64 i = 0; i < rows; ++i)
    for (i64 j = 0; j < d; ++j) to[i * d + j] = from[i * width + j] + (add ? to[i * d + j] : 0);
}

// Writes or adds a worker's sums for hidden units [first, end) into expert e's gradients.
inline void emit_expert(const Layer& l, const Gradients& g, i64 e, const BackwardScratch& s,
                        i64 first, i64 end, bool add) {
  for (i64 row = first; row < l.in_rows() && g.dw_in; row += l.h)
    emit_rows(s.dw_in + row * s.width, s.width, end - first, l.d,
              g.dw_in + (e * l.in_rows() + row) * l.d, add);
  if (g.dw_out)
    transpose_matrix(s.dw_out_t + first * s.width, s.width, end - first, l.d,
                     g.dw_out + e * l.d * l.h + first, l.h, add);
}

inline i64 moe_backward_scratch(const Layer& l) {
  return l.threads * scratch_size<BackwardScratch>(l);
}

inline void moe_backward(const Layer& l, const float* x, const Routing& routing, const Gradients& g,
                         float* buffer) {
  const i64 *counts = routing.counts;
  i64 kept = 0;
  for (i64 e = 0; e < l.experts; ++e) {
    kept += counts[e];
    if (!counts[e] && g.dw_in) std::fill_n(g.dw_in + e * l.in_rows() * l.d, l.in_rows() * l.d, 0.0f);
    if (!counts[e] && g.dw_out) std::fill_n(g.dw_out + e * l.d * l.h, l.d * l.h, 0.0f);
  }
  if (g.dx) zero_masked_rows(l, routing, g.dx);

  const int workers = int(std::clamp<i64>(kept / LANES, 1, l.threads));
  auto border = [&](int worker) { return kept * worker / workers; };
  run_workers(workers, [&](int worker) {
    auto s = scratch_of<BackwardScratch>(worker, buffer, l);
    std::fill_n(s.drouter, l.experts * s.width, 0.0f);
    // Backwards, so that an expert begun by the worker before is the one left in the scratch.
    for (i64 e = l.experts - 1, stop = kept; e >= 0; stop -= counts[e--]) {
      const i64 start = stop - counts[e];
      const i64 first = std::max(start, border(worker)), end = std::min(stop, border(worker + 1));
      if (first >= end) continue;
      begin_expert(l, g, e, s);
      for (i64 t = first; t < end; t += LONG_TILE)
        backward_tile(l, x, routing.probs, g, e, routing.order + t, std::min(LONG_TILE, end - t), s);
      if (first == start) emit_expert(l, g, e, s, 0, l.h, false);
    }
  });

  run_workers(workers, [&](int slice) {
    for (i64 worker = 1, e = 0, start = 0; worker < workers; ++worker) {
      while (start + counts[e] <= border(worker)) start += counts[e++];
      if (start < border(worker))
        emit_expert(l, g, e, scratch_of<BackwardScratch>(worker, buffer, l), l.h * slice / workers,
                    l.h * (slice + 1) / workers, true);
    }
  });
  for (int worker = 0; worker < workers && g.drouter; ++worker) {
    auto s = scratch_of<BackwardScratch>(worker, buffer, l);
    emit_rows(s.drouter, s.width, l.experts, l.d, g.drouter, worker > 0);
  }
}
