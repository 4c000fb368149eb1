// The negative binomial's -log P(y) and its gradients. docs/numerics.md derives the formulas, and
// torch/negative_binomial.py spells them with the same names.
#pragma once

#include "lanes.h"
#include "workers.h"

constexpr float FLOOR = 1e-15f;  // below it, mu and alpha have reached their limits at 0

// log(1 + t), or for a small t its gap G(t) = 1 - log(1 + t) / t, from one series of atanh.
struct Log1p {
  ivec is_small;
  vec log, gap;  // each holds only where the other does not

  // Near t = -1, 1 + t has digits that t lacks, so it takes both.
  INLINE Log1p(vec t, vec one_plus_t) : is_small(vabs(t) < 0.4f) {
    const Split x(one_plus_t);
    const vec f = is_small ? t : x.mantissa - 1.0f, s = f / (2.0f + f), s2 = s * s;
    const vec tail = s2 * atanh_tail(s2);
    log = x.exponent * 0.693147181f + 2.0f * (s + s * tail);
    gap = s - (1.0f - s) * tail;
  }

  // a t G(t), from a t and a.
  INLINE vec weighted_gap(vec product, vec a) const {
    return is_small ? product * gap : product - a * log;
  }
};

// log(1 + t) / t for t >= 0.
INLINE vec log1p_over(vec t) {
  vec ratio = 1.0f + t;
  return ratio == 1.0f ? splat(1) : vlog(ratio) / (ratio - 1.0f);
}

// Stirling's remainder S(z) and -z^2 S'(z) for z >= 1, fitted as polynomials in 1 / z^2.
INLINE vec stirling(vec inverse) {
  return inverse * polynomial(inverse * inverse, 0.0833333063f, -0.00277558104f, 0.00076278479f,
                              -0.000414383799f, 0.000207487343f, -5.21634372e-05f);
}
INLINE vec stirling_slope(vec inverse) {
  return polynomial(inverse * inverse, 0.0833331112f, -0.00831501769f, 0.00370446611f,
                    -0.00255042183f, 0.00141707435f, -0.000373677712f);
}

struct Softplus {
  vec value, excess;        // excess = value - max(x, 0)
  vec sigmoid, complement;  // which add up to 1
  vec log_slope;            // d log(value) / dx

  INLINE explicit Softplus(vec x) {
    // log(1 + e) = 2 atanh(s) with s = e / (2 + e) <= 1 / 3. One division serves both quotients.
    const vec e = vexp(-vabs(x)), both = 1.0f / ((1.0f + e) * (2.0f + e));
    const vec inverse = both * (2.0f + e), half = both * (1.0f + e), s2 = e * half * (e * half);
    const vec s4 = s2 * s2, even = polynomial(s4, 2.0f, 2 / 5.0f, 2 / 9.0f, 2 / 13.0f);
    const vec ratio = half * (even + s2 * polynomial(s4, 2 / 3.0f, 2 / 7.0f, 2 / 11.0f, 2 / 15.0f));
    excess = e * ratio, value = at_least(x, vec{}) + excess;
    sigmoid = x < 0.0f ? e * inverse : inverse, complement = x < 0.0f ? inverse : e * inverse;
    log_slope = inverse / (x < 0.0f ? ratio : value);
  }
};

// 1 - exp(-t) for t >= 0.
INLINE vec one_minus_exp(vec t) {
  const vec series = t * polynomial(t, 1.0f, -1 / 2.0f, 1 / 6.0f, -1 / 24.0f);
  return t < 0.0625f ? series : 1.0f - vexp(-t);
}

// The chance of a zero is exp(-t).
struct Zero {
  vec z, over_z;   // alpha mu, and 1 / (1 + z)
  vec gap, ratio;  // G(z), and log(1 + z) / z
  vec t, slope;    // slope = -(dt / dlog alpha) / mu

  INLINE Zero(vec mu, vec alpha) : z(alpha * mu), over_z(1.0f / (1.0f + z)) {
    const Log1p of_z(z, 1.0f + z);
    ratio = of_z.is_small ? 1.0f - of_z.gap : of_z.log / z;
    gap = of_z.is_small ? of_z.gap : 1.0f - ratio;
    t = mu * ratio;
    slope = of_z.is_small ? z * over_z - of_z.gap : ratio - over_z;
  }
};

// The negative binomial given y > 0.
struct Truncated : Zero {
  vec p0, mean, mean_minus_one;

  INLINE Truncated(vec mu, vec alpha) : Zero(mu, alpha), p0(vexp(-t)) {
    vec a = gap / ratio;
    vec b = t * (0.5f + t * polynomial(t * t, 1 / 12.0f, -1 / 720.0f, 1 / 30240.0f));
    mean_minus_one = a + b + a * b;  // holds for t < 0.5
    mean = t < 0.5f ? 1.0f + mean_minus_one : mu / (1.0f - p0);
  }
};

struct Term {
  vec nll, dlog_mu, dlog_alpha;
};

// -log P(y) for y >= 1 is the sum of two parts. This one is 0 where y = mu.
INLINE Term deviance(vec y, vec mu, vec alpha) {
  const vec over_z = 1.0f / (1.0f + alpha * mu), over_y = 1.0f / y;
  const vec w = (y - mu) * over_z, ratio = (1.0f + alpha * y) * over_z;
  const vec w_gap_u = Log1p(alpha * w, ratio).weighted_gap(w, 1.0f / alpha);
  const vec w_gap_v = Log1p(-w * over_y, ratio * mu * over_y).weighted_gap(w, -y);
  return {w_gap_u - w_gap_v, -w, -w_gap_u};
}

// The other, which has no mu.
INLINE Term at_the_mean(vec y, vec alpha) {
  // S(1 / alpha) takes one step of the recurrence when its argument is below 1.
  const auto wide = alpha > 1.0f;
  const vec ay = alpha * y, over_ay = 1.0f / (1.0f + ay), over_sum = alpha * over_ay;
  const vec r = 1.0f / alpha, over_a = 1.0f / (1.0f + alpha), log_a = vlog(1.0f + alpha);
  const vec over_r = wide ? alpha * over_a : alpha;
  const vec s_r = stirling(over_r) + (wide ? (r + 0.5f) * log_a - 1.0f : vec{});
  const vec ds_r = -over_r * stirling_slope(over_r) * (wide ? over_a : splat(1)) +
                   (wide ? r * log_a - (1.0f + 0.5f * alpha) * over_a : vec{});
  const vec ds_sum = -over_sum * stirling_slope(over_sum) * over_ay;
  const vec width = 0.5f * vlog(6.28318531f * y * (1.0f + ay));
  return {width + s_r + stirling(1.0f / y) - stirling(over_sum), vec{},
          0.5f * ay * over_ay + ds_sum - ds_r};
}

// For any y > 0, from the terms at y, or below 1 from those at y + 1. There,
// P(y) = P(y + 1) (y + 1) (1 + z) / (mu (1 + alpha y)).
INLINE Term fractional(Term plain, vec y, vec mu, vec alpha) {
  const ivec is_small = y < 1.0f;
  if (!Lanes(is_small).bits) return plain;
  const vec over_z = 1.0f / (1.0f + alpha * mu), w = (y - mu) * over_z, wider = 1.0f + alpha * y;
  return {plain.nll + (is_small ? vlog(mu * over_z * wider / (y + 1.0f)) : vec{}), -w,
          plain.dlog_alpha + (is_small ? alpha * w / wider : vec{})};
}

// Given y > 0, from the terms at a whole y.
INLINE Term truncated(Term plain, vec y, vec mu, vec alpha) {
  const Truncated nb(mu, alpha);
  const vec missing = nb.mean * nb.p0;  // mean - mu
  const vec excess = nb.t < 0.5f ? nb.mean_minus_one - (y - 1.0f) : (mu - y) + missing;
  return {plain.nll + vlog(mu / nb.mean), excess * nb.over_z,
          ((y == 1.0f) & (nb.t < 0.5f)) ? nb.z * nb.over_z - nb.mean * nb.slope
                                        : plain.dlog_alpha - missing * nb.slope};
}
