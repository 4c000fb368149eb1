// Tokens as the kernels of coded_rows.h read them: in blocks of 32 terms, padded with zeros.
//
// A shift and a mask take every second, fourth or eighth code from a word, so the terms of a
// token's words are put in that order too.
#pragma once

#include "codes.h"
#include "panel.h"

constexpr int CODE_BLOCK = 32, BLOCK_VECTORS = CODE_BLOCK / W;

constexpr i64 blocks_in(i64 terms) { return ceil_div(terms, CODE_BLOCK); }

// Words of TERMS terms each, in the order in which they come from words of CODES codes.
template <int TERMS, int CODES>
INLINE vec in_codes_order(vec words) {
  static constexpr Table<uint8_t> SOURCES([](int byte) {
    const int size = 4 / TERMS, place = byte % 16 / size, within = place % CODES;
    const int term = place - within + within / TERMS + within % TERMS * (CODES / TERMS);
    return term * size + byte % size;
  });
  return TERMS == 1 ? words : (vec)choose_bytes((uvec)words, SOURCES.words());
}

// The room for a row that `arrange_words` has written.
template <class Mac>
constexpr i64 arranged_words(i64 blocks) { return (blocks * CODE_BLOCK / Mac::TERMS) | 16; }

template <class Mac, int CODES>
OUTLINED void arrange_words(Tokens from, i64 depth, float* to) {
  const i64 blocks = blocks_in(depth);
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; ++t, to += arranged_words<Mac>(blocks))
      for (i64 k = 0; k < blocks * CODE_BLOCK; k += W * Mac::TERMS) {
        const vec words = k < depth ? Mac::along(row(t) + k, depth - k) : vec{};
        store(to + k / Mac::TERMS, in_codes_order<Mac::TERMS, CODES>(words));
      }
  });
}

#if defined(__AVX2__) && !defined(__AVX512VNNI__) && !defined(SHMOE_MODEL)
constexpr bool HAS_BYTE_PRODUCTS = true;

typedef int16_t svec __attribute__((vector_size(4 * W)));

// Sums of two neighbours: of products of unsigned and signed bytes, and then of those.
#if defined(__AVX512BW__)
INLINE svec paired(vec a, vec b) { return (svec)_mm512_maddubs_epi16((__m512i)a, (__m512i)b); }
INLINE ivec paired(svec a) { return (ivec)_mm512_madd_epi16((__m512i)a, _mm512_set1_epi16(1)); }
#else
INLINE svec paired(vec a, vec b) { return (svec)_mm256_maddubs_epi16((__m256i)a, (__m256i)b); }
INLINE ivec paired(svec a) { return (ivec)_mm256_madd_epi16((__m256i)a, _mm256_set1_epi16(1)); }
#endif

// sums[r][v] gains the products of a block's small unsigned bytes and the signed ones at row(r).
// Eight of them fit 16 bits.
template <int R, int V, class Row>
INLINE void add_block(vec (&sums)[R][V], const vec (&codes)[V][8], Row row) {
  UNROLL for (int r = 0; r < R; ++r)
    UNROLL for (int half = 0; half < 8; half += 4)
      UNROLL for (int v = 0; v < V; ++v) {
        svec halves = {};
        UNROLL for (int j = half; j < half + 4; ++j)
          halves += paired(codes[v][j], splat(row(r) + j));
        sums[r][v] = (vec)((ivec)sums[r][v] + paired(halves));
      }
}
#else
constexpr bool HAS_BYTE_PRODUCTS = HAS_QUADS;

template <int R, int V, class Row>
INLINE void add_block(vec (&sums)[R][V], const vec (&codes)[V][8], Row row) {
  UNROLL for (int j = 0; j < 8; ++j)
    UNROLL for (int r = 0; r < R; ++r) {
      const vec bytes = splat(row(r) + j);
      UNROLL for (int v = 0; v < V; ++v) sums[r][v] = Quads::add(sums[r][v], codes[v][j], bytes);
    }
}
#endif

// As bits, sizes are in the order of integers, with NaN last.
INLINE ivec larger(ivec size, vec values) {
  const ivec other = (ivec)vabs(values);
  return other > size ? other : size;
}

// The scale that takes the largest size to `most`, or NaN if that is not finite.
INLINE vec scale_for(ivec largest, float most = 127) {
  return at_least((vec)largest, splat(0x1p-110f)) / most + (vec)largest * 0.0f;
}

// The words of a rounded block: eight for each digit, the lower first; its scale; and what takes
// the codes' offset out of a sum.
constexpr i64 rounded_block(int digits) { return 8 * digits + 2; }

// to[b][t] = block b of token t, in whole numbers of one or two signed bytes.
template <int DIGITS>
OUTLINED void round_blocks(Tokens from, i64 depth, int offset, float* to) {
  constexpr i64 ENTRY = rounded_block(DIGITS);
  const i64 blocks = blocks_in(depth);
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; ++t)
      for (i64 first = 0; first < blocks; first += W) {
        const i64 count = std::min<i64>(W, blocks - first);
        vec values[W][BLOCK_VECTORS], lanes[W];
        for (i64 b = 0, k = first * CODE_BLOCK; b < W; ++b) {
          ivec size = {};
          UNROLL for (int i = 0; i < BLOCK_VECTORS; ++i, k += W) {
            values[b][i] = k < depth ? load(row(t) + k, depth - k) : vec{};
            size = larger(size, values[b][i]);
          }
          lanes[b] = (vec)size;
        }
        transpose(lanes);
        ivec largest = {};
        UNROLL for (int i = 0; i < W; ++i) largest = larger(largest, lanes[i]);
        const vec scales = scale_for(largest, 127 << 8 * (DIGITS - 1)), inverses = 1.0f / scales;

        // All the bytes are stored before any is loaded, or each load would wait for its parts.
        alignas(64) uint8_t bytes[W][DIGITS * CODE_BLOCK];
        UNROLL for (int b = 0; b < W; ++b) {
          uvec total = {};
          UNROLL for (int i = 0; i < BLOCK_VECTORS; ++i) {
            constexpr float ROUND = 12582912.0f;  // 1.5 * 2^23
            const uvec whole = (uvec)(values[b][i] * inverses[b] + ROUND) - (uvec)splat(ROUND);
            store_bytes(bytes[b] + i * W, whole), total += whole;
            if (DIGITS == 2) store_bytes(bytes[b] + CODE_BLOCK + i * W, (whole + 128) >> 8);
          }
          lanes[b] = (vec)total;
        }
        const vec corrections = (vec)((uvec)sums<W, uvec>(lanes) * uint32_t(-offset));
        float words[W * 8 * DIGITS];
        UNROLL for (int at = 0; at < W * 8 * DIGITS; at += W)
          store(words + at, in_codes_order<4, 8>(load_words((const uint8_t*)bytes + 4 * at)));
        for (i64 b = 0; b < count; ++b) {
          float* entry = to + ((first + b) * from.n + t) * ENTRY;
          std::memcpy(entry, words + b * 8 * DIGITS, DIGITS * CODE_BLOCK);
          entry[ENTRY - 2] = scales[b];
          std::memcpy(entry + ENTRY - 1, (const float*)&corrections + b, sizeof(float));
        }
      }
  });
}
