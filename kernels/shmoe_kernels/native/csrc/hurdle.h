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
    // log(1 + e) = 2 atanh(s) with s = e / (2 + e) <= 1 / 3. One division serves both quotients.
    const vec e = vexp(-vabs(x)), both = 1.0f / ((1.0f + e) * (2.0f + e));
    const vec inverse = both * (2.0f + e), half = both * (1.0f + e), s2 = e * half * (e * half);
    const vec s4 = s2 * s2, even = polynomial(s4, 2.0f, 2 / 5.0f, 2 / 9.0f, 2 / 13.0f);
    const vec ratio = half * (even + s2 * polynomial(s4, 2 / 3.0f, 2 / 7.0f, 2 / 11.0f, 2 / 15.0f));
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
    vec a = gap / ratio;
    vec b = t * (0.5f + t * polynomial(t * t, 1 / 12.0f, -1 / 720.0f, 1 / 30240.0f));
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
          ((y == 1.0f) & (nb.t < 0.5f)) ? nb.z * over_z - nb.mean * nb.slope : spread};
}

// Every `stride`-th value. A stride of 0 repeats one.
template <class T>
struct Strided {
  const T* data;
  i64 stride;

  INLINE T operator[](i64 i) const { return data[i * stride]; }
};

// Mirrors `_Hurdle` in hurdle.py. With `scale`, mu and alpha are the head's raw outputs.
struct Hurdle {
  i64 n, threads;
  Strided<float> logits, mu, alpha, target, scale;
  Strided<uint8_t> mask;
  float *nll, *grads;  // [n], and [3, n] or null
};

// A run of elements. Only a sale needs the costly formulas, so the sales are set side by side.
struct HurdleRun {
  static constexpr int SIZE = 512;

  int32_t at[SIZE];  // -1 for each element that is a sale, and then the sales' places
  float y[SIZE + W], mu[SIZE + W], alpha[SIZE + W], scale[SIZE + W];
};

// Whether there was a sale, for n <= W elements from i on: all that there is to say of the others.
INLINE void event_terms(const Hurdle& a, i64 i, i64 n, i64 first, HurdleRun& run) {
  auto fetch = [&](Strided<float> from) INLINED {
    if (from.stride == 1) return load(from.data + i, n);
    vec values = {};
    UNROLL for (int lane = 0; lane < W; ++lane) values[lane] = from[i + std::min<i64>(lane, n - 1)];
    return values;
  };
  ivec kept = -1 + ivec{};
  if (a.mask.data)
    UNROLL for (int lane = 0; lane < W; ++lane)
      kept[lane] = a.mask[i + std::min<i64>(lane, n - 1)] ? -1 : 0;

  const vec target = fetch(a.target), logit = fetch(a.logits);
  const vec whole = target < 8388608.0f ? (target + 8388608.0f) - 8388608.0f : target;
  const ivec is_count = (target >= 0.0f) & (target == whole) & (target < INFINITY);
  const ivec sold = target > 0.0f;
  const Softplus event(sold ? -logit : logit);
  auto finish = [&](float* to, vec value) INLINED {
    store(to + i, kept ? (is_count ? value : splat(NAN)) : vec{}, n);
  };
  finish(a.nll, event.value);
  if (a.grads) {
    finish(a.grads, sold ? -event.sigmoid : event.sigmoid);
    finish(a.grads + a.n, vec{}), finish(a.grads + 2 * a.n, vec{});
  }

  const ivec is_sale = kept & is_count & sold;
  std::memcpy(run.at + (i - first), &is_sale, sizeof is_sale);
}

// The size of W sales from the j-th on. It leaves the three results in place of y, mu and alpha,
// and in `scale` 0, or NaN where a parameter is negative.
template <bool RAW>
INLINE void size_terms(HurdleRun& run, int j) {
  const vec y = load(run.y + j);
  vec mu = load(run.mu + j), alpha = load(run.alpha + j), mu_slope, alpha_slope;
  const vec given_mu = mu;
  if constexpr (RAW) {
    const Softplus raw_mu(mu), raw_alpha(alpha);
    mu = load(run.scale + j) * raw_mu.value, alpha = raw_alpha.value;
    mu_slope = raw_mu.log_slope, alpha_slope = raw_alpha.log_slope;
  } else {
    mu_slope = 1.0f / (y > 1.0f ? mu : at_least(mu, splat(FLOOR)));
    alpha_slope = 1.0f / at_least(alpha, splat(FLOOR));
  }
  Term term = truncated_nll(y, at_least(mu, splat(FLOOR)), at_least(alpha, splat(FLOOR)));
  if (const ivec floored = (mu < FLOOR) & (y > 1.0f); sum(floored ? splat(1) : vec{})) {
    vec log_mu;
    if constexpr (RAW)
      log_mu = given_mu < -20.0f ? given_mu + vlog(load(run.scale + j)) : vlog(mu);
    else
      log_mu = mu == 0.0f ? splat(-INFINITY) : vlog(at_most(mu, splat(1)) * 0x1p30f) - 20.7944154f;
    term.nll += floored ? (y - 1.0f) * (std::log(FLOOR) - log_mu) : vec{};
  }
  const vec fault = ((mu >= 0.0f) & (alpha >= 0.0f)) ? vec{} : splat(NAN);
  store(run.y + j, term.nll + fault), store(run.scale + j, fault);
  store(run.mu + j, term.dlog_mu * mu_slope + fault);
  store(run.alpha + j, term.dlog_alpha * alpha_slope + fault);
}

template <bool RAW>
void hurdle_run(const Hurdle a, i64 first, i64 end) {
  HurdleRun run;
  i64 i = first;
  for (; i + W <= end; i += W) event_terms(a, i, W, first, run);
  if (i < end) event_terms(a, i, end - i, first, run);

  int sales = 0;
  _Pragma("GCC unroll 4") for (int j = 0; j < end - first; ++j) {
    const int32_t is_sale = run.at[j];
    run.at[sales] = j, sales -= is_sale;
  }
  for (int j = 0; j < sales; ++j) {
    i = first + run.at[j];
    run.y[j] = a.target[i], run.mu[j] = a.mu[i], run.alpha[j] = a.alpha[i];
    if constexpr (RAW) run.scale[j] = a.scale[i];
  }
  for (float* values : {run.y, run.mu, run.alpha, run.scale}) store(values + sales, splat(1));
  for (int j = 0; j < sales; j += W) size_terms<RAW>(run, j);
  for (int j = 0; j < sales; ++j) {
    i = first + run.at[j];
    a.nll[i] += run.y[j];
    if (!a.grads) continue;
    a.grads[i] += run.scale[j];
    a.grads[a.n + i] = run.mu[j], a.grads[2 * a.n + i] = run.alpha[j];
  }
}

inline void hurdle_nll(const Hurdle& a) {
  constexpr i64 ITEM = 8 * HurdleRun::SIZE;
  const auto run = a.scale.data ? hurdle_run<true> : hurdle_run<false>;
  run_items(int(a.threads), ceil_div(a.n, ITEM), [&](int, i64 item) {
    const i64 end = std::min(a.n, (item + 1) * ITEM);
    for (i64 first = item * ITEM; first < end; first += HurdleRun::SIZE)
      run(a, first, std::min(end, first + HurdleRun::SIZE));
  });
}
