// softmax(q k' / sqrt(width)) v for short sequences, with the queries in the lanes.
// One worker owns one series. The backward pass recomputes the weights.
#pragma once

#include "matmul.h"
#include "workers.h"

// Mirrors `_Attention` in attention.py. q is [B, queries, d]; kv is [B, keys, 2d], keys first. If
// `is_packed`, they and their gradients are the two parts of rows of 3d.
struct Attention {
  i64 batch, queries, keys, d, heads, threads, is_packed;
  const float *q, *kv;
  const uint8_t* mask;  // [B, keys]

  i64 width() const { return d / heads; }
  i64 q_row() const { return is_packed ? 3 * d : d; }
  i64 kv_row() const { return is_packed ? 3 * d : 2 * d; }
  int workers() const { return workers_for(4.0 * batch * queries * keys * d, threads); }
};

struct AttentionScratch {
  Panels q, dout, result, p, dp, strips;

  AttentionScratch(Arena& arena, const Attention& a) {
    const i64 n = round_up(a.queries, LANES);
    auto panels = [&](i64 features) { return Panels{arena.take(n * features), features}; };
    q = panels(a.d), dout = panels(a.d), result = panels(a.d);
    p = panels(a.keys), dp = panels(a.keys);
    strips = {arena.take(n * round_up(a.width(), LANES)), n};
  }
};

// Leaves one head's weights in s.p. They are all 0 for a series with no key.
inline void attention_weights(const Attention& a, i64 b, i64 head, const AttentionScratch& s) {
  const uint8_t* mask = a.mask + b * a.keys;
  const bool any = std::any_of(mask, mask + a.keys, [](uint8_t kept) { return kept; });
  const float scale = 1 / std::sqrt(float(a.width()));
  matmul(a.kv + b * a.keys * a.kv_row() + head, a.kv_row(), a.keys, a.width(),
         s.q.from_feature(head), s.p, a.queries, false);
  for (i64 k = 0; k < a.keys; ++k)
    for (i64 t = 0; t < a.queries && !mask[k]; t += W)
      store(s.p.lane(t) + k * LANES, splat(any ? -INFINITY : 0));
  for (i64 t = 0; t < a.queries && any; t += W) softmax(s.p.lane(t), a.keys, LANES, scale);
}

inline void attention_forward(const Attention& a, float* out, float* buffer) {
  run_items(a.workers(), a.batch, [&](int worker, i64 b) {
    auto s = scratch_of<AttentionScratch>(worker, buffer, a);
    const float* v = a.kv + b * a.keys * a.kv_row() + a.d;
    gather(float_rows(a.q + b * a.queries * a.q_row(), a.q_row(), a.queries), a.d, s.q);
    for (i64 head = 0; head < a.d; head += a.width()) {
      attention_weights(a, b, head, s);
      matmul_transposed(v + head, a.kv_row(), a.width(), a.keys, s.p, s.result.from_feature(head),
                        a.queries, false);
    }
    scatter(s.result, a.d, float_rows(out + b * a.queries * a.d, a.d, a.queries));
  });
}

inline void attention_backward(const Attention& a, const float* dout, float* dq, float* dkv,
                               float* buffer) {
  const i64 n = a.queries, d = a.d, width = a.width();
  const float scale = 1 / std::sqrt(float(width));
  run_items(a.workers(), a.batch, [&](int worker, i64 b) {
    auto s = scratch_of<AttentionScratch>(worker, buffer, a);
    const i64 rows = b * n * d, own = b * n * a.q_row(), memory = b * a.keys * a.kv_row();
    gather(float_rows(a.q + own, a.q_row(), n), d, s.q);
    gather(float_rows(dout + rows, d, n), d, s.dout);
    for (i64 head = 0; head < d; head += width) {
      const float* k = a.kv + memory + head;
      attention_weights(a, b, head, s);
      matmul(k + d, a.kv_row(), a.keys, width, s.dout.from_feature(head), s.dp, n, false);
      for (i64 t = 0; t < n; t += W) softmax_backward(s.p.lane(t), s.dp.lane(t), a.keys, scale);
      matmul_transposed(k, a.kv_row(), width, a.keys, s.dp, s.result.from_feature(head), n, false);

      const Sum dk{{dkv + memory + head, a.kv_row(), FLOAT32}};
      gather_strips(float_rows(a.q + own + head, a.q_row(), n), 0, width, s.strips);
      add_outer(s.dp, a.keys, s.strips, width, n, dk);
      gather_strips(float_rows(dout + rows + head, d, n), 0, width, s.strips);
      add_outer(s.p, a.keys, s.strips, width, n, dk.at(0, d));
    }
    scatter(s.result, d, float_rows(dq + own, a.q_row(), n));
  });
}
