// Panels, and the moves between them and rows. A panel is [features][LANES]: up to LANES tokens
// side by side, one a lane. With tokens in the lanes, any width works without padding.
#pragma once

#include "formats.h"

constexpr int LANES = VECS * W;

// Consecutive panels of `features` rows each.
struct Panels {
  float* data;
  i64 features;

  float* operator()(i64 panel, i64 feature = 0) const {
    return data + (panel * features + feature) * LANES;
  }
  // Where token t's lane starts; feature f lies f * LANES further on.
  float* lane(i64 t) const { return (*this)(t / LANES) + t % LANES; }
  Panels from_feature(i64 f) const { return {data + f * LANES, features}; }
};

// to[j * ldt + i] = row(i)[j] for i < n <= W and j < width. The remaining lanes get 0.
template <class Row>
INLINE void rows_to_lanes(Row row, i64 n, i64 width, float* to, i64 ldt) {
  i64 j = 0;
  vec block[W];
  if (n >= W)
    for (; j + W <= width; j += W) {
      UNROLL for (int i = 0; i < W; ++i) block[i] = load(row(i) + j);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i) store(to + (j + i) * ldt, block[i]);
    }
  for (; j < width; j += W) {
    vec edge[W] = {};
    for (i64 i = 0; i < std::min<i64>(n, W); ++i) edge[i] = load(row(i) + j, width - j);
    transpose(edge);
    for (i64 i = 0; i < std::min<i64>(width - j, W); ++i) store(to + (j + i) * ldt, edge[i]);
  }
}

// The inverse of rows_to_lanes, which may ADD to the rows.
template <bool ADD = false, class Row>
INLINE void lanes_to_rows(const float* from, i64 ldf, i64 n, i64 width, Row row) {
  auto put = [](float* to, vec values, i64 count) INLINED {
    store(to, ADD ? load(to, count) + values : values, count);
  };
  i64 j = 0;
  vec block[W];
  if (n >= W)
    for (; j + W <= width; j += W) {
      UNROLL for (int i = 0; i < W; ++i) block[i] = load(from + (j + i) * ldf);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i) put(row(i) + j, block[i], W);
    }
  for (; j < width; j += W) {
    vec edge[W] = {};
    for (i64 i = 0; i < std::min<i64>(width - j, W); ++i) edge[i] = load(from + (j + i) * ldf);
    transpose(edge);
    for (i64 i = 0; i < std::min<i64>(n, W); ++i) put(row(i) + j, edge[i], width - j);
  }
}

// The n rows of a matrix that `index` lists, or its first n rows.
template <class T>
struct Tokens {
  T* data;
  i64 stride, n;
  const int32_t* index = nullptr;

  INLINE T* operator[](i64 t) const { return data + (index ? index[t] : t) * stride; }
};

// Scattered rows defeat the processor's own prefetching.
template <class T>
INLINE void prefetch_rows(Tokens<T> rows, i64 first, i64 width) {
  if (!rows.index) return;
  for (i64 t = first; t < std::min(first + W, rows.n); ++t)
    for (i64 j = 0; j < std::min<i64>(width, 128); j += 16) __builtin_prefetch(rows[t] + j, 0, 2);
}

OUTLINED void gather(Tokens<const float> from, i64 width, Panels to) {
  for (i64 t = 0; t < from.n; t += W) {
    prefetch_rows(from, t + W, width);
    rows_to_lanes([&](i64 i) { return from[t + i]; }, from.n - t, width, to.lane(t), LANES);
  }
}

template <bool ADD = false>
OUTLINED void scatter(Panels from, i64 width, Tokens<float> to) {
  for (i64 t = 0; t < to.n; t += W) {
    prefetch_rows(to, t + W, width);
    lanes_to_rows<ADD>(from.lane(t), LANES, to.n - t, width, [&](i64 i) { return to[t + i]; });
  }
}

// Strips are panels the other way round: columns lie in the lanes, and tokens are the features.
inline void gather_strips(Tokens<const float> from, i64 width, Panels to) {
  for (i64 t = 0; t < from.n; ++t) {
    const float* row = from[t];
    for (i64 strip = 0, j = 0; j < width; ++strip)
      for (int v = 0; v < VECS && j < width; ++v, j += W)
        store(to(strip, t) + v * W, load(row + j, width - j));
  }
}

inline void panels_to_strips(Panels from, i64 width, i64 n, Panels to) {
  for (i64 t = 0; t < n; t += LANES)
    gather({from(t / LANES), LANES, width}, std::min<i64>(LANES, round_up(n - t, W)),
           to.from_feature(t));
}

// Softmax of scale * p over the `rows` vectors p[0], p[ld], ..., lane by lane.
INLINE void softmax(float* p, i64 rows, i64 ld, float scale = 1) {
  vec top = splat(-INFINITY), other = top, total = {};
  for (i64 r = 0; r < rows; r += 2) {
    top = at_least(top, load(p + r * ld));
    other = at_least(other, load(p + std::min(r + 1, rows - 1) * ld));
  }
  top = at_least(top, other);
  _Pragma("GCC unroll 4") for (i64 r = 0; r < rows; ++r) {
    vec e = vexp2((load(p + r * ld) - top) * (scale * LOG2E));
    store(p + r * ld, e);
    total += e;
  }
  vec inverse = 1.0f / total;
  for (i64 r = 0; r < rows; ++r) store(p + r * ld, load(p + r * ld) * inverse);
}

// Turns the gradient dp of a panel of such softmaxes into `scale` times that of the logits.
INLINE void softmax_backward(const float* p, float* dp, i64 rows, float scale = 1) {
  vec mean = {};
  for (i64 r = 0; r < rows; ++r) mean += load(p + r * LANES) * load(dp + r * LANES);
  for (i64 r = 0; r < rows; ++r)
    store(dp + r * LANES, scale * load(p + r * LANES) * (load(dp + r * LANES) - mean));
}
