// Matmuls on panels. The other factor is read as scalars, in whatever layout it has.
#pragma once

#include "panel.h"

// A block of a matmul takes DEPTH terms, so that its share of a panel (24 KiB) stays in the first
// cache, and HEIGHT rows of the other factor, which stay in the second.
constexpr i64 DEPTH = std::min(256, 6144 / LANES), HEIGHT = 64;

// A wide tile's panels outgrow the second cache, so a block fetches the next one's share of them,
// this many floats at each term. Only the large AVX-512 block has instruction slots to spare.
constexpr i64 AHEAD = LANES * ROWS / HEIGHT;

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

  INLINE Rows(const float* a, i64 stride, i64 first, i64 m) {
    UNROLL for (int r = 0; r < ROWS; ++r) at[r] = a + std::min(first + r, m - 1) * stride;
  }
};

// acc[r][v] += sum_k a.at[r][k * step] * b[k * LANES + v * W] for k < terms. Every panel's flops
// happen here.
template <int V, class Ahead = std::nullptr_t>
INLINE void accumulate(vec (&acc)[ROWS][V], const Rows& a, const float* b, i64 terms,
                       i64 step = 1, Ahead ahead = nullptr) {
  _Pragma("GCC unroll 4") for (i64 k = 0; k < terms; ++k, b += LANES) {
    if constexpr (std::is_pointer_v<Ahead> && ROWS == 8)
      __builtin_prefetch(ahead + k * AHEAD, 0, 2);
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
        accumulate(acc, Rows(a, lda, i, m), b(p), depth, step);
        store_block(acc, c(p, i), LANES, m - i, add);
      }
    });
}
OUTLINED void matmul(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c, i64 n,
                     bool add) {
  matmul_strided(a, lda, 1, m, depth, b, c, n, add);
}
OUTLINED void matmul_transposed(const float* a, i64 lda, i64 m, i64 depth, Panels b, Panels c,
                                i64 n, bool add) {
  matmul_strided(a, 1, lda, m, depth, b, c, n, add);
}

// Where a sum over several calls goes: to = from + this call's terms. `from` is float32, and null
// on the first call. Only the last call's `to` may be of a half type.
struct Sum {
  Matrix from, to;

  Sum at(i64 row, i64 column = 0) const { return {from.from(row, column), to.from(row, column)}; }
};

// Some rows of add_outer against one strip.
template <int V>
OUTLINED void outer_block(Panels a, i64 m, const float* strip, i64 columns, i64 n, const Sum& c,
                          const float* next_strip) {
  const bool in_place = !c.from.data || c.from.data == c.to.data;
  const bool direct = in_place && c.to.format == FLOAT32 && columns == V * W;
  const i64 panel_size = a.features * LANES;
  for (i64 i = 0; i < m; i += ROWS) {
    float* to = static_cast<float*>(c.to.data) + (direct ? i * c.to.stride : 0);
    UNROLL for (int r = 0; r < ROWS; ++r)
      UNROLL for (int j = 0; j < V * W + 8; j += 16) __builtin_prefetch(to + r * c.to.stride + j);
    vec acc[ROWS][V] = {};
    const float *factors = a(0, i), *ahead = next_strip + i / ROWS * n * AHEAD;
    i64 t = 0;
    for (; t + LANES <= n && i + ROWS <= m; t += LANES, factors += panel_size)  // at constant sizes
      accumulate(acc, Rows(factors, LANES, 0, ROWS), strip + t * LANES, LANES, 1,
                 ahead + t * AHEAD);
    for (; t < n; t += LANES, factors += panel_size)
      accumulate(acc, Rows(factors, LANES, 0, m - i), strip + t * LANES,
                 std::min<i64>(LANES, n - t), 1, ahead + t * AHEAD);
    if (direct) {
      store_block(acc, to, c.to.stride, m - i, c.from.data);
    } else {
      float block[ROWS * LANES];
      store_block(acc, block, LANES, ROWS, false);
      write_rows(block, LANES, c.from.from(i), c.to.from(i), std::min<i64>(ROWS, m - i), columns);
    }
  }
}

// c[i][j] gains sum_t a[i][t] * strips[t][j], for i < m, j < width and n tokens: a weight gradient.
inline void add_outer(Panels a, i64 m, Panels strips, i64 width, i64 n, Sum c) {
  // With few tokens the time goes to writing c, which is quickest in a few long runs.
  const i64 height = n <= W ? 8 : HEIGHT;
  for (i64 i = 0; i < m; i += height)
    for (i64 j = 0; j < width; j += LANES)
      with_vectors(width - j, [&](auto vectors) INLINED {
        const float* next = strips(j + LANES < width ? j / LANES + 1 : 0);
        outer_block<decltype(vectors)::value>(a.from_feature(i), std::min(height, m - i),
                                              strips(j / LANES), std::min<i64>(LANES, width - j), n,
                                              c.at(i, j), next);
      });
}
