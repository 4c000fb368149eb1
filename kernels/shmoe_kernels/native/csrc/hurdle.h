// The hurdle negative binomial's -log P(y) and its gradients. docs/numerics.md derives the
// formulas, and torch/hurdle.py spells them with the same names.
#pragma once

#include "workers.h"

constexpr float FLOOR = 1e-15f;  // below it, mu and alpha have reached their limits at 0

// G(t) = 1 - log(1 + t) / t, from t and an accurate log(1 + t).
INLINE vec log_gap(vec t, vec log_ratio) {
  vec s = t / (2.0f + t), s2 = s * s;
  return vabs(t) < 0.4f ? s - (1.0f - s) * s2 * atanh_tail(s2) : 1.0f - log_ratio / t;
}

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
  vec value, sigmoid, log_slope;  // log_slope = d log(value) / dx

  INLINE explicit Softplus(vec x) {
    vec e = vexp(-vabs(x)), ratio = log1p_over(e), inverse = 1.0f / (1.0f + e);
    value = at_least(x, vec{}) + e * ratio;
    sigmoid = x < 0.0f ? e * inverse : inverse;
    log_slope = inverse / (x < 0.0f ? ratio : value);
  }
};

// The negative binomial given y > 0.
struct Truncated {
  vec z, t, p0, mean, mean_minus_one, slope;  // p0 = exp(-t); slope = -(dt / dlog alpha) / mu

  INLINE Truncated(vec mu, vec alpha) : z(alpha * mu) {
    vec log_z = vlog(1.0f + z), gap = log_gap(z, log_z);
    vec ratio = z < 0.4f ? 1.0f - gap : log_z / z;
    t = mu * ratio;
    p0 = vexp(-t);
    vec a = gap / ratio, b = t * (0.5f + t * polynomial(t * t, 1 / 12.0f, -1 / 720.0f, 1 / 30240.0f));
    mean_minus_one = a + b + a * b;  // holds for t < 0.5
    mean = t < 0.5f ? 1.0f + mean_minus_one : mu / (1.0f - p0);
    slope = z < 0.4f ? z / (1.0f + z) - gap : ratio - 1.0f / (1.0f + z);
  }
};

struct Term {
  vec nll, dlog_mu, dlog_alpha;
};

INLINE Term truncated_nll(vec y, vec mu, vec alpha) {
  const Truncated nb(mu, alpha);
  const vec ay = alpha * y, over_z = 1.0f / (1.0f + nb.z), over_ay = 1.0f / (1.0f + ay);
  const vec w = (y - mu) * over_z, ratio = (1.0f + ay) * over_z, over_y = 1.0f / y;
  const vec gap_u = log_gap(alpha * w, vlog(ratio));
  const vec gap_v = log_gap(-w * over_y, vlog(ratio * mu * over_y));

  // S(1 / alpha) takes one step of the recurrence when its argument is below 1.
  const auto wide = alpha > 1.0f;
  const vec r = 1.0f / alpha, over_a = 1.0f / (1.0f + alpha), log_a = vlog(1.0f + alpha);
  const vec over_r = wide ? alpha * over_a : alpha, over_sum = alpha * over_ay;
  const vec s_r = stirling(over_r) + (wide ? (r + 0.5f) * log_a - 1.0f : vec{});
  const vec ds_r = -over_r * stirling_slope(over_r) * (wide ? over_a : splat(1)) +
                   (wide ? r * log_a - (1.0f + 0.5f * alpha) * over_a : vec{});
  const vec ds_sum = -over_sum * stirling_slope(over_sum) * over_ay;

  const vec excess = nb.t < 0.5f ? nb.mean_minus_one - (y - 1.0f) : (mu - y) + nb.mean * nb.p0;
  const vec rest = 0.5f * vlog(6.28318531f * y * (1.0f + ay)) + vlog(mu / nb.mean);
  const vec spread = 0.5f * ay * over_ay - w * gap_u + ds_sum - ds_r - nb.p0 * nb.mean * nb.slope;
  return {w * (gap_u - gap_v) + rest + s_r + stirling(over_y) - stirling(over_sum), excess * over_z,
          (y == 1.0f) & (nb.t < 0.5f) ? nb.z * over_z - nb.mean * nb.slope : spread};
}

// Mirrors `_Hurdle` in hurdle.py. With `scale`, mu and alpha are the head's raw outputs.
struct Hurdle {
  i64 n, threads;
  const float *logits, *mu, *alpha, *target, *scale;
  const uint8_t* mask;
  float *nll, *grads;  // [n], and [3, n] or null
};

// Handles n <= W elements from i on.
template <bool RAW>
INLINE void hurdle_vector(const Hurdle& a, i64 i, i64 n) {
  uint8_t bytes[W] = {};
  if (!a.mask) std::fill_n(bytes, n, 1);
  else std::copy_n(a.mask + i, n, bytes);
  ivec kept;
  UNROLL for (int lane = 0; lane < W; ++lane) kept[lane] = bytes[lane];
  kept = kept != 0;

  const vec target = load(a.target + i, n), logit = load(a.logits + i, n);
  const vec whole = target < 8388608.0f ? (target + 8388608.0f) - 8388608.0f : target;
  const ivec is_count = (target >= 0.0f) & (target == whole) & (target < INFINITY);
  const ivec sold = target > 0.0f;
  const vec y = at_least(target, splat(1));

  vec mu = load(a.mu + i, n), alpha = load(a.alpha + i, n), log_mu = {}, mu_slope, alpha_slope;
  if constexpr (RAW) {
    const Softplus raw_mu(mu), raw_alpha(alpha);
    const vec scale = load(a.scale + i, n);
    log_mu = mu < -20.0f ? mu + vlog(scale) : vlog(scale * raw_mu.value);
    mu = scale * raw_mu.value, alpha = raw_alpha.value;
    mu_slope = raw_mu.log_slope, alpha_slope = raw_alpha.log_slope;
  } else {
    log_mu = mu == 0.0f ? splat(-INFINITY) : vlog(at_most(mu, splat(1)) * 0x1p30f) - 20.7944154f;
    mu_slope = 1.0f / (y > 1.0f ? mu : at_least(mu, splat(FLOOR)));
    alpha_slope = 1.0f / at_least(alpha, splat(FLOOR));
  }
  Term term = truncated_nll(y, at_least(mu, splat(FLOOR)), at_least(alpha, splat(FLOOR)));
  term.nll += (mu < FLOOR) & (y > 1.0f) ? (y - 1.0f) * (std::log(FLOOR) - log_mu) : vec{};

  const Softplus event(sold ? -logit : logit);
  const ivec valid = is_count & (~sold | ((mu >= 0.0f) & (alpha >= 0.0f)));
  auto finish = [&](float* to, vec value) INLINED {
    store(to + i, kept ? (valid ? value : splat(NAN)) : vec{}, n);
  };
  finish(a.nll, event.value + (sold ? term.nll : vec{}));
  if (a.grads) {
    finish(a.grads, sold ? -event.sigmoid : event.sigmoid);
    finish(a.grads + a.n, sold ? term.dlog_mu * mu_slope : vec{});
    finish(a.grads + 2 * a.n, sold ? term.dlog_alpha * alpha_slope : vec{});
  }
}

template <bool RAW>
void hurdle_nll(const Hurdle& a) {
  constexpr i64 RUN = 4096;
  run_items(int(a.threads), ceil_div(a.n, RUN), [&](int, i64 run) {
    i64 i = run * RUN;
    const i64 end = std::min(a.n, i + RUN);
    for (; i + W <= end; i += W) hurdle_vector<RAW>(a, i, W);
    if (i < end) hurdle_vector<RAW>(a, i, end - i);
  });
}
