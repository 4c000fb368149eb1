// Vectors of floats in the compiler's vector extensions, and the elementary functions on them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__OPTIMIZE__)
#define INLINED __attribute__((always_inline))
#else
#define INLINED
#endif
#define INLINE inline INLINED
#define OUTLINED inline __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 32")

using i64 = int64_t;

// W floats a vector. A matmul block keeps ROWS x VECS vectors in registers: 24 of 32, or 12 of 16.
// Tests define SHMOE_WIDE to get AVX-512's sizes on any processor.
#if defined(__AVX512F__) || defined(SHMOE_WIDE)
constexpr int W = 16, ROWS = 8;
#elif defined(__AVX2__)
constexpr int W = 8, ROWS = 4;
#elif defined(__aarch64__)
constexpr int W = 4, ROWS = 8;
#else
constexpr int W = 4, ROWS = 4;
#endif
constexpr int VECS = 3;

#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(SHMOE_WIDE)
#define SHMOE_AVX2
#endif

typedef float vec __attribute__((vector_size(4 * W)));
typedef int32_t ivec __attribute__((vector_size(4 * W)));
typedef uint32_t uvec __attribute__((vector_size(4 * W)));
// A word of two bfloat16 weights may begin at any one of them.
typedef float unaligned_vec __attribute__((vector_size(4 * W), aligned(2)));

template <int N>
using Int = std::integral_constant<int, N>;

template <int... I>
constexpr ivec numbered(std::integer_sequence<int, I...>) { return ivec{I...}; }
constexpr ivec LANE_NUMBERS = numbered(std::make_integer_sequence<int, W>{});

// Calls body(Int<min(n, N)>), for n >= 1.
template <int N, class Body>
INLINE void up_to(i64 n, Body body) {
  if constexpr (N > 1)
    if (n < N) return up_to<N - 1>(n, body);
  body(Int<N>{});
}

// Hides where a pointer came from, so that the compiler keeps it instead of working it out again.
template <class T>
INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
constexpr i64 round_up(i64 a, i64 b) { return ceil_div(a, b) * b; }

INLINE vec splat(float x) { return x - vec{}; }
// One word in every lane, with its bits as they are.
INLINE vec splat(const float* p) {
  uint32_t word;
  std::memcpy(&word, p, sizeof word);
  return (vec)(word + uvec{});
}
INLINE vec load(const float* p) { return *reinterpret_cast<const unaligned_vec*>(p); }
INLINE void store(float* p, vec v) { *reinterpret_cast<unaligned_vec*>(p) = v; }

// These two touch only the first n floats. The other lanes load as 0.
INLINE vec load(const float* p, i64 n) {
  if (n >= W) return load(p);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(n > 0 ? (1u << n) - 1 : 0, p);
#else
  float lanes[W] = {};
  for (i64 i = 0; i < n; ++i) std::memcpy(lanes + i, p + i, sizeof(float));
  return load(lanes);
#endif
}
INLINE void store(float* p, vec v, i64 n) {
  if (n >= W) return store(p, v);
  float lanes[W];
  store(lanes, v);
  for (i64 i = 0; i < n; ++i) p[i] = lanes[i];
}

// values[i] = step(i), computed in this order. Compilers would finish one value's long chain of
// steps before starting the next, and a processor with a short window would then wait on each.
template <int N, class Step>
INLINE void in_step(vec (&values)[N], Step step) {
  UNROLL for (int i = 0; i < N; ++i) {
    vec value = step(i);
#if defined(SHMOE_AVX2) || defined(__AVX512F__)
    if constexpr (N > 1) asm volatile("" : "+v"(value));
#endif
    values[i] = value;
  }
}

// A NaN in x comes through both clamps.
#if defined(SHMOE_AVX2)
INLINE vec at_least(vec x, vec low) { return _mm256_max_ps(low, x); }
INLINE vec at_most(vec x, vec high) { return _mm256_min_ps(high, x); }
#else
INLINE vec at_least(vec x, vec low) { return low > x ? low : x; }
INLINE vec at_most(vec x, vec high) { return high < x ? high : x; }
#endif
INLINE vec vabs(vec x) { return (vec)((ivec)x & 0x7fffffff); }

// c0 + c1 x + c2 x^2 + ...
template <class... Rest>
INLINE vec polynomial(vec x, float c0, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) return splat(c0);
  else return c0 + x * polynomial(x, rest...);
}

constexpr float LOG2E = 1.44269504f;

// x = 2^x. It flushes to 0 near 2^-126, where subnormals would be slow, and may saturate at 2^127.
template <int N>
INLINE void exp2_each(vec (&x)[N]) {
  vec r[N], power[N];  // 2^r for |r| <= 1/2
  auto fraction = [&]() INLINED {
    constexpr float TERMS[] = {0.0555073503f, 0.240222405f, 0.693146976f, 1.0f};
    in_step(power, [&](int i) INLINED { return 0.00967161933f + r[i] * 0.00132645910f; });
    UNROLL for (int term = 0; term < 4; ++term)
      in_step(power, [&](int i) INLINED { return TERMS[term] + r[i] * power[i]; });
  };
#if defined(__AVX512F__)
  in_step(r, [&](int i) INLINED {
    return _mm512_reduce_ps(x[i], _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
  });
  fraction();
  UNROLL for (int i = 0; i < N; ++i) {
    const __mmask16 normal = _mm512_cmp_ps_mask(x[i], splat(-125.0f), _CMP_NLT_UQ);
    x[i] = _mm512_maskz_scalef_ps(normal, power[i], x[i] - r[i]);
  }
#else
  constexpr float ROUND = 12582912.0f + 127;  // leaves the biased exponent in the low bits
  in_step(r, [&](int i) INLINED { return at_most(at_least(x[i], splat(-127)), splat(127)); });
  in_step(x, [&](int i) INLINED { return r[i] + ROUND; });
  in_step(r, [&](int i) INLINED { return r[i] - (x[i] - ROUND); });
  fraction();
  UNROLL for (int i = 0; i < N; ++i) x[i] = power[i] * (vec)((uvec)x[i] << 23);
#endif
}
INLINE vec vexp2(vec x) {
  vec one[] = {x};
  exp2_each(one);
  return one[0];
}
INLINE vec vexp(vec x) { return vexp2(x * LOG2E); }

// (atanh(s) / s - 1) / s^2 for |s| <= 1/4, from s2 = s^2.
INLINE vec atanh_tail(vec s2) {
  return polynomial(s2, 1 / 3.0f, 1 / 5.0f, 1 / 7.0f, 1 / 9.0f, 1 / 11.0f);
}

// A positive normal x as mantissa * 2^exponent, with the mantissa in [0.707, 1.414).
struct Split {
  vec mantissa, exponent;

  INLINE explicit Split(vec x) {
    const ivec power = (ivec)((uvec)x - 0x3f3504f3u) >> 23;
    mantissa = (vec)((uvec)x - ((uvec)power << 23));
    exponent = __builtin_convertvector(power, vec);
  }
};

// log x for positive normal x.
INLINE vec vlog(vec x) {
  const auto [m, exponent] = Split(x);
  vec s = (m - 1.0f) / (m + 1.0f), s2 = s * s;
  vec rest = 2.0f * (s + s * s2 * atanh_tail(s2)) + x * 0.0f;  // x * 0 passes on a NaN
  return exponent * 0.693147181f + rest;
}

INLINE vec sigmoid(vec x) { return 1.0f / (1.0f + vexp2(x * -LOG2E)); }

// Every other lane of two vectors, from the first on.
template <int... I>
INLINE vec every_other(vec a, vec b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * I)...);
#else
  return __builtin_shuffle(a, b, ivec{(2 * I)...});
#endif
}
INLINE vec every_other(vec a, vec b) {
  return every_other(a, b, std::make_integer_sequence<int, W>{});
}

// Swaps the off-diagonal S x S blocks of two rows: one stage of a transpose.
template <int S, int... I>
INLINE void swap_blocks(vec& a, vec& b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  vec low = __builtin_shufflevector(a, b, (I & S ? W + I - S : I)...);
  b = __builtin_shufflevector(a, b, (I & S ? W + I : I + S)...);
#else
  vec low = __builtin_shuffle(a, b, ivec{(I & S ? W + I - S : I)...});
  b = __builtin_shuffle(a, b, ivec{(I & S ? W + I : I + S)...});
#endif
  a = low;
}

template <int S = W / 2>
INLINE void transpose(vec (&rows)[W]) {
#if defined(SHMOE_AVX2)  // a third of the generic form's operations on AMD
  vec pairs[W];
  UNROLL for (int i = 0; i < W; i += 2) {
    pairs[i] = _mm256_unpacklo_ps(rows[i], rows[i + 1]);
    pairs[i + 1] = _mm256_unpackhi_ps(rows[i], rows[i + 1]);
  }
  UNROLL for (int i = 0; i < 4; ++i) {
    auto quad = [&](int row) INLINED {
      const vec a = pairs[row + i / 2], b = pairs[row + i / 2 + 2];
      return i % 2 ? _mm256_shuffle_ps(a, b, 0xee) : _mm256_shuffle_ps(a, b, 0x44);
    };
    const vec top = quad(0), bottom = quad(4);
    rows[i] = _mm256_insertf128_ps(top, _mm256_castps256_ps128(bottom), 1);
    rows[i + 4] =
        _mm256_blend_ps(_mm256_castps128_ps256(_mm256_extractf128_ps(top, 1)), bottom, 0xf0);
  }
#else
  UNROLL for (int i = 0; i < W; ++i)
    if (!(i & S)) swap_blocks<S>(rows[i], rows[i + S], std::make_integer_sequence<int, W>{});
  if constexpr (S > 1) transpose<S / 2>(rows);
#endif
}

// Adds lanes that lie S apart. The sums of a and of b alternate in runs of S lanes.
template <int S, class As>
INLINE vec fold(vec a, vec b) {
  swap_blocks<S>(a, b, std::make_integer_sequence<int, W>{});
  return (vec)((As)a + (As)b);
}

// Lane r gets the sum of all the lanes of v[r], each in the same order. R is a power of two.
// The lanes' bits are added `As` floats or integers.
template <int R, class As = vec, int S = 1>
INLINE vec sums(const vec (&v)[R]) {
  if constexpr (S == W) {
    return v[0];
  } else {
    vec halved[(R + 1) / 2];
    UNROLL for (int r = 0; r < R; r += 2)
      halved[r / 2] = fold<S, As>(v[r], v[std::min(r + 1, R - 1)]);
    return sums<(R + 1) / 2, As, 2 * S>(halved);
  }
}

INLINE float sum(vec v) { return sums<1>({v})[0]; }
