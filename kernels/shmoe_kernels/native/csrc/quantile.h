// Counts from uniforms or normals, by the inverse CDF. torch/quantile.py has the same search.
//
// Vectors of floats add up the first counts' chances. A draw that lies beyond them, or so near a
// step of the CDF that rounding could decide it, is settled alone in double precision.
#pragma once

#include "negative_binomial.h"

// Mirrors `_Quantiles` in quantile.py.
struct Quantiles {
  i64 rows, n, normal, threads;
  const float *logits, *mu, *alpha, *draws;  // [n] each, and [rows, n]
  float* counts;
};

// A negative binomial given y > 0, in double precision.
struct Sizes {
  static constexpr double LARGEST = 0x1p53;
  static constexpr int WALKED = 256, NEWTON_STEPS = 24, MOST_TERMS = 20000;
  double mu, alpha, z, t, positive;

  Sizes(double mu, double alpha)
      : mu(mu), alpha(alpha), z(mu * alpha), t(std::log1p(z) / alpha), positive(-std::expm1(-t)) {}

  static double stirling(double x) {
    if (x < 8) {
      double product = x;
      for (int i = 1; i < 8; ++i) product *= x + i;
      const double shift = (x + 7.5) * std::log(x + 8) - (x - 0.5) * std::log(x) - 8;
      return stirling(x + 8) + shift - std::log(product);
    }
    const double q = 1 / (x * x);
    // To the last bit, since a tail is 1 / P(y > 0), which can be 1e7, less a multiple of a mass.
    const double rest = 1 / 1680.0 - q * (1 / 1188.0 - q * (691 / 360360.0 - q / 156));
    return (1 / 12.0 - q * (1 / 360.0 - q * (1 / 1260.0 - q * rest))) / x;
  }

  static double log_of(double x, double less_one) {
    return x < 0.5 ? std::log(x) : std::log1p(less_one);
  }

  double mass(double y) const {
    const double r = 1 / alpha, gap = (y - mu) / (1 + z), ratio = (1 + alpha * y) / (1 + z);
    const double deviance =
        y * log_of(y / (mu * ratio), gap / (mu * ratio)) - r * log_of(ratio, alpha * gap);
    const double rest = stirling(y + r) - stirling(y) - stirling(r) - deviance;
    return std::exp(rest) / (std::sqrt(6.283185307179586 * y * (1 + alpha * y)) * positive);
  }

  static double beta_fraction(double a, double b, double x, double y) {
    const double lead = a * y - b * x + 1;
    double value = a * lead / (a + 1), c = value, d = 0;
    for (int m = 1; m < MOST_TERMS; ++m) {
      const double over = 1 / (a + 2 * m - 1), share = m * (b - m) * x * over;
      const double above = (a + (m - 1)) * (a + b + (m - 1)) * x * share * over;  // a may be tiny
      const double below = m + share + (a + m) * (lead + m * (1 + y)) / (a + 2 * m + 1);
      c = below + above / c, d = 1 / (below + above * d), value *= c * d;
      if (!(std::abs(c * d - 1) > 1e-14)) break;
    }
    return value;
  }

  // The least count above `below` whose tail is at most `wanted`: Newton's method on its log.
  double search(double wanted, double below) const {
    const double r = 1 / alpha, x = z / (1 + z), y = 1 / (1 + z);
    double above = LARGEST, probe = std::round(mu / positive);
    for (int steps = 1; above > below + 1; ++steps) {
      probe = std::clamp(probe, below + 1, above - 1);
      const double a = probe + 1, next = mass(a);
      const double tail = (a + 1) * y > (r + 1) * x
                              ? next * a / beta_fraction(a, r, x, y)
                              : 1 / positive - next * a / beta_fraction(r, a, y, x);
      (tail <= wanted ? above : below) = probe;
      const double newton = probe + std::log(tail / wanted) * tail / next;
      const double middle = above > 4 * below ? 2 * below + 1 : (below + above) / 2;
      const bool is_useful = newton > below - 1 && newton < above + 1 && steps < NEWTON_STEPS;
      probe = is_useful ? std::ceil(newton) : std::floor(middle);
    }
    return above;
  }

  double quantile(double wanted) const {
    if (mu > WALKED) return search(wanted, 0);
    const double ratio = mu / (1 + z);
    double chance = ratio * std::exp(-t) / positive, tail = 1;
    for (int k = 1; k <= WALKED; ++k) {
      if ((tail -= chance) <= wanted) return k;
      chance *= ratio * (1 + k * alpha) / (k + 1);
    }
    return search(wanted, WALKED);
  }
};

OUTLINED float exact_count(const Quantiles& a, i64 i, double draw) {
  const double rest = a.normal ? std::erfc(draw * 0.7071067811865476) / 2 : 1 - draw;
  const double logit = a.logits[i], mu = a.mu[i], alpha = a.alpha[i];
  const bool is_valid = rest >= 0 && rest <= 1 && mu >= 0 && alpha >= 0 && mu + alpha < INFINITY;
  if (!is_valid || std::isnan(logit)) return NAN;
  if (rest == 0) return INFINITY;
  const double wanted = rest * (1 + std::exp(-logit));
  if (wanted >= 1) return 0;
  return float(Sizes(std::max<double>(mu, FLOOR), std::max<double>(alpha, FLOOR)).quantile(wanted));
}

INLINE bool any(ivec mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(SHMOE_AVX2)
  return _mm256_movemask_ps((__m256)mask);
#else
  int32_t found = 0;
  UNROLL for (int lane = 0; lane < W; ++lane) found |= mask[lane];
  return found;
#endif
}

// P(Z > x) to within 3e-7, by Abramowitz and Stegun's 26.2.17.
INLINE vec normal_tail(vec x) {
  const vec t = 1.0f / (1.0f + 0.2316419f * vabs(x));
  const vec series = polynomial(t, 0.319381530f, -0.356563782f, 1.781477937f, -1.821255978f,
                                1.330274429f);
  const vec tail = 0.398942280f * vexp(-0.5f * x * x) * t * series;
  return x < 0.0f ? 1.0f - tail : tail;
}

// W distributions side by side, for all the draws in some rows.
inline void count_lanes(const Quantiles& a, i64 i, i64 first_row, i64 end_row) {
  constexpr int WALKED = 96;
  constexpr float DOUBT = 2e-5f;  // above the float32 sums' error, up to t = MOST_T
  constexpr float MOST_T = 30;
  const i64 n = std::min<i64>(W, a.n - i);
  const vec logit = load(a.logits + i, n), given_mu = load(a.mu + i, n);
  const vec given_alpha = load(a.alpha + i, n), mu = at_least(given_mu, splat(FLOOR));
  const vec alpha = at_least(given_alpha, splat(FLOOR)), p = sigmoid(logit);
  const Truncated nb(mu, alpha);
  const vec ratio = mu / (1.0f + nb.z), growth = ratio * alpha;
  const vec one = p * nb.mean * nb.p0 / (1.0f + nb.z);  // P(y = 1)
  const ivec is_plain = (given_mu >= 0.0f) & (given_alpha >= 0.0f) & (p >= 0.0f) & (nb.z < 1e30f);

  for (i64 row = first_row; row < end_row; ++row) {
    const float* draws = a.draws + row * a.n + i;
    const vec draw = load(draws, n), rest = a.normal ? normal_tail(draw) : 1.0f - draw;
    // `over` is P(y > count) - rest. The count is the first at which that is no more than 0.
    vec over = p - rest, chance = one, count = {};
    ivec doubtful = ~(is_plain & (rest > DOUBT) & (rest <= 1.0f)) | (vabs(over) < DOUBT);
    doubtful |= (nb.t > MOST_T) & (over > 0.0f);
    ivec open = ~doubtful & (over > 0.0f);
    for (int k = 1; k <= WALKED && any(open); ++k) {
      count = open ? splat(float(k)) : count;
      over -= chance;
      doubtful |= open & (vabs(over) < DOUBT);
      open &= over > 0.0f;
      chance = open ? chance * (ratio + float(k) * growth) * (1.0f / float(k + 1)) : vec{};
    }
    float* counts = a.counts + row * a.n + i;
    store(counts, count, n);
    if (any(doubtful |= open))
      for (int lane = 0; lane < n; ++lane)
        if (doubtful[lane]) counts[lane] = exact_count(a, i + lane, draws[lane]);
  }
}

inline void hurdle_counts(const Quantiles& a) {
  constexpr i64 COLUMNS = 256, ROWS_AT_ONCE = 16;  // which stay in the first cache
  const i64 strips = ceil_div(a.n, COLUMNS), items = strips * ceil_div(a.rows, ROWS_AT_ONCE);
  run_items(workers_for(20.0 * a.rows * a.n, a.threads), items, [&](int, i64 item) {
    const i64 first = item % strips * COLUMNS, row = item / strips * ROWS_AT_ONCE;
    for (i64 i = first; i < std::min(a.n, first + COLUMNS); i += W)
      count_lanes(a, i, row, std::min(a.rows, row + ROWS_AT_ONCE));
  });
}
