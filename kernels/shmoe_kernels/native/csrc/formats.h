// Matrices in float32, bfloat16 or float16. Half types widen as they load and round as they store.
// Weights may also be int8, with a scale for each row.
#pragma once

#include "simd.h"

// Mirrors TYPES in loader.py, and structs.py. Those after INT8 are in codes.h.
enum Format : i64 { FLOAT32, BFLOAT16, FLOAT16, INT8, E8M0, MXFP4, INT4, FP8 };

enum class bf16 : uint16_t {};
enum class f16 : uint16_t {};

typedef uint16_t hvec __attribute__((vector_size(2 * W)));

#if defined(__AVX512F__)
constexpr __mmask16 ALL_LANES = 0xffff;  // GCC 12 warns of the intrinsics that take no mask
#endif

INLINE uvec load_bits(const void* p) {
  hvec bits;
  std::memcpy(&bits, p, sizeof bits);
#if defined(__AVX512F__)  // GCC would convert each half of the vector apart
  return (uvec)_mm512_maskz_cvtepu16_epi32(ALL_LANES, (__m256i)bits);
#elif defined(SHMOE_AVX2)
  return (uvec)_mm256_cvtepu16_epi32((__m128i)bits);
#else
  return __builtin_convertvector(bits, uvec);
#endif
}
INLINE void store_bits(void* p, uvec v) {
  const hvec bits = __builtin_convertvector(v, hvec);
  std::memcpy(p, &bits, sizeof bits);
}

// A whole vector of any values, as they are.
INLINE vec load_words(const void* p) {
  vec words;
  std::memcpy(&words, p, sizeof words);
  return words;
}

INLINE uvec bfloat16_bits(vec v) {
  const uvec bits = (uvec)v, nearest_even = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  return v == v ? nearest_even : 0x7fc0 + uvec{};
}
INLINE vec load(const bf16* p) { return (vec)(load_bits(p) << 16); }
INLINE void store(bf16* p, vec v) { store_bits(p, bfloat16_bits(v)); }

// The first or the last 16 bits of a float, not rounded.
enum class piece : uint16_t {};
INLINE vec load(const piece* p) { return (vec)load_bits(p); }
INLINE void store(piece* p, vec v) { store_bits(p, (uvec)v); }

#if defined(__AVX512F__)
INLINE vec load(const f16* p) {
  return _mm512_maskz_cvtph_ps(ALL_LANES, _mm256_loadu_si256((const __m256i*)p));
}
INLINE void store(f16* p, vec v) {
  _mm256_storeu_si256((__m256i*)p, _mm512_maskz_cvtps_ph(ALL_LANES, v, _MM_FROUND_TO_NEAREST_INT));
}
#elif defined(SHMOE_AVX2) && defined(__F16C__)
INLINE vec load(const f16* p) { return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)p)); }
INLINE void store(f16* p, vec v) {
  _mm_storeu_si128((__m128i*)p, _mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}
#elif defined(__aarch64__) && !defined(SHMOE_WIDE)
INLINE vec load(const f16* p) {
  float16x4_t halves;
  std::memcpy(&halves, p, sizeof halves);
  return vcvt_f32_f16(halves);
}
INLINE void store(f16* p, vec v) {
  const float16x4_t halves = vcvt_f16_f32(v);
  std::memcpy(p, &halves, sizeof halves);
}
#else
constexpr uint32_t REBIAS = (127 - 15) << 23;  // float32's exponent bias less float16's

INLINE vec load(const f16* p) {
  const uvec bits = load_bits(p), sign = (bits & 0x8000) << 16;
  const ivec size = (ivec)(bits & 0x7fff);
  const uvec normal = ((uvec)size << 13) + REBIAS, not_finite = normal + REBIAS;
  const uvec subnormal = (uvec)(__builtin_convertvector(size, vec) * 0x1p-24f);
  return (vec)(sign | (size < 0x400 ? subnormal : size < 0x7c00 ? normal : not_finite));
}
INLINE void store(f16* p, vec v) {
  const vec size = at_most(vabs(v), splat(65536));  // which rounds to infinity
  const uvec bits = (uvec)size, normal = (bits - REBIAS + 0xfff + (bits >> 13 & 1)) >> 13;
  const uvec subnormal = (uvec)(size + 0.5f) & 0x7ff;  // the last bit of 0.5 is worth 2^-24
  const uvec number = size < 0x1p-14f ? subnormal : normal;
  store_bits(p, ((uvec)v >> 16 & 0x8000) | (v == v ? number : 0x7e00 + uvec{}));
}
#endif

typedef int8_t bvec __attribute__((vector_size(W)));

// W signed bytes, one to a lane.
INLINE ivec load_bytes(const void* p) {
#if defined(__AVX512F__)
  return (ivec)_mm512_maskz_cvtepi8_epi32(ALL_LANES, _mm_loadu_si128((const __m128i*)p));
#elif defined(SHMOE_AVX2)
  return (ivec)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i*)p));
#else
  bvec bytes;
  std::memcpy(&bytes, p, sizeof bytes);
  return __builtin_convertvector(bytes, ivec);
#endif
}
// Each lane's lowest byte.
INLINE void store_bytes(void* p, uvec v) {
#if defined(SHMOE_AVX2)  // GCC would move them one by one
  const __m256i fours = _mm256_shuffle_epi8((__m256i)v, _mm256_set1_epi32(0x0c080400));
  _mm_storel_epi64((__m128i*)p, _mm_unpacklo_epi32(_mm256_castsi256_si128(fours),
                                                   _mm256_extracti128_si256(fours, 1)));
#else
  const bvec bytes = __builtin_convertvector(v, bvec);
  std::memcpy(p, &bytes, sizeof bytes);
#endif
}
INLINE vec load(const int8_t* p) { return __builtin_convertvector(load_bytes(p), vec); }

// These two touch only the first n values. The other lanes load as 0.
template <class Half>
INLINE vec load(const Half* p, i64 n) {
  if (n >= W) return load(p);
  Half lanes[W] = {};
  for (i64 i = 0; i < n; ++i) lanes[i] = p[i];
  return load(lanes);
}
template <class Half>
INLINE void store(Half* p, vec v, i64 n) {
  if (n >= W) return store(p, v);
  Half lanes[W];
  store(lanes, v);
  for (i64 i = 0; i < n; ++i) p[i] = lanes[i];
}

// Stands for a pointer into a row of int8, whose values load times its scale.
struct Scaled {
  const int8_t* values;
  float scale;

  INLINE Scaled(const int8_t* values = nullptr, float scale = 0) : values(values), scale(scale) {}
  INLINE Scaled(std::nullptr_t) : Scaled() {}
  INLINE explicit operator bool() const { return values; }
  INLINE Scaled operator+(i64 columns) const { return {values + columns, scale}; }
};
INLINE vec load(Scaled row, i64 n = W) { return load(row.values, n) * row.scale; }

// Large runs go past the caches, which would otherwise read every line before writing it.
inline void zero_bytes(char* p, i64 bytes) {
#if defined(__AVX2__)
  if (bytes >= 1 << 17) {
    const i64 head = -reinterpret_cast<uintptr_t>(p) & 63;
    std::memset(p, 0, head);
    for (p += head, bytes -= head; bytes >= 32; p += 32, bytes -= 32)
      _mm256_stream_ps(reinterpret_cast<float*>(p), _mm256_setzero_ps());
    _mm_sfence();
  }
#endif
  std::memset(p, 0, bytes);
}

struct Matrix {
  void* data;
  i64 stride, format;  // the stride counts values
  const float* scales = nullptr;  // for each row, if it is int8

  i64 item_size() const { return format == FLOAT32 ? 4 : format >= INT8 ? 1 : 2; }
  Matrix from(i64 row, i64 column = 0) const {
    if (!data) return *this;
    char* first = static_cast<char*>(data) + (row * stride + column) * item_size();
    return {first, stride, format, scales ? scales + row : nullptr};
  }
  void zero_rows(i64 rows) const {
    if (data) zero_bytes(static_cast<char*>(data), rows * stride * item_size());
  }

  // Calls body(data), typed as the format says, which is one of the floats.
  template <class Body>
  INLINE void visit(Body body) const {
    if (format == FLOAT32) body(static_cast<float*>(data));
    else if (format == BFLOAT16) body(static_cast<bf16*>(data));
    else body(static_cast<f16*>(data));
  }

  // Calls body(row) for any format, where row(i) gives something that `load` reads row i from.
  template <class Body>
  INLINE void visit_rows(Body body) const {
    const i64 stride = this->stride;
    if (format != INT8)
      return visit([&](const auto* first) INLINED {
        body([=](i64 i) INLINED { return first + i * stride; });
      });
    body([first = static_cast<int8_t*>(data), stride, scales = scales](i64 i) INLINED {
      return Scaled(first + i * stride, scales[i]);
    });
  }
};

// A matrix that is summed in float32 over several calls. Until the last, a total of a half type
// holds the first 16 bits of each sum and `low` the others: half the room of a float32 copy.
struct Sum {
  Matrix total;
  bool begins = true, ends = true;  // whether this call is the first, and the last
  piece* low = nullptr;             // laid out as the total is

  Sum at(i64 row, i64 column = 0) const {
    return {total.from(row, column), begins, ends, low ? low + row * total.stride + column : low};
  }

  // Adds n <= W terms to the values from `at` on. `to` is the total's data.
  template <class T>
  INLINE void add(T* to, i64 at, vec terms, i64 n = W) const {
    if constexpr (std::is_same_v<T, float>) {
      store(to + at, begins ? terms : load(to + at, n) + terms, n);
    } else {
      piece* high = reinterpret_cast<piece*>(to);
      if (!begins) terms += (vec)((uvec)load(high + at, n) << 16 | (uvec)load(low + at, n));
      if (ends) store(to + at, terms, n);
      else store(high + at, (vec)((uvec)terms >> 16), n), store(low + at, terms, n);
    }
  }
};

OUTLINED void add_to(Sum sum, const float* terms, i64 stride, i64 rows, i64 width) {
  sum.total.visit([&](auto* to) INLINED {
    for (i64 i = 0; i < rows; ++i, terms += stride)
      for (i64 j = 0; j < width; j += W)
        sum.add(to, i * sum.total.stride + j, load(terms + j, width - j), width - j);
  });
}
