// The decoder's whole autoregressive loop, for W series at a time, one in each lane.
#pragma once

#include "negative_binomial.h"
#include "matmul.h"

// Mirrors `_Rollout` in rollout.py, which gives the shapes.
struct Rollout {
  i64 batch, steps, keys, d, heads, hidden, threads;
  const float *known, *kv;
  const uint8_t* mask;
  const float *last, *scale, *forced;
  const float *feedback, *query, *out, *ff_gain, *ff_shift, *ff_in, *ff_in_bias, *ff_out,
      *ff_out_bias, *gain, *shift, *head, *head_bias;
  float *previous, *raw;
};

struct RolloutScratch {
  float *kv, *bias, *p;  // one vector a row
  Panels h, normed, q, hidden, raw;

  RolloutScratch(Arena& arena, const Rollout& a)
      : kv(arena.take(a.keys * 2 * a.d * W)), bias(arena.take(a.keys * W)),
        p(arena.take(a.keys * W)) {
    auto panel = [&](i64 features) { return Panels{arena.take(features * LANES), features}; };
    h = panel(a.d), normed = panel(a.d), q = panel(a.d), hidden = panel(a.hidden), raw = panel(3);
  }
};

inline void layer_norm(Panels x, const float* gain, const float* shift, Panels y) {
  const i64 d = x.features;
  vec mean = {}, variance = {};
  for (i64 j = 0; j < d; ++j) mean += load(x(0, j));
  mean /= float(d);
  for (i64 j = 0; j < d; ++j) variance += (load(x(0, j)) - mean) * (load(x(0, j)) - mean);
  const vec inverse = vexp(-0.5f * vlog(variance / float(d) + 1e-5f));
  for (i64 j = 0; j < d; ++j) store(y(0, j), (load(x(0, j)) - mean) * inverse * gain[j] + shift[j]);
}

// c[i] = sum_k a[k * lda] * b[i * row + k * step]. Both factors differ from lane to lane.
inline void lane_products(const float* a, i64 lda, const float* b, i64 row, i64 step, i64 m,
                          i64 depth, float* c, i64 ldc) {
  for (i64 i = 0; i < m; i += ROWS) {
    const Rows rows(b, row, i, m);
    vec acc[ROWS][1] = {};
    for (i64 k = 0; k < depth; ++k)
      UNROLL for (int r = 0; r < ROWS; ++r)
        acc[r][0] += load(a + k * lda) * load(rows.at[r] + k * step);
    store_block(acc, c + i * ldc, ldc, m - i, false);
  }
}

// Replaces s.q by its attention over the memory, which lies in s.kv as [2d][keys] vectors.
inline void attend(const Rollout& a, const RolloutScratch& s, ivec has_key) {
  const i64 width = a.d / a.heads, feature = a.keys * W;
  const float scale = 1 / std::sqrt(float(width));
  for (i64 head = 0; head < a.d; head += width) {
    const float* k = s.kv + head * feature;
    lane_products(s.q(0, head), LANES, k, W, feature, a.keys, width, s.p, W);
    for (i64 i = 0; i < feature; i += W) store(s.p + i, load(s.p + i) + load(s.bias + i));
    softmax(s.p, a.keys, W, scale);
    lane_products(s.p, W, k + a.d * feature, feature, W, width, a.keys, s.q(0, head), LANES);
  }
  for (i64 j = 0; j < a.d; ++j) store(s.q(0, j), has_key ? load(s.q(0, j)) : vec{});
}

inline void rollout_lanes(const Rollout& a, i64 first, const RolloutScratch& s) {
  const i64 n = std::min<i64>(W, a.batch - first), d = a.d, T = a.steps;
  ivec has_key = {};
  for (i64 key = 0; key < a.keys; ++key) {
    rows_to_lanes([&](i64 i) { return a.kv + ((first + i) * a.keys + key) * 2 * d; }, n, 2 * d,
                  s.kv + key * W, a.keys * W);
    for (i64 i = 0; i < W; ++i)
      s.bias[key * W + i] = i < n && !a.mask[(first + i) * a.keys + key] ? -INFINITY : 0;
    has_key |= load(s.bias + key * W) == 0.0f;
  }

  const vec scale = load(a.scale + first, n), log_scale = vlog(scale);
  vec previous = load(a.last + first, n);
  for (i64 t = 0; t < T; ++t) {
    rows_to_lanes([&](i64 i) { return a.known + ((first + i) * T + t) * d; }, n, d, s.h(0), LANES);
    const vec fed = previous * log1p_over(previous);
    for (i64 j = 0; j < d; ++j) store(s.h(0, j), load(s.h(0, j)) + fed * a.feedback[j]);
    matmul(a.query, d, d, d, s.h, s.q, W, false);
    attend(a, s, has_key);
    matmul(a.out, d, d, d, s.q, s.h, W, true);

    layer_norm(s.h, a.ff_gain, a.ff_shift, s.normed);
    matmul(a.ff_in, d, a.hidden, d, s.normed, s.hidden, W, false);
    for (i64 j = 0; j < a.hidden; ++j)
      store(s.hidden(0, j), at_least(load(s.hidden(0, j)) + a.ff_in_bias[j], vec{}));
    matmul(a.ff_out, a.hidden, d, a.hidden, s.hidden, s.h, W, true);
    for (i64 j = 0; j < d; ++j) store(s.h(0, j), load(s.h(0, j)) + a.ff_out_bias[j]);
    layer_norm(s.h, a.gain, a.shift, s.normed);
    matmul(a.head, d, 3, d, s.normed, s.raw, W, false);

    vec raw[3];
    for (int c = 0; c < 3; ++c) raw[c] = load(s.raw(0, c)) + a.head_bias[c];
    const Truncated sizes(at_least(scale * Softplus(raw[1]).value, splat(FLOOR)),
                          at_least(Softplus(raw[2]).value, splat(FLOOR)));
    vec next = sigmoid(raw[0] + log_scale) * sizes.mean;
    for (i64 i = 0; i < n; ++i) {
      const i64 at = (first + i) * T + t;
      a.previous[at] = previous[i];
      for (int c = 0; c < 3; ++c) a.raw[3 * at + c] = raw[c][i];
      if (a.forced && !std::isnan(a.forced[at])) next[i] = a.forced[at];
    }
    previous = next;
  }
}

inline void rollout(const Rollout& a, float* buffer) {
  run_items(int(a.threads), ceil_div(a.batch, W), [&](int worker, i64 item) {
    rollout_lanes(a, item * W, scratch_of<RolloutScratch>(worker, buffer, a));
  });
}
