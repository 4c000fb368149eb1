// Matmuls on panels. The other factor is read as scalars, in whatever layout it has.
#pragma once

#include "panel.h"

// A block of a matmul takes DEPTH terms, so that its share of a panel (24 KiB) stays in the first
// cache, and HEIGHT rows of the other factor, which stay in the second.
constexpr i64 DEPTH = std::min(256, 6144 / LANES), HEIGHT = 64;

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

// acc[r][v] += sum_k a.at[r][k * step] * b[k * LANES + v * W] for first <= k < end. Every panel's
// flops happen here.
template <int V>
INLINE void accumulate(vec (&acc)[ROWS][V], const Rows& a, const float* b, i64 first, i64 end,
                       i64 step = 1) {
  b += first * LANES;
  _Pragma("GCC unroll 2") for (i64 k = first; k < end; ++k, b += LANES) {
    vec column[V];
    UNROLL for (int v = 0; v < V; ++v) column[v] = load(b + v * W);
    UNROLL for (int r = 0; r < ROWS; ++r) {
      const vec scalar = splat(a.at[r][k * step]);
      UNROLL for (int v = 0; v < V; ++v) acc[r][v] += scalar * column[v];
    }
  }
}

template <int V>
INLINE void store_block(const vec (&acc)[ROWS][V], float* c, i64 ldc, i64 rows, bool add) {
  UNROLL for (int r = 0; r < ROWS; ++r, c += ldc) {
    if (r >= rows) break;
    if (add) UNROLL for (int v = 0; v < V; ++v) store(c + v * W, load(c + v * W) + acc[r][v]);
    else UNROLL for (int v = 0; v < V; ++v) store(c + v * W, acc[r][v]);
  }
}

// c[i] (+)= sum_k a[i * lda + k * step] * b[k], for i < m, k < depth and n tokens. For a matrix
// that stays in cache; `project` takes any.
INLINE void matmul_strided(const float* a, i64 lda, i64 step, i64 m, i64 depth, Panels b, Panels c,
                           i64 n, bool add) {
  for (i64 p = 0; p * LANES < n; ++p)
    with_vectors(n - p * LANES, [&](auto vectors) INLINED {
      for (i64 i = 0; i < m; i += ROWS) {
        vec acc[ROWS][decltype(vectors)::value] = {};
        accumulate(acc, Rows(a, lda, i, m), b(p), 0, depth, step);
        store_block(acc, c(p, i), LANES, m - i, add);
      }
    });
}
OUTLINED void matmul(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c, i64 n, bool add) {
  matmul_strided(a, lda, 1, m, depth, b, c, n, add);
}
OUTLINED void matmul_transposed(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c, i64 n,
                                bool add) {
  matmul_strided(a, 1, lda, m, depth, b, c, n, add);
}

// Where a sum over several calls goes: to = from + this call's terms. `from` is float32, and null
// on the first call. Only the last call's `to` may be of a half type.
struct Sum {
  Matrix from, to;

  Sum at(i64 row, i64 column = 0) const { return {from.from(row, column), to.from(row, column)}; }
};

// One block of add_outer.
template <int V>
OUTLINED void outer_block(Panels a, i64 rows, const float* strip, i64 columns, i64 n, const Sum& c) {
  const i64 row_bytes = c.to.stride * c.to.item_size();
  UNROLL for (int r = 0; r < ROWS; ++r)
    UNROLL for (int byte = 0; byte < 4 * V * W + 32; byte += 64)
      __builtin_prefetch(static_cast<char*>(c.to.data) + r * row_bytes + byte);
  vec acc[ROWS][V] = {};
  Rows factors(a.data, LANES, 0, rows);
  for (i64 t = 0; t < n; t += LANES) {
    accumulate(acc, factors, strip + t * LANES, 0, std::min<i64>(LANES, n - t));
    UNROLL for (int r = 0; r < ROWS; ++r) factors.at[r] += a.features * LANES;
  }
  const bool in_place = !c.from.data || c.from.data == c.to.data;
  if (in_place && c.to.format == FLOAT32 && columns == V * W)
    return store_block(acc, static_cast<float*>(c.to.data), c.to.stride, rows, c.from.data);
  float block[ROWS * LANES];
  store_block(acc, block, LANES, ROWS, false);
  write_rows(block, LANES, c.from, c.to, rows, columns);
}

// c[i][j] gains sum_t a[i][t] * strips[t][j], for i < m, j < width and n tokens: a weight gradient.
inline void add_outer(Panels a, i64 m, Panels strips, i64 width, i64 n, Sum c) {
  for (i64 first = 0; first < m; first += HEIGHT)
    for (i64 j = 0; j < width; j += LANES)
      with_vectors(width - j, [&](auto vectors) INLINED {
        for (i64 i = first; i < std::min(m, first + HEIGHT); i += ROWS)
          outer_block<decltype(vectors)::value>(a.from_feature(i), std::min<i64>(ROWS, m - i),
                                                strips(j / LANES), std::min<i64>(LANES, width - j),
                                                n, c.at(i, j));
      });
}
