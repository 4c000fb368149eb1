// Weights as codes of four or eight bits, with a scale for each group. Mirrors formats/grouped.py.
//
// A `Code` gives the value of the code in each lane's lowest bits, whatever lies above them, in
// units of UNIT. In those units a four-bit value is whole, and plus OFFSET it is no less than 0.
#pragma once

#include "arithmetic.h"

typedef uint8_t byte_vec __attribute__((vector_size(4 * W)));

// Each byte of `at`, which is below 16, chooses one of its own run of 16 in `from`.
INLINE uvec choose_bytes(uvec from, uvec at) {
#if defined(__AVX512BW__)
  return (uvec)_mm512_shuffle_epi8((__m512i)from, (__m512i)at);
#elif defined(SHMOE_AVX2)
  return (uvec)_mm256_shuffle_epi8((__m256i)from, (__m256i)at);
#elif defined(__aarch64__) && !defined(SHMOE_WIDE)
  return (uvec)vqtbl1q_u8((uint8x16_t)from, (uint8x16_t)at);
#else
  byte_vec chosen;
  for (int i = 0; i < 4 * W; ++i) chosen[i] = ((byte_vec)from)[i / 16 * 16 + ((byte_vec)at)[i]];
  return (uvec)chosen;
#endif
}

// Whether any byte has none of these bits.
INLINE bool any_byte_lacks(byte_vec bytes, uint8_t bits) {
#if defined(__AVX512BW__)
  return _mm512_testn_epi8_mask((__m512i)bytes, _mm512_set1_epi8(bits));
#elif defined(SHMOE_AVX2)
  return _mm256_movemask_epi8((__m256i)((bytes & bits) == 0));
#elif defined(__aarch64__) && !defined(SHMOE_WIDE)
  return !vminvq_u8((uint8x16_t)(bytes & bits));
#else
  const ivec lacks = (ivec)((bytes & bits) == 0);
  int32_t any = 0;
  for (int lane = 0; lane < W; ++lane) any |= lacks[lane];
  return any;
#endif
}

// A vector whose item i is make(i), made while compiling.
template <class T>
struct Table {
  alignas(64) T items[4 * W / sizeof(T)];

  template <class Make>
  constexpr Table(Make make) : items{} {
    for (size_t i = 0; i < std::size(items); ++i) items[i] = T(make(int(i)));
  }
  INLINE uvec words() const { return (uvec)load_words(items); }
};

// A small float's exponent and mantissa, placed in a float32, read as a normal number. That is too
// large only for a subnormal one, which is twice as far below the `least` normal number.
INLINE vec with_subnormals(vec size, float least) { return at_most(size, size + size - least); }

template <class Code>
struct FourBits {
  static constexpr int BITS = 4;

  static INLINE vec value(uvec codes) {
#if defined(__AVX512F__)
    static constexpr Table<float> VALUES([](int i) { return Code::whole(i); });
    return _mm512_maskz_permutexvar_ps(ALL_LANES, (__m512i)codes, (vec)VALUES.words());
#else
    return Code::computed(codes);
#endif
  }

  // Calls body(value), where value(j) is that of each word's code j.
  template <class Body>
  static INLINE void visit(uvec words, Body body) {
    body([=](int j) INLINED { return value(words >> 4 * j); });
  }
};

struct Mxfp4 : FourBits<Mxfp4> {
  static constexpr float UNIT = 0.5f;
  static constexpr int OFFSET = 12;

  static constexpr int whole(int code) {
    const int size = code % 8 < 2 ? code % 8 : (2 + code % 2) << (code % 8 / 2 - 1);
    return code < 8 ? size : -size;
  }
  static INLINE vec computed(uvec codes) {
#if defined(SHMOE_AVX2)  // the table cancels the three bits that come along with the sign
    static constexpr Table<float> SIZES([](int i) { return whole(i); });
    const uvec table = SIZES.words() ^ (uvec)LANE_NUMBERS << 28;
    return (vec)((uvec)_mm256_permutevar8x32_ps((vec)table, (__m256i)codes) ^ codes << 28);
#else
    const vec size = with_subnormals((vec)(((codes & 7) << 22) + (127u << 23)), 2);
    return (vec)((uvec)size | (codes & 8) << 28);
#endif
  }
  static INLINE uvec offset_bytes(uvec nibbles) {
    static constexpr Table<uint8_t> BYTES([](int i) { return whole(i % 16) + OFFSET; });
    return choose_bytes(BYTES.words(), nibbles);
  }
};

struct Int4 : FourBits<Int4> {
  static constexpr float UNIT = 1;
  static constexpr int OFFSET = 8;

  static constexpr int whole(int code) { return code - 8; }
  static INLINE vec computed(uvec codes) {
    return __builtin_convertvector((ivec)(codes & 15) - 8, vec);
  }
  static INLINE uvec offset_bytes(uvec nibbles) { return nibbles; }
};

struct Fp8 {
  static constexpr int BITS = 8;
  static constexpr float UNIT = 256;

  // Of each lane's highest byte, if it is a normal number.
  static INLINE vec normal(uvec codes) {
    return (vec)(((uvec)((ivec)codes >> 4) & 0x87f00000) | 112u << 23);
  }
  static INLINE vec value(uvec codes) {
    const vec size = with_subnormals(vabs(normal(codes << 24)), 0x1p-14f);
    return (codes & 127) == 127 ? splat(NAN) : (vec)((uvec)size | codes >> 7 << 31);
  }

  // Few weights are NaN or tiny, and adding 1 brings both kinds together.
  template <class Body>
  static INLINE void visit(uvec words, Body body) {
    if (__builtin_expect(any_byte_lacks((byte_vec)words + 1, 0x70), false))
      body([=](int j) INLINED { return value(words >> 8 * j); });
    else body([=](int j) INLINED { return normal(words << (24 - 8 * j)); });
  }

  // The same in bfloat16, which holds each value exactly: pair(j) has codes j and j + 2.
  template <class Body>
  static INLINE void visit_pairs(uvec words, Body body) {
    typedef int16_t halves __attribute__((vector_size(4 * W)));
    vec pairs[2];
    if (__builtin_expect(any_byte_lacks((byte_vec)words + 1, 0x70), false))
      for (int j = 0; j < 2; ++j)
        pairs[j] = (vec)((uvec)value(words >> 8 * j) >> 16 | (uvec)value(words >> (16 + 8 * j)));
    else
      UNROLL for (int j = 0; j < 2; ++j)
        pairs[j] = (vec)(((uvec)((halves)(words << (8 - 8 * j)) >> 4) & 0x87f087f0) | 0x38003800);
    body([&](int j) INLINED { return pairs[j]; });
  }
};

// Calls body(decoded), where decoded(j) is word j of a factor of `Mac`'s.
template <class Mac, class Code, class Body>
INLINE void visit_words(uvec words, Body body) {
  if constexpr (Mac::TERMS == 2) Code::visit_pairs(words, body);
  else Code::visit(words, body);
}

constexpr bool is_coded(i64 format) { return format >= MXFP4; }

// Mirrors its part of `_pack_call` in structs.py.
struct Scaling {
  i64 format = FLOAT32, rows = 1, columns = 1;  // the scales' own, and the size of a group

  constexpr i64 item_size() const { return format == E8M0 ? 1 : format == FLOAT32 ? 4 : 2; }

  // The scale in each lane's lowest bits.
  INLINE vec scale(uvec bits) const {
    if (format == FLOAT32) return (vec)bits;
    if (format == BFLOAT16) return (vec)(bits << 16);
    if (format == E8M0) {
      const ivec power = (ivec)(bits << 23 & 255 << 23);
      return (vec)(((bits + 1) & 254) == 0 ? power | 1 << 22 : power);  // 0 is subnormal, 255 NaN
    }
    f16 halves[W];
    store_bits(halves, bits);
    return load(halves);
  }
};

// One matrix of codes, seen from a row and a column on.
struct Coded {
  const uint8_t *codes = nullptr, *scales = nullptr, *codes_end = nullptr, *scales_end = nullptr;
  i64 format = FP8, rows = 0, columns = 0, scale_bytes = 0;  // the last is of a row of scales
  Scaling scaling;
  i64 row = 0, column = 0;

  Coded() = default;
  // Matrix e of a stack.
  Coded(const void* all, const void* all_scales, i64 e, i64 format, i64 rows, i64 columns,
        Scaling by)
      : format(format), rows(rows), columns(columns),
        scale_bytes(ceil_div(columns, by.columns) * by.item_size()), scaling(by) {
    const i64 size = rows * row_bytes(), of_scales = ceil_div(rows, by.rows) * scale_bytes;
    codes = static_cast<const uint8_t*>(all) + e * size, codes_end = codes + size;
    scales = static_cast<const uint8_t*>(all_scales) + e * of_scales;
    scales_end = scales + of_scales;
  }

  i64 row_bytes() const { return format == FP8 ? columns : columns / 2; }
  const uint8_t* codes_of(i64 i) const { return codes + (row + i) * row_bytes(); }
  const uint8_t* scales_of(i64 i) const { return scales + (row + i) / scaling.rows * scale_bytes; }

  Coded from(i64 i, i64 j) const {
    Coded rest = *this;
    rest.row += i, rest.column += j;
    return rest;
  }

  template <class Body>
  INLINE void visit(Body body) const {
    if (format == MXFP4) body(Mxfp4{});
    else if (format == INT4) body(Int4{});
    else body(Fp8{});
  }
};

// The bits of scale g of a row.
INLINE uint32_t scale_bits(const uint8_t* scales, i64 g, i64 size) {
  uint32_t bits = scales[g * size];
  if (size == 2) std::memcpy(&bits, scales + 2 * g, 2);
  if (size == 4) std::memcpy(&bits, scales + 4 * g, 4);
  return bits;
}

// W codes from `column` on, which is a multiple of W, each in a lane's lowest bits.
template <class Code>
INLINE uvec codes_in_lanes(const uint8_t* row, i64 column) {
  if constexpr (Code::BITS == 8) return (uvec)load_bytes(row + column);
  uint32_t words[2] = {};
  std::memcpy(words, row + column / 2, W / 2);
  return (LANE_NUMBERS < 8 ? words[0] + uvec{} : words[1] + uvec{}) >> (uvec)LANE_NUMBERS % 8 * 4;
}

// to[i][j] = a[i][j], for any block and any groups. Its rows have room for whole vectors.
OUTLINED void widen(const Coded& a, i64 rows, i64 columns, float* to, i64 ld) {
  const Scaling by = a.scaling;
  const i64 size = by.item_size(), first_group = a.column / by.columns, ahead = 8 * a.row_bytes();
  const bool in_step = a.column % W == 0 && (by.columns % W == 0 || by.columns >= a.columns);
  const i64 whole = in_step ? columns / W * W : 0;
  a.visit([&](auto code) INLINED {
    using Code = decltype(code);
    for (i64 i = 0; i < rows; ++i, to += ld) {
      const uint8_t *codes = a.codes_of(i), *scales = a.scales_of(i);
      for (i64 j = 0, g = first_group; j < whole; ++g) {
        const vec scale = by.scale(scale_bits(scales, g, size) + uvec{}) * Code::UNIT;
        __builtin_prefetch(codes + (a.column + j) * Code::BITS / 8 + ahead);
        for (const i64 end = std::min(whole, (g + 1) * by.columns - a.column); j < end; j += W)
          store(to + j, Code::value(codes_in_lanes<Code>(codes, a.column + j)) * scale);
      }
      for (i64 j = whole; j < columns; j += W) {
        uvec lanes = {}, bits = {};
        for (i64 lane = 0; lane < std::min<i64>(W, columns - j); ++lane) {
          const i64 column = a.column + j + lane, bit = column * Code::BITS;
          lanes[lane] = codes[bit / 8] >> bit % 8;
          bits[lane] = scale_bits(scales, column / by.columns, size);
        }
        store(to + j, Code::value(lanes) * (by.scale(bits) * Code::UNIT));
      }
    }
  });
}
