// A tile's forward pass on coded weights. Its tokens and its activations stay rows throughout.
#pragma once

#include "forward_tile.h"

// How a tile's tokens meet the codes.
enum class Route {
  ONE_DIGIT,   // each block of a token in int8, where the call allows it
  TWO_DIGITS,  // in 16 bits, which is finer than a half type's result
  FEW_FLOATS,  // decoded in registers, to float32
  FEW_PAIRS,   // or to bfloat16, which is quick for FP8 alone
  PANELS,
};

inline Route route_for(const Experts& l, i64 n) {
  if (HAS_BYTE_PRODUCTS && l.format != FP8 && l.y_format != FLOAT32) {
    const bool rounds = l.may_round_tokens && l.y_format == BFLOAT16;
    // Panels cost a decoding, which a faster multiply-add repays over so many tokens.
    const i64 most = HAS_MATRIX_UNIT ? (rounds ? 12 : 6) : (rounds ? TILE : 32);
    if (n <= most || !l.in_pairs()) return rounds ? Route::ONE_DIGIT : Route::TWO_DIGITS;
  }
  if (l.format == FP8 && l.in_pairs() && !HAS_MATRIX_UNIT && n <= 2 * FEW_TOKENS<Pairs>)
    return Route::FEW_PAIRS;
  return n <= FLOAT_TOKENS ? Route::FEW_FLOATS : Route::PANELS;
}

template <class Code>
struct CodedPass : TileSteps {
  static constexpr int CODES = 32 / Code::BITS;
  static constexpr bool HAS_DIGITS = HAS_BYTE_PRODUCTS && Code::BITS == 4;
  Route route = route_for(l, tile.n);

  void arrange(Tokens tokens, i64 depth) const {
    float* to = s.arranged;
    if constexpr (HAS_DIGITS) {
      if (route == Route::ONE_DIGIT) return round_blocks<1>(tokens, depth, Code::OFFSET, to);
      if (route == Route::TWO_DIGITS) return round_blocks<2>(tokens, depth, Code::OFFSET, to);
    }
    if (route != Route::FEW_FLOATS && l.in_pairs()) arrange_words<Pairs, CODES>(tokens, depth, to);
    else arrange_words<Floats, CODES>(tokens, depth, to);
  }

  void multiply(const Coded& a, i64 m, float* to, i64 ld) const {
    const Product p{s.arranged, tile.n, ld, s.intake.packed};
    if constexpr (HAS_DIGITS)
      if (route == Route::ONE_DIGIT || route == Route::TWO_DIGITS)
        return for_bands<Code, ROWS / 4>(a, m, s.scales, [&](auto band, i64 i) {
          if (route == Route::ONE_DIGIT) integer_band<1>(band, p, to + i);
          else integer_band<2>(band, p, to + i);
        });
    auto in_registers = [&](auto mac) {
      using Mac = decltype(mac);
      for_bands<Code, 1>(a, m, s.scales, [&](auto band, i64 i) { few_band<Mac>(band, p, to + i); });
    };
    if (route == Route::FEW_FLOATS) return in_registers(Floats{});
    if constexpr (Code::BITS == 8 && !HAS_MATRIX_UNIT)
      if (route == Route::FEW_PAIRS) return in_registers(Pairs{});
    l.with_mac([&](auto mac) {
      const Multiplying<decltype(mac)> multiplying;
      for_bands<Code, VECS>(a, m, s.scales, [&](auto band, i64 i) {
        panel_band<decltype(mac)>(band, p, to + i);
      });
    });
  }

  auto take(Tokens tokens, i64 depth, const Weights& whole) const {
    arrange(tokens, depth);
    return adapted(whole, tokens, depth, [this](const Weights& a, i64 m, float* to, i64 ld) {
      multiply(a.coded, m, to, ld);
    });
  }

  void up(Matrix x, i64 first, i64 end) const {
    rows_up(first, end, take(tokens(x), l.d, l.in(tile.expert)));
  }
  void take_activations(Tokens from) const { copy_to_act(from); }
  void down(Tokens out, i64 first, i64 end) const {
    rows_down(out, first, end, take(float_rows(act, l.h, tile.n), l.h, l.out(tile.expert)));
  }
};
