// Arithmetic on floats, comparisons and conversions. Values pass through double.
#pragma once

#include <cfenv>

#include "integers.h"

// 0 gives approximate instructions their nearest result. Any other value is a seed that puts each
// result as far above or below as PTX allows.
inline int noise;

inline double approximate(double exact, double ulps, double a, double b = 0) {
  if (!noise || !ulps || !std::isnormal(float(exact))) return exact;
  u64 hash = (bit_cast<u64>(a) * 3 + bit_cast<u64>(b) + noise) * 0x9e3779b97f4a7c15;
  hash = (hash ^ hash >> 29) * 0xbf58476d1ce4e5b9;  // of the operands, so that a result repeats
  const double sign = hash >> 63 ? 1 : -1;
  const double limit = exact + sign * std::ldexp(ulps, std::ilogb(exact) - 23);
  const bool overshoots = (float(limit) - limit) * sign > 0;
  return overshoots ? std::nextafterf(limit, -sign * INFINITY) : float(limit);
}

inline double flush(double x) { return std::abs(x) < 0x1p-126 ? std::copysign(0, x) : x; }
inline double saturate(double x) { return x > 0 ? std::min(x, 1.0) : 0; }
inline double high_word(double x) { return bit_cast<double>(bit_cast<u64>(x) >> 32 << 32); }

inline double extreme(double a, double b, bool largest, bool keeps_nan = false) {
  if (std::isnan(a) || std::isnan(b)) return keeps_nan ? NAN : std::isnan(a) ? b : a;
  const bool a_is_less = a == b ? std::signbit(a) : a < b;
  return a_is_less == largest ? b : a;
}

// `mode` is a position among to nearest, towards zero, down and up, or -1.
inline Run with_rounding(int mode, Run run) {
  if (mode <= 0) return run;
  const int direction = std::array{FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD}[mode];
  return [=](Warp& w, u32 mask) {
    fesetround(direction);
    run(w, mask);
    fesetround(FE_TONEAREST);
  };
}

template <class F>
Run on_values(Modifiers& modifiers, Type t, Operands o, F f) {
  const bool flushes = modifiers.take("ftz") && t.bits == 32, saturates = modifiers.take("sat");
  const auto one = [=](u64 a, u64 b, u64 c) {
    const auto flushed = [=](double x) { return flushes ? flush(x) : x; };
    const double x = f(flushed(t.value(a)), flushed(t.value(b)), flushed(t.value(c)));
    return t.round(saturates ? saturate(x) : flushed(x));
  };
  const int mode = modifiers.pick({"rn", "rz", "rm", "rp"}), high = t.bits;
  if (t.count == 1) return with_rounding(mode, BITS(one(a, b, c)));
  return with_rounding(mode, BITS(one(a, b, c) | one(a >> high, b >> high, c >> high) << high));
}

// An expression in the values a, b and c of the operands `o`, which have the type `t`.
#define REAL(result) \
  on_values(modifiers, t, o, [=](double a, double b, double c) -> double { return result; })

inline Run approximation(const std::string& name, Modifiers& modifiers, Type t, Operands o) {
  if (t.bits == 64) return name == "rcp" ? REAL(high_word(1 / high_word(a))) : Run{};
  if (t.bits != 32) return {};
  // libdevice's erf relies on an exact 2^n.
  if (name == "ex2") return REAL(approximate(std::exp2(a), a == std::floor(a) ? 0 : 2, a));
  // It multiplies by the reciprocal, which is flushed.
  if (name == "div") return REAL(std::abs(b) > 0x1p126 ? a * (0 / b) : approximate(a / b, 2, a, b));
  if (name == "rcp") return REAL(approximate(1 / a, 1, a));
  if (name == "sqrt") return REAL(approximate(std::sqrt(a), 2, a));
  if (name == "rsqrt") return REAL(approximate(1 / std::sqrt(a), 2, a));
  return {};
}

inline Run float_arithmetic(const std::string& name, Modifiers& modifiers, Type t, Operands o) {
  if (modifiers.take("approx")) return approximation(name, modifiers, t, o);
  if (name == "add") return REAL(a + b);
  if (name == "sub") return REAL(a - b);
  if (name == "mul") return REAL(a * b);
  if (name == "neg") return REAL(-a);
  if (name == "abs") return REAL(std::abs(a));
  if (name == "rcp") return REAL(1 / a);
  if (name == "sqrt") return REAL(std::sqrt(a));
  if (name == "copysign") return REAL(std::copysign(b, a));
  if (name == "div")
    return modifiers.take("full") ? REAL(approximate(a / b, 2, a, b)) : REAL(a / b);
  if (name == "fma") {
    // Most of a float32 matmul is this instruction, so it skips the detour through double.
    if (t.bits == 32 && t.count == 1 && modifiers.words.size() == 1 && modifiers.take("rn")) {
      const auto value = [](u64 v) { return bit_cast<float>(u32(v)); };
      return BITS(F32.round(fmaf(value(a), value(b), value(c))));
    }
    return REAL(t.bits == 32 ? fmaf(a, b, c) : fma(a, b, c));
  }
  if (name == "min" || name == "max") {
    const bool largest = name == "max", keeps_nan = modifiers.take("NaN");
    const auto of = [=](double a, double b) { return extreme(a, b, largest, keeps_nan); };
    return o.size() == 4 ? REAL(of(of(a, b), c)) : REAL(of(a, b));
  }
  return {};
}

inline Run compare(Modifiers& modifiers, Type t, Operands o) {
  enum { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };
  // In this order, a test's position plus one is the set of outcomes that pass it.
  const int passes = 1 + modifiers.pick({"lt", "eq", "le", "gt", "ne", "ge", "num", "nan", "ltu",
                                         "equ", "leu", "gtu", "neu", "geu"});
  if (!passes || int(o.size()) != 2 + t.count) return {};
  if (!t.is_float())
    return WHOLE(bool(passes & (a == b ? EQUAL : t.is_less(a, b) ? LESS : GREATER)));

  const bool flushes = modifiers.take("ftz");
  const auto value = [=](u64 v) { return flushes ? flush(t.value(v)) : t.value(v); };
  const auto holds = [=](double a, double b) -> bool {
    return passes & (a < b ? LESS : a == b ? EQUAL : a > b ? GREATER : UNORDERED);
  };
  const auto on_half = [=](Operands o, int shift) {
    return BITS(holds(value(a >> shift), value(b >> shift)));
  };
  if (t.count == 1) return on_half(o, 0);
  const Run low = on_half({o[0], o[2], o[3]}, 0), high = on_half({o[1], o[2], o[3]}, 16);
  return [=](Warp& w, u32 mask) {
    low(w, mask);
    high(w, mask);
  };
}

inline u64 clamp_to_integer(Type to, double x) {
  if (std::isnan(x)) return 0;
  const __int128 most = to.ones() >> to.is_signed(), least = to.is_signed() ? -most - 1 : 0;
  return std::clamp(__int128(std::clamp(x, -0x1p65, 0x1p65)), least, most);
}

inline Run convert(Modifiers& modifiers, Type to, Type t, Operands o) {
  if (!to.is_float() && !t.is_float()) return WHOLE(to.extend(a));
  if (to.kind == Type::TF32) return modifiers.take("rna") ? BITS((a + 0x1000) & ~0x1fff) : Run{};
  const int to_whole = modifiers.pick({"rni", "rzi", "rmi", "rpi"});
  const int mode = std::max(to_whole, modifiers.pick({"rn", "rz", "rm", "rp"}));
  const bool flushes = modifiers.take("ftz") && t.bits == 32, saturates = modifiers.take("sat");
  if (!t.is_float()) {
    const auto rounded = [=](auto v) { return to.round(to.bits == 32 ? float(v) : double(v)); };
    return with_rounding(mode, WHOLE(t.is_signed() ? rounded(i64(a)) : rounded(a)));
  }
  const auto one = [=](u64 v) {
    double x = flushes ? flush(t.value(v)) : t.value(v);
    if (to_whole >= 0) x = std::nearbyint(x);
    return to.is_float() ? to.round(saturates ? saturate(x) : x) : clamp_to_integer(to, x);
  };
  return with_rounding(mode, to.count == 2 ? BITS(one(a) << 16 | one(b)) : BITS(one(a)));
}
