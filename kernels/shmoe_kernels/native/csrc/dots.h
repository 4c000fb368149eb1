// Weights against a few tokens, which would leave a panel's lanes empty. Here the lanes run along
// the weights' rows, and each weight is read once, where it lies, at the speed of memory.
#pragma once

#include "panel.h"
#include "processor.h"

constexpr int DOT_STEP = 2 * W;  // the terms that one step takes

// A step's terms as words. A vector of bfloat16 widens to its even and its odd values with one
// instruction each.
template <class Mac, class T>
INLINE void load_step(const T* p, vec (&words)[2 / Mac::TERMS]) {
  if constexpr (Mac::TERMS == 2) words[0] = Mac::along(p);
  else if constexpr (!std::is_same_v<T, bf16>) words[0] = load(p), words[1] = load(p + W);
  else words[0] = even_terms(load_words(p)), words[1] = odd_terms(load_words(p));
}

// The room for a row that `arrange` has written.
template <class Mac = Floats>
constexpr i64 arranged_size(i64 depth) { return words<Mac>(round_up(depth, DOT_STEP)) + 16; }

// Copies tokens into the order that load_step gives weights of this format, padded with zeros.
template <class Mac>
OUTLINED void arrange(Tokens from, i64 depth, i64 format, float* arranged) {
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; ++t) {
      float* to = arranged + t * arranged_size<Mac>(depth);
      for (i64 k = 0; k < depth; k += DOT_STEP, to += words<Mac>(DOT_STEP)) {
        float step[DOT_STEP];
        store(step, load(row(t) + k, depth - k));
        store(step + W, depth - k > W ? load(row(t) + k + W, depth - k - W) : vec{});
        if (Mac::TERMS == 2) store(to, Mac::along(step));
        else if (format != BFLOAT16) std::copy_n(step, DOT_STEP, to);
        else for (int i = 0; i < W; ++i) to[i] = step[2 * i], to[W + i] = step[2 * i + 1];
      }
    }
  });
}

// The most tokens at once. Their sums and the weights fill the registers.
constexpr int DOT_TOKENS = ROWS == 8 ? 6 : 5;

// out[t][i] = <a[i], x[t]> for i < m and t < N, R rows at a time. For each 64 bytes that it reads,
// it fetches `pace` bytes, from `next` on.
template <class Mac, int N, class T, int R>
OUTLINED void dot_rows(const T* a, i64 m, i64 depth, const float* x, float* out, i64 ldo,
                       const char* next, i64 pace) {
  constexpr int VECTORS = 2 / Mac::TERMS;
  const i64 ldx = arranged_size<Mac>(depth);
  for (i64 i = 0; i < m; i += R) {
    const T* rows[R];
    UNROLL for (int r = 0; r < R; ++r) rows[r] = a + std::min(i + r, m - 1) * depth;
    vec acc[N][R] = {};
    auto step = [&](i64 k, auto weights) INLINED {
      vec w[R][VECTORS];
      UNROLL for (int r = 0; r < R; ++r) load_step<Mac>(weights(r), w[r]);
      UNROLL for (int v = 0; v < VECTORS; ++v)
        UNROLL for (int t = 0; t < N; ++t) {
          const vec token = load(x + t * ldx + k / Mac::TERMS + v * W);
          UNROLL for (int r = 0; r < R; ++r) acc[t][r] = Mac::add(acc[t][r], w[r][v], token);
        }
    };
    constexpr int LINES = ceil_div(R * DOT_STEP * sizeof(T), 64);
    i64 k = 0;
    for (; k + DOT_STEP <= depth; k += DOT_STEP, next += R * DOT_STEP * sizeof(T) * pace / 64) {
      UNROLL for (int line = 0; line < LINES; ++line) fetch_weights(next + line * pace);
      step(k, [&](int r) INLINED { return rows[r] + k; });
    }
    if (k < depth) {
      T rest[R][DOT_STEP] = {};
      for (int r = 0; r < R; ++r) std::copy_n(rows[r] + k, depth - k, rest[r]);
      step(k, [&](int r) INLINED { return rest[r]; });
    }
    UNROLL for (int t = 0; t < N; ++t) {
      const vec found = sums(acc[t]);
      if (i + R <= m) std::memcpy(out + t * ldo + i, &found, R * sizeof(float));
      else store(out + t * ldo + i, found, m - i);
    }
  }
}

// out[t][i] = <a[i], x[t]> for i < m and n tokens. a's rows are adjacent, and x's are arranged.
template <class Mac>
void dots(Matrix a, i64 m, const float* x, i64 n, float* out, i64 ldo) {
  constexpr i64 PAGE = 4096;
  const i64 depth = a.stride, passes = ceil_div(n, DOT_TOKENS);
  const i64 rows = passes == 1 ? m : 4;  // which stay in the first cache for every pass
  const i64 row_bytes = depth * a.item_size(), ahead = std::max<i64>(4 * row_bytes, PAGE);
  auto run = [&](const auto* weights) {
    using T = std::decay_t<decltype(*weights)>;
    const char* bytes = reinterpret_cast<const char*>(weights);
    // A lone short row would wait on its own sum, and four of them lie close together anyway.
    if (reads_in_one_run && passes == 1 && row_bytes >= PAGE / 2)
      return up_to<DOT_TOKENS>(n, [&](auto tokens) {
        dot_rows<Mac, decltype(tokens)::value, T, 1>(weights, m, depth, x, out, ldo, bytes + PAGE,
                                                     64);
      });
    for (i64 i = 0; i < m; i += rows)
      for (i64 pass = 0; pass < passes; ++pass) {
        const i64 t = n * pass / passes;
        const char* next = bytes + i * row_bytes + ahead + rows * row_bytes * pass / passes;
        up_to<DOT_TOKENS>(n * (pass + 1) / passes - t, [&](auto tokens) {
          constexpr int N = decltype(tokens)::value, R = N <= 2 || ROWS == 8 ? 4 : 2;
          dot_rows<Mac, N, T, R>(weights + i * depth, std::min(rows, m - i), depth,
                                 x + t * arranged_size<Mac>(depth), out + t * ldo + i, ldo, next,
                                 ceil_div(64, passes));
        });
      }
  };
  if (a.format != INT8) return a.visit(run);
  run(static_cast<int8_t*>(a.data));
  for (i64 t = 0; t < n; ++t)
    for (i64 i = 0; i < m; ++i) out[t * ldo + i] *= a.scales[i];
}
