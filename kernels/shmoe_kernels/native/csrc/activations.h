// What a hidden unit computes from its pre-activations. Mirrors `Activation` in
// _activation.py.
#pragma once

#include "simd.h"

enum Function : i64 { SILU, GELU, GELU_TANH, RELU2 };

struct Formula {
  i64 function, interleaved = 0, limits_after = 0;
  double limit = INFINITY, alpha = 1, offset = 0;

  bool is_plain() const { return !interleaved && limit == INFINITY && alpha == 1 && offset == 0; }
};

// A function of the gate. Each takes at most one exponential, 2^exponent, which the caller computes
// for several units in step and hands back as `decay`.
template <Function F>
struct Curve;

// g / (1 + decay), for a decay whose log falls at `rate`.
struct Logistic {
  static INLINE vec value(vec g, vec decay) { return g / (1.0f + decay); }
  static INLINE std::pair<vec, vec> with_rate(vec g, vec decay, vec rate) {
    const vec share = 1.0f / (1.0f + decay), value = g * share;
    return {value, share + value * rate * (1.0f - share)};
  }
};

template <>
struct Curve<SILU> : Logistic {
  static INLINE vec exponent(vec g, float alpha) { return g * (-LOG2E * alpha); }
  static INLINE auto with_slope(vec g, vec decay, float alpha) {
    return with_rate(g, decay, splat(alpha));
  }
};

template <>
struct Curve<GELU_TANH> : Logistic {
  static constexpr float LINEAR = 1.595769122f, CUBIC = 0.044715f * LINEAR;  // 2 sqrt(2 / pi)

  static INLINE vec exponent(vec g, float) { return g * (g * g * CUBIC + LINEAR) * -LOG2E; }
  static INLINE auto with_slope(vec g, vec decay, float) {
    return with_rate(g, decay, g * g * (3 * CUBIC) + LINEAR);
  }
};

template <>
struct Curve<GELU> {
  // The normal CDF, by Abramowitz and Stegun 7.1.26 (error below 1e-7), from exp(-g^2 / 2).
  static INLINE vec cdf(vec g, vec bell) {
    vec t = 1.0f / (1.0f + 0.231641888f * vabs(g));
    vec tail = t * bell * polynomial(t, 0.127414796f, -0.142248368f, 0.710706871f, -0.726576014f,
                                     0.530702715f);
    return g < 0.0f ? tail : 1.0f - tail;
  }

  static INLINE vec exponent(vec g, float) { return g * g * (-0.5f * LOG2E); }
  static INLINE vec value(vec g, vec decay) { return g * cdf(g, decay); }
  static INLINE std::pair<vec, vec> with_slope(vec g, vec decay, float) {
    return {value(g, decay), cdf(g, decay) + 0.398942280f * g * decay};
  }
};

template <>
struct Curve<RELU2> {
  static INLINE vec exponent(vec, float) { return vec{}; }
  static INLINE vec value(vec g, vec) { return at_least(g, vec{}) * at_least(g, vec{}); }
  static INLINE std::pair<vec, vec> with_slope(vec g, vec decay, float) {
    return {value(g, decay), 2.0f * at_least(g, vec{})};
  }
};

struct Slopes {
  vec value, by_gate, by_up;
};

// SwiGLU, or GELU without a gate, which pay nothing for what other formulas have.
template <Function F>
struct PlainUnit {
  static constexpr bool PLAIN = true, gated = F == SILU;

  INLINE vec exponent(vec gate) const { return Curve<F>::exponent(gate, 1); }
  INLINE vec value(vec gate, vec up, vec decay) const {
    return gated ? Curve<F>::value(gate, decay) * up : Curve<F>::value(gate, decay);
  }
  INLINE Slopes slopes(vec gate, vec up, vec decay) const {
    const auto [curve, slope] = Curve<F>::with_slope(gate, decay, 1);
    return gated ? Slopes{curve * up, slope * up, curve} : Slopes{curve, slope, vec{}};
  }
};

// Any formula. What it lacks is a limit of infinity, or a factor of 1.
template <Function F>
struct AnyUnit {
  static constexpr bool PLAIN = false;
  bool gated;
  float gate_limit, curve_limit, up_limit, alpha, offset;

  AnyUnit(const Formula& f, bool gated)
      : gated(gated), gate_limit(f.limits_after ? INFINITY : f.limit),
        curve_limit(f.limits_after ? f.limit : INFINITY), up_limit(f.limit), alpha(f.alpha),
        offset(f.offset) {}

  INLINE vec limited(vec gate) const { return at_most(gate, splat(gate_limit)); }
  INLINE vec factor(vec up) const {
    return gated ? at_most(at_least(up, splat(-up_limit)), splat(up_limit)) + offset : splat(1.0f);
  }

  INLINE vec exponent(vec gate) const { return Curve<F>::exponent(limited(gate), alpha); }
  INLINE vec value(vec gate, vec up, vec decay) const {
    return at_most(Curve<F>::value(limited(gate), decay), splat(curve_limit)) * factor(up);
  }
  // As in torch's clamp, a value at its limit still passes a gradient.
  INLINE Slopes slopes(vec gate, vec up, vec decay) const {
    const auto [curve, slope] = Curve<F>::with_slope(limited(gate), decay, alpha);
    const vec held = at_most(curve, splat(curve_limit));
    const ivec over = (gate > gate_limit) | (curve > curve_limit);
    return {held * factor(up), over ? vec{} : slope * factor(up),
            vabs(up) > up_limit ? vec{} : held};
  }
};

// Calls body(unit). A unit that is not gated ignores `up`.
template <class Body>
INLINE void with_unit(const Formula& f, bool gated, Body body) {
  switch (f.function) {
    case SILU:
      return gated && f.is_plain() ? body(PlainUnit<SILU>{}) : body(AnyUnit<SILU>(f, gated));
    case GELU:
      return !gated && f.is_plain() ? body(PlainUnit<GELU>{}) : body(AnyUnit<GELU>(f, gated));
    case GELU_TANH: return body(AnyUnit<GELU_TANH>(f, gated));
    default: return body(AnyUnit<RELU2>(f, gated));
  }
}

template <class Unit, int N, class Gate>
INLINE void decays(const Unit& unit, vec (&decay)[N], Gate gate) {
  in_step(decay, [&](int i) INLINED { return unit.exponent(gate(i)); });
  exp2_each(decay);
}
