// Coded weights against tokens, with a row of the weights in each lane.
//
// The rows are transposed while still packed, which costs an eighth or a quarter of what floats
// would. A block's scales are then one vector, tokens are broadcast, and no lane idles however few
// they are. Each kernel sets to[t][i] = <a[i], token t>, for i up to m in whole vectors.
#pragma once

#include "coded_tokens.h"
#include "project.h"

constexpr int LINE = 16;  // the words of a row that are transposed at a time: a cache line

// W words, of which those past the first `bytes` are 0. It reads nothing from `end` on.
INLINE vec load_first(const uint8_t* p, i64 bytes, const uint8_t* end) {
  static constexpr Table<uint8_t> NUMBERS([](int i) { return i; });
  if (bytes <= 0) return vec{};
  byte_vec all = {};
  if (p + sizeof all <= end) all = (byte_vec)load_words(p);
  else std::memcpy(&all, p, std::min<i64>(bytes, sizeof all));
  return (vec)(all & (byte_vec)((byte_vec)NUMBERS.words() < uint8_t(std::min<i64>(bytes, 255))));
}

// to[j] = word j of W rows, for j < LINE. Rows past the last repeat it.
OUTLINED void turn_edge(const uint8_t* p, i64 stride, i64 rows, i64 bytes, const uint8_t* end,
                        vec* to) {
  for (int j = 0; j < LINE; j += W, p += 4 * W, bytes -= 4 * W) {
    vec block[W];
    UNROLL for (int i = 0; i < W; ++i)
      block[i] = load_first(p + std::min<i64>(i, rows - 1) * stride, bytes, end);
    transpose(block);
    UNROLL for (int i = 0; i < W; ++i) to[j + i] = block[i];
  }
}

// The same for whole lines of W rows. It fetches LINES lines, from `next` on.
template <int LINES = 0>
OUTLINED void turn(const uint8_t* first, i64 stride, vec* to, const uint8_t* next = nullptr) {
  UNROLL for (int j = 0; j < LINE; j += W) {
    vec block[W];
    const uint8_t* p = first + 4 * j;
    UNROLL for (int i = 0; i < W; ++i, p = opaque(p + stride)) block[i] = load_words(p);
    transpose(block);
    UNROLL for (int i = 0; i < W; ++i) to[j + i] = block[i];
    if (j == 0) UNROLL for (int i = 0; i < LINES; ++i) __builtin_prefetch(next + 64 * i, 0, 2);
  }
}

// to[b] = the scales of block b of up to W rows, times `unit`. It has room for three more.
OUTLINED void turn_scales(const Coded& a, i64 rows, float unit, vec* to) {
  const i64 bytes = a.scale_bytes, stride = a.scaling.rows == 1 ? bytes : 0;
  const uint8_t *first = a.scales_of(0), *end = a.scales_end;
  for (i64 at = 0; at < W * stride; at += 64) __builtin_prefetch(first + 4 * W * stride + at, 0, 2);
  vec* next = to;
  for (i64 at = 0; at < bytes; at += 4 * LINE) {
    vec words[LINE];
    if (rows >= W && first + W * stride + at + 64 <= end) turn(first + at, stride, words);
    else turn_edge(first + at, stride, rows, bytes - at, end, words);
    up_to<E8M0 + 1>(a.scaling.format + 1, [&](auto format) INLINED {
      constexpr Scaling by{format() - 1};
      for (i64 j = 0; j < std::min<i64>(LINE, ceil_div(bytes - at, 4)); ++j)
        UNROLL for (int bit = 0; bit < 32; bit += 8 * by.item_size())
          *next++ = by.scale((uvec)words[j] >> bit) * unit;
    });
  }
  if (const i64 each = blocks_in(a.scaling.columns); each > 1)
    for (i64 g = ceil_div(a.columns, a.scaling.columns) - 1, b = blocks_in(a.columns); g >= 0; --g)
      while (b > g * each) to[--b] = to[g];
}

// Whether these kernels can read a matrix from any multiple of 16 rows.
inline bool has_rows_in_blocks(const Coded& a) {
  const bool in_blocks = a.scaling.columns % CODE_BLOCK == 0 || a.scaling.columns >= a.columns;
  return in_blocks && (a.scaling.rows == 1 || a.scaling.rows % 16 == 0 || a.scaling.rows >= a.rows);
}

// The floats that a Band's scales take.
constexpr i64 band_scales(i64 depth) { return LANES * (blocks_in(depth) + 3); }

// Up to V vectors of a matrix's rows.
template <class Code, int V>
struct Band {
  static constexpr int BLOCKS = LINE / Code::BITS;  // of a line; a block has BITS words
  const uint8_t *first, *end;
  i64 row_bytes, rows, blocks;
  bool in_blocks;
  vec* scales;

  INLINE Band(const Coded& a, i64 m, float* room)
      : first(a.codes_of(0)), end(a.codes_end), row_bytes(a.row_bytes()), rows(m),
        blocks(blocks_in(a.columns)), in_blocks(a.columns % CODE_BLOCK == 0),
        scales(reinterpret_cast<vec*>(room)) {
    for (int v = 0; v < V; ++v)
      turn_scales(a.from(v * W, 0), m - v * W, Code::UNIT, scales + v * blocks);
  }

  INLINE vec scale(int v, i64 b) const { return scales[v * blocks + b]; }

  // The next band is fetched in the order of memory, this much for each block of this one.
  static constexpr int SHARE = V * W * 4 * Code::BITS;
  INLINE const uint8_t* ahead(i64 block) const { return first + V * W * row_bytes + block * SHARE; }

  // Calls body(b, word) for blocks low ... high - 1, where word(v, j) is that block's word j of
  // vector v. Meanwhile it fetches their shares, or the first half if the caller `HELPS`. Memory
  // would idle through any step that asked for nothing.
  template <bool HELPS = false, class Body>
  INLINE void for_blocks(i64 low, i64 high, Body body) const {
    constexpr int IN_TURN = W / 4, IN_BLOCK = SHARE / (HELPS ? 2 : 1) - V * IN_TURN * 64 / BLOCKS;
    const uint8_t* next = ahead(low);
    for (i64 b = low; b < high; b += BLOCKS) {
      vec words[V][LINE];
      const i64 at = b * 4 * Code::BITS;
      for (int v = 0; v < V; ++v, next += IN_TURN * 64) {
        const uint8_t* line = first + v * W * row_bytes + at;
        // What follows a row's last whole block is passed over, so it need only be readable.
        const bool may_pass = in_blocks && line + W * row_bytes + 64 <= end;
        const bool is_whole = at + 64 <= row_bytes || may_pass;
        if (is_whole && rows >= (v + 1) * W) turn<IN_TURN>(line, row_bytes, words[v], next);
        else turn_edge(line, row_bytes, rows - v * W, row_bytes - at, end, words[v]);
      }
      for (i64 i = 0; i < std::min<i64>(BLOCKS, high - b); ++i, next = opaque(next + IN_BLOCK)) {
        UNROLL for (int line = 0; line < IN_BLOCK; line += 64)
          __builtin_prefetch(next + line, 0, 2);
        body(b + i, [&](int v, int j) INLINED { return (uvec)words[v][i * Code::BITS + j]; });
      }
    }
  }
};

// What a kernel is given beside the weights.
struct Product {
  const float* tokens;
  i64 n, ld;     // the tokens, and how far apart their results lie
  float* panel;  // room
};

// Calls body(band, first row) for bands of up to MOST vectors.
template <class Code, int MOST, class Body>
INLINE void for_bands(const Coded& a, i64 m, float* room, Body body) {
  for (i64 i = 0; i < m; i += MOST * W)
    up_to<MOST>(ceil_div(m - i, W), [&](auto vectors) {
      body(Band<Code, vectors()>(a.from(i, 0), m - i, room), i);
    });
}

// By integer dot products, for tokens that `round_blocks` has written. A block is decoded once, and
// stays in registers while the tokens pass.
template <int DIGITS, class Code, int V>
OUTLINED void integer_band(Band<Code, V> band, Product p, float* to) {
  constexpr i64 ENTRY = rounded_block(DIGITS), BATCH = 64;  // whose sums stay in the first cache
  const i64 batches = ceil_div(p.n, BATCH);
  for (i64 batch = 0; batch < batches; ++batch) {
    const i64 low = p.n * batch / batches, high = p.n * (batch + 1) / batches;
    for (i64 t = low; t < high; ++t)
      UNROLL for (int v = 0; v < V; ++v) store(to + t * p.ld + v * W, vec{});
    band.for_blocks(0, band.blocks, [&](i64 b, auto word) INLINED {
      vec codes[V][8], scale[V];
      UNROLL for (int v = 0; v < V; ++v) {
        scale[v] = band.scale(v, b);
        UNROLL for (int j = 0; j < 8; ++j)
          codes[v][j] = (vec)Code::offset_bytes(word(v, j / 2) >> j % 2 * 4 & 0x0f0f0f0f);
      }
      const float* token = p.tokens + (b * p.n + low) * ENTRY;
      float* sums = to + low * p.ld;
      i64 t = low;
      auto pass = [&](auto tokens) INLINED {
        constexpr int N = tokens();
        for (; t + N <= high; t += N, token += N * ENTRY, sums += N * p.ld) {
          vec total[N * DIGITS][V] = {};
          UNROLL for (int i = 0; i < N; ++i)
            UNROLL for (int v = 0; v < V; ++v) total[i][v] = splat(token + i * ENTRY + ENTRY - 1);
          add_block(total, codes, [&](int r) INLINED { return token + r % N * ENTRY + r / N * 8; });
          UNROLL for (int i = 0; i < N; ++i)
            UNROLL for (int v = 0; v < V; ++v) {
              uvec whole = (uvec)total[i][v];
              if constexpr (DIGITS == 2) whole += (uvec)total[N + i][v] << 8;
              const float of_token = token[i * ENTRY + ENTRY - 2];
              const vec scaled = __builtin_convertvector((ivec)whole, vec) * of_token;
              float* sum = sums + i * p.ld + v * W;
              store(sum, load(sum) + scaled * scale[v]);
            }
        }
      };
      if constexpr (V == 2) pass(Int<4 / DIGITS>{});  // eight sums in turn hide the latency
      pass(Int<1>{});
    });
  }
}

// The most tokens whose sums fit the registers.
constexpr int FLOAT_TOKENS = ROWS == 8 ? 4 : 3;
template <class Mac>
constexpr int FEW_TOKENS = Mac::TERMS == 1 ? FLOAT_TOKENS : 3 * FLOAT_TOKENS;

// Decoded in registers, for N tokens that `arrange_words` has written.
template <int N, class Mac, class Code>
OUTLINED void few_batch(Band<Code, 1> band, Product p, float* to) {
  constexpr int WORDS = 32 / Code::BITS / Mac::TERMS;  // from each word of codes
  constexpr int CHAINS = N == 1 ? 4 : N <= FLOAT_TOKENS ? 2 : 1;
  const i64 ldx = arranged_words<Mac>(band.blocks);
  vec total[N] = {};
  band.for_blocks(0, band.blocks, [&](i64 b, auto word) INLINED {
    vec sums[N][CHAINS] = {};
    const float* rows[N] = {p.tokens + b * Code::BITS * WORDS};
    UNROLL for (int t = 1; t < N; ++t) rows[t] = opaque(rows[t - 1] + ldx);
    UNROLL for (int j = 0; j < Code::BITS; ++j)
      visit_words<Mac, Code>(word(0, j), [&](auto decoded) INLINED {
        UNROLL for (int i = 0; i < WORDS; ++i) {
          const vec weights = decoded(i);
          UNROLL for (int t = 0; t < N; ++t) {
            vec& sum = sums[t][(j * WORDS + i) % CHAINS];
            sum = Mac::add(sum, weights, splat(rows[t] + j * WORDS + i));
          }
        }
      });
    UNROLL for (int t = 0; t < N; ++t) {
      UNROLL for (int i = 1; i < CHAINS; ++i) sums[t][0] += sums[t][i];
      total[t] += sums[t][0] * band.scale(0, b);
    }
  });
  UNROLL for (int t = 0; t < N; ++t) store(to + t * p.ld, total[t]);
}

template <class Mac, class Code>
INLINE void few_band(Band<Code, 1> band, Product p, float* to) {
  const i64 batches = ceil_div(p.n, FEW_TOKENS<Mac>), ldx = arranged_words<Mac>(band.blocks);
  for (i64 batch = 0; batch < batches; ++batch) {
    const i64 low = p.n * batch / batches, count = p.n * (batch + 1) / batches - low;
    up_to<FEW_TOKENS<Mac>>(count, [&](auto n) {
      few_batch<n(), Mac>(band, {p.tokens + low * ldx, count, p.ld}, to + low * p.ld);
    });
  }
}

// A block of one vector of rows as a panel's words, with their terms as `arrange_words` has them.
template <class Mac, class Code, class Word>
INLINE void decode_block(Word word, vec scale, float* to) {
  constexpr int WORDS = 32 / Code::BITS / Mac::TERMS;  // from each word of codes
#if defined(__AVX512BF16__)
  // A power of two adds to the exponents, unless it would take one out of their range.
  if constexpr (Mac::TERMS == 2 && std::is_same_v<Code, Mxfp4>) {
    const __m512i above_least = (__m512i)((uvec)scale - (1 << 23));
    if (!_mm512_cmpgt_epu32_mask(above_least, _mm512_set1_epi32(250 << 23))) {
      static constexpr Table<float> VALUES([](int i) { return Code::whole(i); });
      const __m512i table = (__m512i)narrow((vec)VALUES.words(), (vec)VALUES.words());
      const uvec power = (uvec)scale - (127u << 23), powers = power | power >> 16;
      UNROLL for (int j = 0; j < Code::BITS * WORDS; ++j) {
        const uvec codes = word(j / WORDS) >> j % WORDS * 4;
        const __m512i pairs = _mm512_permutexvar_epi16((__m512i)codes, table);
        const __mmask32 not_zero = _mm512_test_epi16_mask(pairs, pairs);
        store(to + j * LANES, (vec)_mm512_maskz_add_epi16(not_zero, pairs, (__m512i)powers));
      }
      return;
    }
  }
#endif
  for (int j = 0; j < Code::BITS; ++j, to += WORDS * LANES)
    Code::visit(word(j), [&](auto value) INLINED {
      UNROLL for (int i = 0; i < WORDS; ++i) {
        float terms[2][W];
        UNROLL for (int r = 0; r < Mac::TERMS; ++r) store(terms[r], value(i + r * WORDS) * scale);
        store(to + i * LANES, Mac::across([&](int r) INLINED { return terms[r]; }, W));
      }
    });
}

// For many tokens that `arrange_words` has written. The weights become a panel, DEPTH words at a
// time, and the tokens are the other factor's rows. They and `to` have room for whole squares.
template <class Mac, class Code, int V>
OUTLINED void panel_band(Band<Code, V> band, Product p, float* to) {
  constexpr i64 WORDS = CODE_BLOCK / Mac::TERMS, BLOCKS = DEPTH / WORDS;
  const i64 ldx = arranged_words<Mac>(band.blocks);
  const i64 rows = ON_MATRIX_UNIT<Mac> ? round_up(p.n, SIDE) : p.n;
  for (i64 low = 0; low < band.blocks; low += BLOCKS) {
    const i64 high = std::min(band.blocks, low + BLOCKS);
    const i64 depth = (high - low) * WORDS, half = (high - low) * band.SHARE / 2;
    band.template for_blocks<true>(low, high, [&](i64 b, auto word) INLINED {
      for (int v = 0; v < V; ++v)
        decode_block<Mac, Code>([&](int j) INLINED { return word(v, j); }, band.scale(v, b),
                                p.panel + (b - low) * WORDS * LANES + v * W);
    });
    const i64 steps = ceil_div(rows, BLOCK_ROWS<Mac>) * ceil_div(depth, FETCH_EVERY<Mac>);
    Fetcher next({const_cast<uint8_t*>(band.ahead(low) + half), 0, INT8}, 1, half, steps);
    project_block<Mac, false, V>(p.tokens + low * WORDS, ldx, rows, depth, p.panel, to, p.ld,
                                 low > 0, next, {p.panel, 0});
  }
}
