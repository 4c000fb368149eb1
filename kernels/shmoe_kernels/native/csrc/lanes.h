// Some of a vector's lanes, which can be set side by side and put back.
#pragma once

#include "simd.h"

#if defined(SHMOE_AVX2)
// For each set of lanes: the lanes themselves, and the number of them before each lane.
struct LaneOrders {
  uint8_t packing[256][W] = {}, unpacking[256][W] = {};

  constexpr LaneOrders() {
    for (int bits = 0; bits < 256; ++bits)
      for (int lane = 0, count = 0; lane < W; count += bits >> lane++ & 1)
        packing[bits][count] = lane, unpacking[bits][lane] = count;
  }
};
inline constexpr LaneOrders LANE_ORDERS;

INLINE vec permuted(vec v, const uint8_t* order) {
  return _mm256_permutevar8x32_ps(v, _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)order)));
}
#endif

// `pack` writes, and `unpack` reads, up to a whole vector. Its other lanes may hold anything.
struct Lanes {
  unsigned bits = 0;

  INLINE int count() const { return __builtin_popcount(bits); }

#if defined(__AVX512F__)
  INLINE explicit Lanes(ivec chosen)
      : bits(_mm512_test_epi32_mask((__m512i)chosen, (__m512i)chosen)) {}
  INLINE void pack(float* to, vec v) const { store(to, _mm512_maskz_compress_ps(bits, v)); }
  INLINE vec unpack(const float* from) const { return _mm512_maskz_expand_ps(bits, load(from)); }
#elif defined(SHMOE_AVX2)
  INLINE explicit Lanes(ivec chosen) : bits(_mm256_movemask_ps((vec)chosen)) {}
  INLINE void pack(float* to, vec v) const { store(to, permuted(v, LANE_ORDERS.packing[bits])); }
  INLINE vec unpack(const float* from) const {
    return permuted(load(from), LANE_ORDERS.unpacking[bits]);
  }
#else
  INLINE explicit Lanes(ivec chosen) {
    UNROLL for (int lane = 0; lane < W; ++lane) bits |= chosen[lane] & 1 << lane;
  }
  INLINE void pack(float* to, vec v) const {
    UNROLL for (int lane = 0; lane < W; ++lane) *to = v[lane], to += bits >> lane & 1;
  }
  INLINE vec unpack(const float* from) const {
    vec v = {};
    UNROLL for (int lane = 0; lane < W; ++lane) v[lane] = *from, from += bits >> lane & 1;
    return v;
  }
#endif
};
