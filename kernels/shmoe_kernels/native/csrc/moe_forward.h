// y[n] = f_e(x[n]) with e = argmax(x[n] router'): route, group by expert, run each tile.
#pragma once

#include "experts.h"
#include "workers.h"

// Mirrors `_Routing` in moe.py. `order` lists the tokens by expert, the masked ones last.
struct Routing {
  float* probs;  // [N, E]
  i64 *expert, *counts;
  int32_t* order;
};

struct ForwardScratch {
  Panels x, y, act, logits;
  float* lone_act;

  ForwardScratch(Arena& arena, const Layer& l)
      : x{arena.take(l.tile() * l.d), l.d},
        y{arena.take(l.tile() * l.d), l.d},
        act{arena.take(l.tile() * l.chunk()), l.chunk()},
        logits{arena.take(LANES * l.experts), l.experts},
        lone_act(arena.take(round_up(l.h, W))) {}
};

// Routes the panel of tokens that starts at `first`, and says whether a probability is NaN.
inline bool route_panel(const Layer& l, const float* x, const uint8_t* mask, i64 first,
                        const ForwardScratch& s, const Routing& out) {
  const i64 n = std::min<i64>(LANES, l.n - first), E = l.experts;
  gather({x + first * l.d, l.d, n}, l.d, s.x);
  matmul(l.router, l.d, E, l.d, s.x, s.logits, n, false);
  vec total = {};
  for (i64 t = 0; t < n; t += W) {
    float* logits = s.logits.lane(t);
    vec top = load(logits);
    ivec best = {};
    for (int e = 1; e < E; ++e) {
      vec logit = load(logits + i64(e) * LANES);
      best = logit > top ? e + ivec{} : best;
      top = logit > top ? logit : top;
    }
    softmax(logits, E, LANES);
    total += load(logits);
    int32_t chosen[W];
    std::memcpy(chosen, &best, sizeof best);
    std::copy_n(chosen, std::min<i64>(W, n - t), out.expert + first + t);
  }
  for (i64 e = 0; e < E; ++e)
    for (i64 t = 0; t < n; ++t) out.probs[(first + t) * E + e] = s.logits(0, e)[t];
  for (i64 t = first; t < first + n && mask; ++t)
    if (!mask[t]) out.expert[t] = -1, std::fill_n(out.probs + t * E, E, 0.0f);
  return std::isnan(sum(total));
}

// A stable counting sort. `counts` serves as the cursors meanwhile.
inline void group_tokens(const Layer& l, const Routing& out) {
  i64* cursor = out.counts;
  std::fill_n(cursor, l.experts, 0);
  for (i64 t = 0; t < l.n; ++t)
    if (out.expert[t] >= 0) ++cursor[out.expert[t]];
  i64 masked = 0;
  for (i64 e = 0; e < l.experts; ++e) masked += std::exchange(cursor[e], masked);
  for (i64 t = 0; t < l.n; ++t)
    out.order[out.expert[t] < 0 ? masked++ : cursor[out.expert[t]]++] = int32_t(t);
  for (i64 e = l.experts - 1; e > 0; --e) cursor[e] -= cursor[e - 1];
}

// The factor on a token's output. Like the paper's 1 + p - p, it is NaN when p is.
INLINE float gate_value(const Layer& l, float p) { return l.scaled ? p : 1 + (p - p); }

inline void scale_tokens(const Layer& l, const float* probs, i64 e, const int32_t* index, i64 n,
                         Panels values) {
  for (i64 t = 0; t < n; t += W) {
    float gate[W] = {};
    for (i64 i = 0; i < std::min<i64>(W, n - t); ++i)
      gate[i] = gate_value(l, probs[index[t + i] * l.experts + e]);
    float* lane = values.lane(t);
    for (i64 j = 0; j < l.d; ++j) store(lane + j * LANES, load(lane + j * LANES) * load(gate));
  }
}

INLINE float dot(const float* a, const float* b, i64 n) {
  vec even = {}, odd = {};
  i64 k = 0;
  for (; k + 2 * W <= n; k += 2 * W) {
    even += load(a + k) * load(b + k);
    odd += load(a + k + W) * load(b + k + W);
  }
  for (; k < n; k += W) even += load(a + k, n - k) * load(b + k, n - k);
  return sum(even + odd);
}

// A lone token would fill one lane in W, so it takes dot products with the weights' rows instead.
inline void run_token(const Layer& l, i64 e, float gate, const float* x, float* act, float* y) {
  const int workers = l.d * l.h < 32768 ? 1 : int(l.threads);
  run_workers(workers, [&](int worker) {
    const i64 share = round_up(ceil_div(l.h, workers), W), end = std::min(l.h, (worker + 1) * share);
    for (i64 j = worker * share; j < end; j += W) {
      float g[W] = {}, u[W] = {};
      for (i64 i = 0; i < std::min<i64>(W, end - j); ++i) {
        g[i] = dot(l.in(e) + (j + i) * l.d, x, l.d);
        if (!l.gelu) u[i] = dot(l.in(e) + (l.h + j + i) * l.d, x, l.d);
      }
      store(act + j, l.gelu ? gelu(load(g)) : swiglu(load(g), load(u)));
    }
  });
  run_workers(workers, [&](int worker) {
    for (i64 i = l.d * worker / workers; i < l.d * (worker + 1) / workers; ++i)
      y[i] = gate * dot(l.out(e) + i * l.h, act, l.h);
  });
}

inline void zero_masked_rows(const Layer& l, const Routing& routing, float* rows) {
  i64 kept = 0;
  for (i64 e = 0; e < l.experts; ++e) kept += routing.counts[e];
  for (i64 t = kept; t < l.n; ++t) std::fill_n(rows + routing.order[t] * l.d, l.d, 0.0f);
}

inline i64 moe_forward_scratch(const Layer& l) {
  return l.threads * scratch_size<ForwardScratch>(l);
}

inline void moe_forward(const Layer& l, const float* x, const uint8_t* mask, float* y,
                        const Routing& routing, float* buffer) {
  constexpr i64 RUN = 8 * LANES;  // long enough for the processor to see a stream
  std::atomic<bool> any_nan{false};
  run_items(int(l.threads), ceil_div(l.n, RUN), [&](int worker, i64 run) {
    auto s = scratch_of<ForwardScratch>(worker, buffer, l);
    for (i64 first = run * RUN; first < std::min(l.n, (run + 1) * RUN); first += LANES)
      if (route_panel(l, x, mask, first, s, routing)) any_nan = true;
  });
  group_tokens(l, routing);
  zero_masked_rows(l, routing, y);

  if (l.n <= 4) {
    for (i64 t = 0; t < l.n; ++t)
      if (i64 e = routing.expert[t]; e >= 0)
        run_token(l, e, gate_value(l, routing.probs[t * l.experts + e]), x + t * l.d,
                  scratch_of<ForwardScratch>(0, buffer, l).lone_act, y + t * l.d);
    return;
  }

  i64 tiles = 0;
  for (i64 e = 0; e < l.experts; ++e) tiles += ceil_div(routing.counts[e], l.tile());
  run_items(int(l.threads), tiles, [&](int worker, i64 tile) {
    i64 e = 0;
    const int32_t* index = routing.order;
    for (i64 own; tile >= (own = ceil_div(routing.counts[e], l.tile())); tile -= own)
      index += routing.counts[e++];
    index += tile * l.tile();
    const i64 n = std::min(l.tile(), routing.counts[e] - tile * l.tile());

    auto s = scratch_of<ForwardScratch>(worker, buffer, l);
    gather({x, l.d, n, index}, l.d, s.x);
    run_expert(l, e, s.x, s.act, s.y, n);
    if (l.scaled || any_nan) scale_tokens(l, routing.probs, e, index, n, s.y);
    scatter(s.y, l.d, {y, l.d, n, index});
  });
}
