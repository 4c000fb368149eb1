// PTX's types, and the moves between their bits and their values.
#pragma once

#include "warp.h"

struct Type {
  enum Kind : char { BIT = 'b', UNSIGNED = 'u', SIGNED = 's', FLOAT = 'f', BFLOAT, TF32 };

  Kind kind = BIT;
  int bits = 0;
  int count = 1;  // 2 for a pair in one register, such as f16x2

  bool is_signed() const { return kind == SIGNED; }
  bool is_float() const { return kind == FLOAT || kind == BFLOAT || kind == TF32; }
  u64 ones() const { return ~0ull >> (64 - bits); }

  // An integer as 64 bits.
  u64 extend(u64 v) const {
    const u64 sign = u64(is_signed()) << (bits - 1);
    return ((v & ones()) ^ sign) - sign;
  }
  bool is_less(u64 a, u64 b) const { return is_signed() ? i64(a) < i64(b) : a < b; }

  // A float's value. Tensor cores truncate to TF32.
  double value(u64 v) const {
    if (bits == 64) return bit_cast<double>(v);
    if (bits == 32) return bit_cast<float>(u32(kind == TF32 ? v & ~0x1fff : v));
    return kind == BFLOAT ? bit_cast<float>(u32(v << 16)) : float(bit_cast<_Float16>(u16(v)));
  }

  // The bits of x, in the current rounding mode.
  u64 round(double x) const {
    if (bits == 64) return bit_cast<u64>(x);
    if (std::isnan(x)) return ones() >> 1;  // the GPU's one NaN
    if (bits == 32) return bit_cast<u32>(float(x));
    if (x != 0 && std::isfinite(x)) {  // in one step, since two roundings could differ
      const int least_exponent = kind == BFLOAT ? -126 : -14, digits = kind == BFLOAT ? 7 : 10;
      const int step = std::max(std::ilogb(x), least_exponent) - digits;
      x = std::ldexp(std::nearbyint(std::ldexp(x, -step)), step);
    }
    return kind == BFLOAT ? bit_cast<u32>(float(x)) >> 16 : bit_cast<u16>(_Float16(float(x)));
  }
};

constexpr Type F32{Type::FLOAT, 32}, F16{Type::FLOAT, 16};
constexpr Type BF16{Type::BFLOAT, 16}, TF32{Type::TF32, 32};

// A word such as "s32" or "bf16x2". Any other gives a type of no bits.
inline Type parse_type(const std::string& word) {
  const int count = word.ends_with("x2") ? 2 : 1;
  if (word == "pred") return {Type::BIT, 1};
  if (word == "tf32") return TF32;
  if (word.starts_with("bf16")) return {Type::BFLOAT, 16, count};
  if (word.size() < 2 || !strchr("busf", word[0]) || !isdigit(word[1])) return {};
  return {Type::Kind(word[0]), atoi(&word[1]), count};
}

inline std::vector<Type> take_types(Modifiers& modifiers) {
  std::vector<Type> types;
  std::erase_if(modifiers.words, [&](const std::string& word) {
    const Type type = parse_type(word);
    if (type.bits) types.push_back(type);
    return type.bits;
  });
  return types;
}
