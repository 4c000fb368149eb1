// The multiply-adds that the matmuls are built from, which they take as their parameter `Mac`.
//
// A lane holds one 32-bit word of a factor, and a word holds TERMS consecutive terms of a sum: one
// float, or two bfloat16. So panels, transposes and blocks are the same for both, and carry words
// as floats. Sums are float32 either way.
#pragma once

#include "formats.h"

template <class Mac>
constexpr i64 words(i64 terms) { return ceil_div(terms, Mac::TERMS); }

struct Floats {
  static constexpr int TERMS = 1;
  static constexpr Format FORMAT = FLOAT32;

  static INLINE vec add(vec sum, vec a, vec b) { return sum + a * b; }

  // W words along a row, of which n values are left. The other terms are 0.
  template <class Pointer>
  static INLINE vec along(Pointer row, i64 n = W) { return load(row, n); }

  // A word for each of n columns, from TERMS rows. row(i) is null past the last row.
  template <class Row>
  static INLINE vec across(Row row, i64 n) { return load(row(0), n); }

  // Stores a vector of finished sums.
  template <class T>
  static INLINE void put(T* to, vec sums) { store(to, sums); }
};

INLINE vec even_terms(vec pairs) { return (vec)((uvec)pairs << 16); }
INLINE vec odd_terms(vec pairs) { return (vec)((uvec)pairs & 0xffff0000u); }

// x86's vdpbf16ps, bit for bit: two fused multiply-adds, the odd terms first, with subnormals
// flushed. A product is exact in double, which is also wide enough to make rounding twice harmless.
INLINE vec modelled_dot(vec sum, vec a, vec b) {
  typedef double doubles __attribute__((vector_size(8 * W)));
  auto flush = [](vec v) INLINED { return vabs(v) < 0x1p-126f ? (vec)((uvec)v & 1u << 31) : v; };
  auto fused = [&](vec c, vec x, vec y) INLINED {
    const doubles exact = __builtin_convertvector(flush(x), doubles) *
                              __builtin_convertvector(flush(y), doubles) +
                          __builtin_convertvector(flush(c), doubles);
    return flush(__builtin_convertvector(exact, vec));
  };
  return fused(fused(sum, odd_terms(a), odd_terms(b)), even_terms(a), even_terms(b));
}

// Each instruction set gives three functions. `dot` adds two products to each sum. `narrow` rounds
// 2W floats to bfloat16, in order. `interleave` rounds them too, and gives each lane one of each.
// Tests define SHMOE_MODEL to get them on any processor.
#if defined(SHMOE_MODEL)
#define SHMOE_PAIRS
INLINE vec dot(vec sum, vec a, vec b) { return modelled_dot(sum, a, b); }
INLINE vec narrow(vec first, vec second) {
  bf16 halves[2 * W];
  store(halves, first), store(halves + W, second);
  return load_words(halves);
}
INLINE vec interleave(vec even, vec odd) {
  return (vec)(bfloat16_bits(even) | bfloat16_bits(odd) << 16);
}
#elif defined(__AVX512BF16__)
#define SHMOE_PAIRS
INLINE vec dot(vec sum, vec a, vec b) { return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b); }
INLINE vec narrow(vec first, vec second) { return (vec)_mm512_cvtne2ps_pbh(second, first); }
INLINE vec interleave(vec even, vec odd) {
  const uvec lanes = (uvec)LANE_NUMBERS, sources = lanes | (lanes + W) << 16;
  return (vec)_mm512_permutexvar_epi16((__m512i)sources, (__m512i)narrow(even, odd));
}
#elif defined(__ARM_FEATURE_BF16_VECTOR_ARITHMETIC)
#define SHMOE_PAIRS
INLINE vec dot(vec sum, vec a, vec b) { return vbfdotq_f32(sum, (bfloat16x8_t)a, (bfloat16x8_t)b); }
INLINE vec narrow(vec first, vec second) {
  return (vec)vcvtq_high_bf16_f32(vcvtq_low_bf16_f32(first), second);
}
INLINE vec interleave(vec even, vec odd) {
  uint16x8_t first = (uint16x8_t)vcvtq_low_bf16_f32(even);
  uint16x8_t second = (uint16x8_t)vcvtq_low_bf16_f32(odd);
  asm("" : "+w"(first), "+w"(second));  // Clang 14 cannot zip what it knows to be bfloat16
  return (vec)vzip1q_u16(first, second);
}
#endif

#if defined(SHMOE_PAIRS)
constexpr bool HAS_PAIRS = true;

// Factors of other types are rounded to bfloat16 as they load. `Floats` describes the functions.
struct Pairs {
  static constexpr int TERMS = 2;
  static constexpr Format FORMAT = BFLOAT16;

  static INLINE vec add(vec sum, vec a, vec b) { return dot(sum, a, b); }

  template <class Pointer>
  static INLINE vec along(Pointer row, i64 n = 2 * W) {
    if constexpr (std::is_convertible_v<Pointer, const bf16*>) {
      if (n >= 2 * W) return load_words(row);
      bf16 rest[2 * W] = {};
      std::copy_n(row, n, rest);
      return load_words(rest);
    } else {
      return narrow(load(row, n), n > W ? load(row + W, n - W) : vec{});
    }
  }

  template <class Row>
  static INLINE vec across(Row row, i64 n) {
    const vec even = load(row(0), n), odd = row(1) ? load(row(1), n) : vec{};
    constexpr bool EXACT = std::is_convertible_v<decltype(row(0)), const bf16*>;
    return EXACT ? (vec)((uvec)even >> 16 | (uvec)odd) : interleave(even, odd);
  }

  template <class T>
  static INLINE void put(T* to, vec sums) {
    if constexpr (std::is_same_v<T, bf16>) {
      const vec halves = narrow(sums, sums);
      std::memcpy(to, &halves, 2 * W);
    } else {
      store(to, sums);
    }
  }
};
#else
constexpr bool HAS_PAIRS = false;
using Pairs = Floats;
#endif

// Four 8-bit terms a word, with int32 sums in the lanes' bits. x86 wants one factor unsigned, so
// there a token's 0 is the byte TOKEN_ZERO. It serves the forward pass alone: see integer_pass.h.
#if defined(SHMOE_MODEL) || defined(__AVX512VNNI__) || defined(__ARM_FEATURE_DOTPROD)
constexpr bool HAS_QUADS = true;
#else
constexpr bool HAS_QUADS = false;
#endif

struct Quads {
  static constexpr int TERMS = 4;
  static constexpr Format FORMAT = INT8;

#if defined(__ARM_FEATURE_DOTPROD) && !defined(SHMOE_MODEL)
  static constexpr int TOKEN_ZERO = 0;
  static INLINE vec add(vec sum, vec tokens, vec weights) {
    return (vec)vdotq_s32((int32x4_t)sum, (int8x16_t)tokens, (int8x16_t)weights);
  }
#elif defined(__AVX512VNNI__) && !defined(SHMOE_MODEL)
  static constexpr int TOKEN_ZERO = 128;
  static INLINE vec add(vec sum, vec tokens, vec weights) {
    // With the intrinsic, GCC 12 copies each sum to another register and back.
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(tokens), "v"(weights));
    return sum;
  }
#else
  static constexpr int TOKEN_ZERO = 128;
  static INLINE vec add(vec sum, vec tokens, vec weights) {
    ivec total = (ivec)sum;
    for (int bit = 0; bit < 32; bit += 8)
      total += (ivec)((uvec)tokens >> bit & 255) * ((ivec)((uvec)weights << (24 - bit)) >> 24);
    return (vec)total;
  }
#endif
};
