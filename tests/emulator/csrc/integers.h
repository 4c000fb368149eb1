// Arithmetic on integers and bits.
#pragma once

#include "types.h"

// `BITS`, with a and b extended from the type `t`.
#define WHOLE(result)                                            \
  lane_by_lane(o, [=](u64 x, u64 y, u64 c, u64 d) -> u64 {       \
    [[maybe_unused]] const u64 a = t.extend(x), b = t.extend(y); \
    return result;                                               \
  })

inline u64 join(u64 low, u64 high) { return u32(low) | high << 32; }

// Each four bits of `choices` pick a byte, or its sign.
inline u64 permute(u64 bytes, u64 choices) {
  u64 result = 0;
  for (int i = 0; i < 4; ++i, choices >>= 4) {
    const u8 byte = bytes >> 8 * (choices & 7), sign = byte & 128 ? 255 : 0;
    result |= u64(choices & 8 ? sign : byte) << 8 * i;
  }
  return result;
}

inline u64 shift_right(Type t, u64 a, u32 by) {
  if (t.is_signed()) return i64(a) >> std::min(by, 63u);
  return by < 64 ? a >> by : 0;
}

inline u64 extract_field(Type t, u64 a, u8 at, u8 length) {
  return length ? Type{t.kind, std::min<int>(length, 64)}.extend(shift_right(t, a, at)) : 0;
}

inline u64 insert_field(u64 field, u64 into, u8 at, u8 length) {
  const u64 place = extract_field({}, ~0ull, 0, length) << at;
  return (into & ~place) | (field << at & place);
}

inline u64 truth_table(u64 a, u64 b, u64 c, u64 table) {
  u64 result = 0;
  for (int row = 0; row < 8; ++row)
    if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  return result;
}

// Idle lanes divide too, so neither 0 nor the overflow of dividing by -1 may trap.
inline u64 quotient(Type t, u64 a, u64 b) {
  if (!b) return ~0ull;
  if (!t.is_signed()) return a / b;
  return i64(b) == -1 ? -a : i64(a) / i64(b);
}

inline u64 high_product(Type t, u64 a, u64 b) {
  return (t.is_signed() ? __int128(i64(a)) * i64(b) : __int128(a) * b) >> t.bits;
}

inline Run integer_arithmetic(const std::string& name, Modifiers& modifiers, Type t, Operands o) {
  if (t.count == 2) return name == "add" ? BITS(u16(a + b) | ((a >> 16) + (b >> 16)) << 16) : Run{};
  if (name == "add") return BITS(a + b);
  if (name == "sub") return BITS(a - b);
  if (name == "neg") return BITS(-a);
  if (name == "and") return BITS(a & b);
  if (name == "or") return BITS(a | b);
  if (name == "xor") return BITS(a ^ b);
  if (name == "not") return BITS(~a);
  if (name == "lop3") return BITS(truth_table(a, b, c, d));
  if (name == "prmt") return BITS(permute(join(a, b), c));
  if (name == "bfi") return BITS(insert_field(a, b, c, d));
  if (name == "bfe") return WHOLE(extract_field(t, a, b, c));
  if (name == "abs") return WHOLE(i64(a) < 0 ? -a : a);
  if (name == "popc") return WHOLE(std::popcount(a));
  if (name == "clz") return WHOLE(std::countl_zero(a) - (64 - t.bits));
  if (name == "shl") return BITS(u32(b) < 64 ? a << u32(b) : 0);
  if (name == "shr") return BITS(shift_right(t, t.extend(a), b));
  if (name == "div") return WHOLE(quotient(t, a, b));
  if (name == "rem") return WHOLE(a - b * quotient(t, a, b));
  if (name == "min" || name == "max") {
    const bool least = name == "min", relu = modifiers.take("relu");
    const auto clip = [=](u64 v) { return relu && i64(v) < 0 ? 0 : v; };
    return WHOLE(clip(t.is_less(a, b) == least ? a : b));
  }
  if (name == "mul" || name == "mad") {
    const u64 adds = name == "mad";
    if (modifiers.pick({"lo", "wide"}) >= 0) return WHOLE(a * b + adds * c);
    if (modifiers.take("hi")) return WHOLE(high_product(t, a, b) + adds * c);
  }
  if (name == "shf" && modifiers.take("wrap")) {
    if (modifiers.take("l")) return BITS(join(a, b) << (c & 31) >> 32);
    if (modifiers.take("r")) return BITS(join(a, b) >> (c & 31));
  }
  return {};
}

// o[0] = the operands after it, side by side.
inline Run pack(Type t, Operands o) {
  const Type part{Type::BIT, t.bits / int(o.size() - 1)};
  const auto at = [=](u64 v, int place) { return part.extend(v) << place * part.bits; };
  if (o.size() == 3) return BITS(at(a, 0) | at(b, 1));
  return BITS(at(a, 0) | at(b, 1) | at(c, 2) | at(d, 3));
}

inline Run unpack(Type t, Operands o) {
  const int parts = o.size() - 1;
  return [=](Warp& w, u32 mask) {
    const Register whole = w[o.back()];
    for (int i = 0; i < parts; ++i)
      for (int lane : Active{mask}) w[o[i]][lane] = whole[lane] >> i * t.bits / parts;
  };
}
