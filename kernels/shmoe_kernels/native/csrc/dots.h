// Weights against a few tokens, which would leave a panel's lanes empty. Here the lanes run along
// the weights' rows, and each weight is read once, where it lies, at the speed of memory.
#pragma once

#include "formats.h"

constexpr int PAIR = 2 * W;  // the terms that one step takes

// A vector of bfloat16 splits into its even and its odd values with one instruction each.
template <class T>
INLINE void load_pair(const T* p, vec& first, vec& second) {
  if constexpr (std::is_same_v<T, bf16>) {
    uvec bits;
    std::memcpy(&bits, p, sizeof bits);
    first = (vec)(bits << 16), second = (vec)(bits & 0xffff0000u);
  } else {
    first = load(p), second = load(p + W);
  }
}

// The floats in a row that `arrange` has written.
constexpr i64 arranged_size(i64 depth) { return round_up(depth, PAIR) + 16; }

// Copies a token into the order that load_pair gives weights of this format, padded with zeros.
inline void arrange(const float* from, i64 depth, i64 format, float* to) {
  for (i64 k = 0; k < depth; k += PAIR, to += PAIR) {
    float pair[PAIR];
    store(pair, load(from + k, depth - k));
    store(pair + W, depth - k > W ? load(from + k + W, depth - k - W) : vec{});
    if (format != BFLOAT16) std::copy_n(pair, PAIR, to);
    else for (int i = 0; i < W; ++i) to[i] = pair[2 * i], to[W + i] = pair[2 * i + 1];
  }
}

constexpr int DOT_TOKENS = 5;  // at once: with two rows, their sums and weights fill 16 registers

// out[t][i] = <a[i], x[t]> for i < m and t < N. It fetches the weights `ahead` bytes on.
template <int N, class T>
OUTLINED void dot_rows(const T* a, i64 m, i64 depth, const float* x, float* const* out, i64 column,
                       i64 ahead) {
  constexpr int R = N <= 2 || ROWS == 8 ? 4 : 2;
  const i64 ldx = arranged_size(depth);
  for (i64 i = 0; i < m; i += R) {
    const T* rows[R];
    UNROLL for (int r = 0; r < R; ++r) rows[r] = a + std::min(i + r, m - 1) * depth;
    vec acc[R][N] = {};
    auto step = [&](i64 k, auto weights) INLINED {
      vec w[2][R];
      UNROLL for (int r = 0; r < R; ++r) load_pair(weights(r), w[0][r], w[1][r]);
      UNROLL for (int half = 0; half < 2; ++half)
        UNROLL for (int t = 0; t < N; ++t) {
          const vec token = load(x + t * ldx + k + half * W);
          UNROLL for (int r = 0; r < R; ++r) acc[r][t] += w[half][r] * token;
        }
    };
    constexpr int BYTES = R * PAIR * sizeof(T);
    const char* next = reinterpret_cast<const char*>(rows[0]) + ahead;
    i64 k = 0;
    for (; k + PAIR <= depth; k += PAIR, next += BYTES) {
      UNROLL for (int byte = 0; byte < BYTES; byte += 64) __builtin_prefetch(next + byte, 0, 2);
      step(k, [&](int r) INLINED { return rows[r] + k; });
    }
    if (k < depth) {
      T rest[R][PAIR] = {};
      for (int r = 0; r < R; ++r) std::copy_n(rows[r] + k, depth - k, rest[r]);
      step(k, [&](int r) INLINED { return rest[r]; });
    }
    UNROLL for (int r = 0; r < R; ++r)
      UNROLL for (int t = 0; t < N; ++t)
        if (i + r < m) out[t][column + i + r] = sum(acc[r][t]);
  }
}

// out[t][i] = <a[i], x[t]> for i < m and n tokens. a's rows are adjacent, and x's are arranged.
inline void dots(Matrix a, i64 m, const float* x, i64 n, float* const* out) {
  const i64 depth = a.stride, passes = ceil_div(n, DOT_TOKENS);
  const i64 rows = passes == 1 ? m : 4;  // which stay in the first cache for every pass
  const i64 ahead = std::max<i64>(4 * depth * a.item_size(), 4096);
  a.visit([&](const auto* weights) {
    using T = std::decay_t<decltype(*weights)>;
    static constexpr decltype(&dot_rows<1, T>) KERNELS[DOT_TOKENS] = {
        dot_rows<1, T>, dot_rows<2, T>, dot_rows<3, T>, dot_rows<4, T>, dot_rows<5, T>};
    const i64 each = ceil_div(n, passes);
    for (i64 i = 0; i < m; i += rows)
      for (i64 t = 0; t < n; t += each)
        KERNELS[std::min(each, n - t) - 1](weights + i * depth, std::min(rows, m - i), depth,
                                           x + t * arranged_size(depth), out + t, i, ahead);
  });
}
