// Matmuls on panels. The other factor is read as scalars, in whatever layout it has.
#pragma once

#include "amx.h"

// A block of a matmul takes DEPTH terms, so that its share of a panel (24 KiB) stays in the first
// cache, and HEIGHT rows of the other factor, which stay in the second.
constexpr i64 DEPTH = std::min(256, 6144 / LANES), HEIGHT = 64;

// A wide tile's panels outgrow the second cache, so a block fetches the next one's share of them,
// this many floats at each term. Only the large AVX-512 block has instruction slots to spare.
constexpr i64 AHEAD = LANES * ROWS / HEIGHT;

// Calls body(Int<vectors>) with the fewest vectors that hold min(lanes, LANES) lanes.
template <class Body>
INLINE void with_vectors(i64 lanes, Body body) {
  up_to<VECS>(ceil_div(lanes, W), body);
}

// ROWS rows of a matrix with m rows. Those past the end repeat the last, and are not stored.
struct Rows {
  const float* at[ROWS];

  INLINE Rows(const float* a, i64 stride, i64 first, i64 m) {
    UNROLL for (int r = 0; r < ROWS; ++r) at[r] = a + std::min(first + r, m - 1) * stride;
  }
};

// Memory that is asked for during a matmul, `pace` floats at each word.
struct Ahead {
  const float* at;
  i64 pace = AHEAD;
};

// acc[r][v] += sum_k a.at[r][k * step] * b[k * LANES + v * W] for k < depth, in words. Every
// panel's flops happen here.
template <class Mac = Floats, int V, class Fetch = std::nullptr_t>
INLINE void accumulate(vec (&acc)[ROWS][V], const Rows& a, const float* b, i64 depth, i64 step = 1,
                       Fetch ahead = nullptr) {
  auto add_word = [&](vec (&sums)[ROWS][V], i64 k) INLINED {
    if constexpr (std::is_same_v<Fetch, Ahead> && ROWS == 8)
      __builtin_prefetch(ahead.at, 0, 2), ahead.at += ahead.pace;
    vec column[V];
    UNROLL for (int v = 0; v < V; ++v) column[v] = load(b + k * LANES + v * W);
    UNROLL for (int r = 0; r < ROWS; ++r) {
      const vec scalar = splat(a.at[r] + k * step);
      UNROLL for (int v = 0; v < V; ++v) sums[r][v] = Mac::add(sums[r][v], column[v], scalar);
    }
  };
  if constexpr (V == 1 && Mac::TERMS == 2) {  // eight sums alone would wait on the latency
    vec odd[ROWS][1] = {};
    i64 k = 0;
    _Pragma("GCC unroll 2") for (; k + 2 <= depth; k += 2) add_word(acc, k), add_word(odd, k + 1);
    if (k < depth) add_word(acc, k);
    UNROLL for (int r = 0; r < ROWS; ++r) acc[r][0] += odd[r][0];
  } else {
    _Pragma("GCC unroll 4") for (i64 k = 0; k < depth; ++k) add_word(acc, k);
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

// Asks for the first BYTES of ROWS rows, wherever in a cache line they start.
template <int BYTES>
INLINE void prefetch_block(const void* first, i64 row_bytes) {
  UNROLL for (int r = 0; r < ROWS; ++r)
    UNROLL for (int at = 0; at < BYTES + 32; at += 64)
      __builtin_prefetch(static_cast<const char*>(first) + r * row_bytes + at);
}

// Some rows of add_outer against one strip. `to` is the data of c's total.
template <class Mac, int V, class T>
OUTLINED void outer_block(Panels a, i64 m, const float* strip, i64 columns, i64 n, const Sum& c,
                          T* to, const float* next_strip) {
  constexpr bool FLOATS = std::is_same_v<T, float>;
  const i64 panel_size = a.features * LANES, ldc = c.total.stride;
  const bool direct = columns == V * W && (FLOATS || (c.begins && c.ends));
  for (i64 i = 0; i < m; i += ROWS, to += ROWS * ldc) {
    prefetch_block<V * W * sizeof(T)>(to, ldc * sizeof(T));
    if (!FLOATS && c.low) prefetch_block<V * W * sizeof(T)>(c.low + i * ldc, ldc * sizeof(T));
    vec acc[ROWS][V] = {};
    const float *factors = a(0, i), *ahead = next_strip + i / ROWS * n * AHEAD;
    i64 t = 0;
    for (; t + LANES <= n && i + ROWS <= m; t += LANES, factors += panel_size)  // at constant sizes
      accumulate<Mac>(acc, Rows(factors, LANES, 0, ROWS), strip + t * LANES, LANES, 1,
                      Ahead{ahead + t * AHEAD});
    for (; t < n; t += LANES, factors += panel_size)
      accumulate<Mac>(acc, Rows(factors, LANES, 0, m - i), strip + t * LANES,
                      std::min<i64>(LANES, n - t), 1, Ahead{ahead + t * AHEAD});
    if (!direct) {
      float block[ROWS * LANES];
      store_block(acc, block, LANES, ROWS, false);
      add_to(c.at(i), block, LANES, std::min<i64>(ROWS, m - i), columns);
    } else if constexpr (FLOATS) {
      store_block(acc, to, ldc, m - i, !c.begins);
    } else {
      UNROLL for (int r = 0; r < ROWS; ++r)
        if (i + r < m) UNROLL for (int v = 0; v < V; ++v) Mac::put(to + r * ldc + v * W, acc[r][v]);
    }
  }
}

// The same on the matrix unit.
template <class Mac, int V, class T>
OUTLINED void outer_squares(Panels a, i64 m, const float* strip, i64 columns, i64 n, const Sum& c,
                            T* to) {
  const i64 ldc = c.total.stride;
  for (i64 i = 0; i < m; i += SIDE, to += SIDE * ldc) {
    const MatrixSums<Mac, V> sums{std::min<i64>(SIDE, m - i)};
    for (int r = 0; r < SIDE; r += ROWS)
      prefetch_block<V * W * sizeof(T)>(to + r * ldc, ldc * sizeof(T));
    sums.clear();
    for (i64 t = 0; t < n; t += LANES)
      sums.add(a(t / LANES, i), LANES, strip + t * LANES, std::min<i64>(LANES, n - t), [] {});
    alignas(64) float block[SIDE * LANES];
    sums.write(block, LANES);
    if (columns < V * W || !c.begins || !c.ends) add_to(c.at(i), block, LANES, sums.rows, columns);
    else for (i64 r = 0; r < sums.rows; ++r)
      UNROLL for (int v = 0; v < V; ++v)
        Mac::put(to + r * ldc + v * W, load(block + r * LANES + v * W));
  }
}

// c[i][j] gains sum_t a[i][t] * strips[t][j], for i < m, j < width and n words of tokens: a weight
// gradient.
template <class Mac = Floats>
void add_outer(Panels a, i64 m, Panels strips, i64 width, i64 n, Sum c) {
  // With few tokens the time goes to writing c, which is quickest in a few long runs.
  const i64 height = n <= W ? std::max(8, BLOCK_ROWS<Mac>) : HEIGHT;
  const Multiplying<Mac> multiplying;
  c.total.visit([&](auto* data) {
    for (i64 i = 0; i < m; i += height)
      for (i64 j = 0; j < width; j += LANES)
        with_vectors(width - j, [&](auto vectors) INLINED {
          const i64 rows = std::min(height, m - i), columns = std::min<i64>(LANES, width - j);
          const float* strip = strips(j / LANES);
          auto* to = data + i * c.total.stride + j;
          if constexpr (ON_MATRIX_UNIT<Mac>)
            outer_squares<Mac, vectors()>(a.from_feature(i), rows, strip, columns, n, c.at(i, j),
                                          to);
          else
            outer_block<Mac, vectors()>(a.from_feature(i), rows, strip, columns, n, c.at(i, j), to,
                                        strips(j + LANES < width ? j / LANES + 1 : 0));
        });
  });
}
