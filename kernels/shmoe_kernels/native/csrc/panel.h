// Matmuls on panels. A panel is [features][LANES]: up to LANES tokens side by side, one a lane.
// With tokens in the lanes, weights are read as scalars where they lie, so they are never packed,
// and any width works without padding.
#pragma once

#include "simd.h"

constexpr int LANES = VECS * W;

template <int N>
using Int = std::integral_constant<int, N>;

// Calls body(Int<vectors>) with the fewest vectors that hold min(lanes, LANES) lanes.
template <class Body>
INLINE void with_vectors(i64 lanes, Body body) {
  if (lanes > 2 * W) body(Int<3>{});
  else if (lanes > W) body(Int<2>{});
  else body(Int<1>{});
}

// ROWS rows of a matrix with m rows. Those past the end repeat the last, and are not stored.
struct Rows {
  const float* at[ROWS];

  Rows() = default;
  INLINE Rows(const float* a, i64 stride, i64 first, i64 m) {
    UNROLL for (int r = 0; r < ROWS; ++r) at[r] = a + std::min(first + r, m - 1) * stride;
  }
};

// acc[r][v] += sum_k a.at[r][k * step] * b[k * ldb + v * W]. All matmul flops happen here.
// FAR says that b lies in the second cache, and is fetched a few rows ahead.
template <bool FAR = false, int V>
INLINE void accumulate(vec (&acc)[ROWS][V], const Rows& a, const float* b, i64 ldb, i64 begin,
                       i64 end, i64 step = 1) {
  b += begin * ldb;
  _Pragma("GCC unroll 2") for (i64 k = begin; k < end; ++k, b += ldb) {
    vec column[V];
    UNROLL for (int v = 0; v < V; ++v) column[v] = load(b + v * W);
    UNROLL for (int lane = 0; lane < FAR * V * W; lane += 16) __builtin_prefetch(b + 6 * ldb + lane);
    UNROLL for (int r = 0; r < ROWS; ++r) {
      vec scalar = splat(a.at[r][k * step]);
      UNROLL for (int v = 0; v < V; ++v) acc[r][v] += scalar * column[v];
    }
  }
}

// The same for weights against a panel. When several panels take turns (`far`), the weights come
// from memory, and those `ahead` floats on are fetched meanwhile.
template <int V>
INLINE void accumulate_weights(vec (&acc)[ROWS][V], const Rows& a, const float* panel, i64 depth,
                               bool far, i64 ahead) {
  if (!far) return accumulate(acc, a, panel, LANES, 0, depth);
  i64 k = 0;
  for (; ahead && k + 16 <= depth; k += 16) {
    UNROLL for (int r = 0; r < ROWS; ++r) __builtin_prefetch(a.at[r] + k + ahead);
    accumulate<true>(acc, a, panel, LANES, k, k + 16);
  }
  accumulate<true>(acc, a, panel, LANES, k, depth);
}

template <int V>
INLINE void store_block(const vec (&acc)[ROWS][V], float* c, i64 ldc, i64 rows, bool add) {
  UNROLL for (int r = 0; r < ROWS; ++r, c += ldc) {
    if (r >= rows) break;
    if (add) UNROLL for (int v = 0; v < V; ++v) store(c + v * W, load(c + v * W) + acc[r][v]);
    else UNROLL for (int v = 0; v < V; ++v) store(c + v * W, acc[r][v]);
  }
}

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
  Panels from_token(i64 t) const { return {lane(t), features}; }
};

// c[i] (+)= sum_k a[i * lda + k] * b[k], for i < m, k < depth and n tokens.
inline void matmul(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c, i64 n, bool add) {
  for (i64 i = 0; i < m; i += ROWS) {
    Rows rows(a, lda, i, m);
    for (i64 p = 0; p * LANES < n; ++p)
      with_vectors(n - p * LANES, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        vec acc[ROWS][V] = {};
        accumulate_weights(acc, rows, b(p), depth, n > LANES && depth >= 64, p == 0 ? ROWS * lda : 0);
        store_block(acc, c(p, i), LANES, m - i, add);
      });
  }
}

// c[i] (+)= sum_k a[k * lda + i] * b[k], for a matrix small enough to stay in the first cache.
inline void matmul_transposed(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c, i64 n,
                              bool add) {
  for (i64 p = 0; p * LANES < n; ++p)
    for (i64 i = 0; i < m; i += ROWS)
      with_vectors(n - p * LANES, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        vec acc[ROWS][V] = {};
        accumulate(acc, Rows(a, 1, i, m), b(p), LANES, 0, depth, lda);
        store_block(acc, c(p, i), LANES, m - i, add);
      });
}

// c[i][j] += sum_t a[i][t] * b[t][j] over n tokens: a weight gradient. Rows of b and c hold
// `width` floats, a multiple of W.
inline void add_outer(Panels a, i64 m, const float* b, float* c, i64 width, i64 n) {
  for (i64 j = 0, span; j < width; j += span) {
    span = width - j == 4 * W ? 2 * W : std::min<i64>(LANES, width - j);  // 2 + 2 beats 3 + 1
    for (i64 i = 0; i < m; i += ROWS)
      with_vectors(span, [&](auto vectors) INLINED {
        constexpr int V = decltype(vectors)::value;
        vec acc[ROWS][V] = {};
        UNROLL for (int r = 0; r < ROWS; ++r)
          UNROLL for (int v = 0; v < V; ++v) __builtin_prefetch(c + (i + r) * width + j + v * W);
        for (i64 t = 0; t < n; t += LANES)
          accumulate(acc, Rows(a(t / LANES), LANES, i, m), b + t * width + j, width, 0,
                     std::min<i64>(LANES, n - t));
        store_block(acc, c + i * width + j, width, m - i, true);
      });
  }
}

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

// The inverse of rows_to_lanes.
template <class Row>
INLINE void lanes_to_rows(const float* from, i64 ldf, i64 n, i64 width, Row row) {
  i64 j = 0;
  vec block[W];
  if (n >= W)
    for (; j + W <= width; j += W) {
      UNROLL for (int i = 0; i < W; ++i) block[i] = load(from + (j + i) * ldf);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i) store(row(i) + j, block[i]);
    }
  for (; j < width; j += W) {
    vec edge[W] = {};
    for (i64 i = 0; i < std::min<i64>(width - j, W); ++i) edge[i] = load(from + (j + i) * ldf);
    transpose(edge);
    for (i64 i = 0; i < std::min<i64>(n, W); ++i) store(row(i) + j, edge[i], width - j);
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

inline void gather(Tokens<const float> from, i64 width, Panels to) {
  for (i64 t = 0; t < from.n; t += W) {
    prefetch_rows(from, t + W, width);
    rows_to_lanes([&](i64 i) { return from[t + i]; }, from.n - t, width, to.lane(t), LANES);
  }
}

inline void scatter(Panels from, i64 width, Tokens<float> to) {
  for (i64 t = 0; t < to.n; t += W) {
    prefetch_rows(to, t + W, width);
    lanes_to_rows(from.lane(t), LANES, to.n - t, width, [&](i64 i) { return to[t + i]; });
  }
}

// Copies rows next to each other, each padded with zeros to whole vectors.
inline void gather_rows(Tokens<const float> from, i64 width, float* to) {
  for (i64 t = 0; t < from.n; ++t)
    for (i64 j = 0; j < width; j += W, to += W) store(to, load(from[t] + j, width - j));
}

// to[j * ldt + i] (+)= from[i * ldf + j] for i < m and j < width.
inline void transpose_matrix(const float* from, i64 ldf, i64 m, i64 width, float* to, i64 ldt,
                             bool add = false) {
  for (i64 i = 0; i < m; i += W)
    for (i64 j = 0; j < width; j += W) {
      vec block[W];
      UNROLL for (int r = 0; r < W; ++r)
        block[r] = load(from + std::min(i + r, m - 1) * ldf + j, width - j);
      transpose(block);
      for (i64 r = 0; r < std::min<i64>(W, width - j); ++r) {
        float* row = to + (j + r) * ldt + i;
        store(row, add ? load(row, m - i) + block[r] : block[r], m - i);
      }
    }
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
