// A low-rank term of a matrix, W + b' a, applied to tokens without forming it.
#pragma once

#include "matmul.h"

// The factors of one expert in float32: a [rank][terms] and b [rank][outputs].
struct LowRank {
  i64 rank = 0;
  Matrix a = {}, b = {};

  LowRank from(i64 output, i64 term) const { return {rank, a.from(0, term), b.from(0, output)}; }
  LowRank flipped() const { return {rank, b, a}; }
};

// low[t][j] = <factor[j], token t>, for j < rank.
OUTLINED void shrink(Tokens tokens, i64 depth, Matrix factor, i64 rank, float* low) {
  constexpr int R = std::min(ROWS, W);
  tokens.visit([&](auto row) INLINED {
    for (i64 j = 0; j < rank; j += R) {
      const Rows rows(static_cast<float*>(factor.data), factor.stride, j, rank);
      for (i64 t = 0; t < tokens.n; ++t) {
        vec acc[R] = {};
        auto add = [&](i64 k, i64 count) INLINED {
          const vec values = load(row(t) + k, count);
          UNROLL for (int r = 0; r < R; ++r) acc[r] += values * load(rows.at[r] + k, count);
        };
        i64 k = 0;
        for (; k + W <= depth; k += W) add(k, W);
        if (k < depth) add(k, depth - k);
        store(low + t * rank + j, sums<R>(acc), std::min<i64>(R, rank - j));
      }
    }
  });
}

// A small matrix in any layout.
struct Coefficients {
  const float* data;
  i64 row_step, term_step;
};

// to[i] += sum_k by[i][k] * terms[k], for i < m and rows of `width` values.
OUTLINED void add_combinations(Coefficients by, i64 m, Tokens terms, i64 width, float* to, i64 ld) {
  terms.visit([&](auto term) INLINED {
    auto add = [&](auto height, i64 i) INLINED {
      constexpr int HEIGHT = height();
      const float* first = by.data + i * by.row_step;
      for (i64 j = 0; j < width; j += W) {
        vec acc[HEIGHT];
        UNROLL for (int r = 0; r < HEIGHT; ++r) acc[r] = load(to + (i + r) * ld + j, width - j);
        for (i64 k = 0; k < terms.n; ++k) {
          const vec values = load(term(k) + j, width - j);
          UNROLL for (int r = 0; r < HEIGHT; ++r)
            acc[r] += first[r * by.row_step + k * by.term_step] * values;
        }
        UNROLL for (int r = 0; r < HEIGHT; ++r) store(to + (i + r) * ld + j, acc[r], width - j);
      }
    };
    i64 i = 0;
    for (; i + ROWS <= m; i += ROWS) add(Int<ROWS>{}, i);
    for (; i < m; ++i) add(Int<1>{}, i);
  });
}
