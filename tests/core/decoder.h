// The likelihood, attention and the rollout against scalar code.
#pragma once

#include "harness.h"

inline double softplus(double x) { return std::log1p(std::exp(x)); }
inline double chance_of_zero(double mu, double alpha) {
  return std::pow(1 + alpha * mu, -1 / alpha);
}

inline double textbook_nll(i64 zeros, double y, const double (&p)[4], bool is_raw) {
  const double mu = is_raw ? p[SCALE] * softplus(p[MU]) : p[MU], logit = p[LOGITS];
  const double r = 1 / (is_raw ? softplus(p[ALPHA]) : p[ALPHA]), p0 = chance_of_zero(mu, 1 / r);
  const double ways = std::lgamma(y + r) - std::lgamma(r) - std::lgamma(y + 1);
  const double plain = -ways - y * std::log(mu / (mu + r)) - std::log(p0);
  if (zeros == PLAIN) return plain;
  if (zeros == INFLATED) return softplus(logit) + (y ? plain : -std::log(std::exp(logit) + p0));
  return y ? softplus(-logit) + plain + std::log(1 - p0) : softplus(logit);
}

// Each tensor repeats along some of three dimensions. A result that does has a part for each tile.
inline void check_likelihood() {
  const i64 sizes[] = {upto(2), upto(40) - 1, upto(chance(2) ? 20 : 700)};
  const i64 tile[] = {1, upto(50), upto(700)}, zeros = upto(3) - 1;
  i64 strides[INPUTS + RESULTS][3], sums[RESULTS][2];
  Likelihood a{{3, tile[1], tile[2], sizes, strides[0], sums[0]}, zeros, upto(4)};
  const bool has[] = {true, true, zeros != PLAIN, zeros == HURDLE && chance(2),
                      true, chance(2), chance(2)};
  for (int i = 0; i < INPUTS; ++i) {
    i64 n = upto(2);
    for (int dim = 2; dim >= 0; --dim)
      strides[i][dim] = chance(4) ? 0 : n, n *= strides[i][dim] ? sizes[dim] : 1;
    float* values = i == LOGITS ? filled(n, -4, 4) : filled(n, 0.1, 4);
    for (i64 j = 0; i == TARGET && j < n; ++j)
      values[j] = chance(2) ? 0 : zeros == HURDLE || chance(2) ? upto(9) : values[j];
    a.inputs[i] = !has[i] ? nullptr : i == MASK ? (void*)flags(n) : values;
  }
  Values expected[RESULTS];
  for (int r = 0; r < RESULTS; ++r) {
    i64 n = 1;
    for (int dim = 2; dim >= 0; --dim) {
      const bool adds = dim && (sums[r][dim - 1] = chance(2));
      strides[INPUTS + r][dim] = n, n *= adds ? ceil_div(sizes[dim], tile[dim]) : sizes[dim];
    }
    expected[r] = Values(n);
    a.results[r] = r == NLL || (has[r - 1] && chance(2)) ? array(n) : nullptr;
  }
  shmoe_nll(&a);

  double largest[RESULTS] = {};  // term, since a sum may cancel
  for (i64 at = 0; at < sizes[0] * sizes[1] * sizes[2]; ++at) {
    const i64 index[] = {at / sizes[2] / sizes[1], at / sizes[2] % sizes[1], at % sizes[2]};
    auto read = [&](int i) -> double {
      const i64 j = i64(dot(index, strides[i], 3));
      return !has[i] ? 1 : i == MASK ? ((uint8_t*)a.inputs[i])[j] : ((float*)a.inputs[i])[j];
    };
    auto loss = [&](int which, double step) {
      double p[] = {read(MU), read(ALPHA), read(LOGITS), read(SCALE)};
      p[which] += step;
      return read(MASK) * read(WEIGHT) * textbook_nll(zeros, read(TARGET), p, has[SCALE]);
    };
    for (int r = 0; r < RESULTS; ++r) {
      if (!a.results[r]) continue;
      const i64 place[] = {index[0], index[1] / (sums[r][0] ? tile[1] : 1),
                           index[2] / (sums[r][1] ? tile[2] : 1)};
      const double term = r == NLL ? loss(0, 0) : (loss(r - 1, 1e-6) - loss(r - 1, -1e-6)) / 2e-6;
      expected[r][i64(dot(place, strides[INPUTS + r], 3))] += term;
      largest[r] = std::max(largest[r], std::abs(term));
    }
  }
  for (int r = 0; r < RESULTS; ++r)
    compare("the likelihood", a.results[r], expected[r], FLOAT32, std::max(1.0, largest[r]));
}

inline void check_counts() {
  const i64 rows = upto(20), n = upto(70);
  const Quantiles a{rows, n, 0, upto(4), filled(n, -3, 3), filled(n, 0.1, upto(300)),
                    filled(n, 0.1, 2), filled(rows * n, 0, 0.999), array(rows * n)};
  shmoe_hurdle_counts(&a);

  Values counts(rows * n);
  for (i64 at = 0; at < rows * n; ++at) {
    const double mu = a.mu[at % n], alpha = a.alpha[at % n], p0 = chance_of_zero(mu, alpha);
    const double p = 1 / (1 + std::exp(-double(a.logits[at % n])));
    for (double cdf = 1 - p, chance = p * p0 / (1 - p0); cdf < a.draws[at]; cdf += chance) {
      chance *= mu * (1 + counts[at] * alpha) / ((1 + alpha * mu) * (counts[at] + 1));
      ++counts[at];
    }
  }
  compare("counts", a.counts, counts);
}

// One query's output. Given dout, it adds to dq and to the series' dkv.
#ifdef __clang__
__attribute__((optnone))  // Clang 14 crashes as it vectorises this for AVX-512
#endif
inline Values attend_once(const Attention& a, i64 b, const Values& q, const float* dout = nullptr,
                          double* dq = nullptr, double* dkv = nullptr) {
  const i64 d = a.d, width = a.width();
  const uint8_t* mask = a.mask + b * a.keys;
  const float* kv = a.kv + b * a.keys * 2 * d;
  Values out(d), p(a.keys);
  for (i64 head = 0; head < d && std::count(mask, mask + a.keys, 1); head += width) {
    for (i64 key = 0; key < a.keys; ++key)
      p[key] =
          mask[key] ? dot(&q[head], kv + key * 2 * d + head, width) / std::sqrt(width) : -INFINITY;
    p = softmax_of(p);
    for (i64 key = 0; key < a.keys; ++key)
      for (i64 j = head; j < head + width; ++j) out[j] += p[key] * kv[(2 * key + 1) * d + j];
    for (i64 key = 0; key < a.keys && dout; ++key) {
      const double gap = dot(dout + head, kv + (2 * key + 1) * d + head, width) -
                         dot(dout + head, &out[head], width);
      for (i64 j = head; j < head + width; ++j) {
        dq[j] += p[key] * gap / std::sqrt(width) * kv[key * 2 * d + j];
        dkv[key * 2 * d + j] += p[key] * gap / std::sqrt(width) * q[j];
        dkv[(2 * key + 1) * d + j] += p[key] * dout[j];
      }
    }
  }
  return out;
}

inline void check_attention(const Attention& a) {
  const i64 d = a.d, size = a.batch * a.queries * d, memory = a.keys * 2 * d;
  float *out = array(size), *dout = filled(size), *dq = array(size), *dkv = array(a.batch * memory);
  shmoe_attention_forward(&a, out, array(shmoe_attention_scratch(&a)));
  shmoe_attention_backward(&a, dout, dq, dkv, array(shmoe_attention_scratch(&a)));
  Values want, want_dq(size), want_dkv(a.batch * memory);
  for (i64 at = 0; at < size; at += d) {
    const i64 b = at / (a.queries * d);
    const Values q(a.q + at, a.q + at + d);
    for (double value : attend_once(a, b, q, dout + at, &want_dq[at], &want_dkv[b * memory]))
      want.push_back(value);
  }
  compare("attention", out, want), compare("dq", dq, want_dq, FLOAT32, 0.01),
      compare("dkv", dkv, want_dkv);
}

// sum += weight x + bias
inline Values linear(const float* weight, const Values& x, const float* bias, Values sum) {
  for (size_t i = 0; i < sum.size(); ++i)
    sum[i] += dot(weight + i * x.size(), x.data(), x.size()) + (bias ? bias[i] : 0);
  return sum;
}

inline Values normed(Values x, const float* gain, const float* shift) {
  double mean = 0, variance = 0;
  for (double value : x) mean += value / x.size();
  for (double value : x) variance += (value - mean) * (value - mean) / x.size();
  for (size_t i = 0; i < x.size(); ++i)
    x[i] = (x[i] - mean) / std::sqrt(variance + 1e-5) * gain[i] + shift[i];
  return x;
}

inline void check_rollout(const Attention& a) {
  const i64 B = a.batch, T = a.queries, d = a.d, h = upto(40);
  auto small = [](i64 n) { return filled(n, -0.3, 0.3); };
  float* forced = maybe(filled(B * T, 0, 5));
  for (i64 i = 0; i < B * T && forced; ++i) forced[i] = chance(2) ? NAN : forced[i];
  const Rollout r{B,
                  T,
                  a.keys,
                  d,
                  a.heads,
                  h,
                  a.threads,
                  a.q,
                  a.kv,
                  a.mask,
                  filled(B, 0, 5),
                  filled(B, 0.5, 2),
                  forced,
                  small(d),
                  small(d * d),
                  small(d * d),
                  small(d),
                  small(d),
                  small(h * d),
                  small(h),
                  small(d * h),
                  small(d),
                  small(d),
                  small(d),
                  small(3 * d),
                  small(3),
                  array(B * T),
                  array(3 * B * T)};
  shmoe_rollout(&r, array(shmoe_rollout_scratch(&r)));

  Values want_previous, want_raw;
  double previous = 0;
  for (i64 at = 0; at < B * T; ++at) {
    const i64 b = at / T;
    want_previous.push_back(previous = at % T ? previous : r.last[b]);
    Values x(r.known + at * d, r.known + (at + 1) * d);
    x = linear(r.feedback, {std::log1p(previous)}, nullptr, x);
    x = linear(r.out, attend_once(a, b, linear(r.query, x, nullptr, Values(d))), nullptr, x);
    Values hidden = linear(r.ff_in, normed(x, r.ff_gain, r.ff_shift), r.ff_in_bias, Values(h));
    for (double& value : hidden) value = std::max(value, 0.0);
    x = linear(r.ff_out, hidden, r.ff_out_bias, x);
    const Values raw = linear(r.head, normed(x, r.gain, r.shift), r.head_bias, Values(3));
    want_raw.insert(want_raw.end(), raw.begin(), raw.end());
    const double mu = r.scale[b] * softplus(raw[1]),
                 sale = 1 / (1 + std::exp(-raw[0]) / r.scale[b]);
    previous = forced && !std::isnan(forced[at])
                   ? forced[at]
                   : sale * mu / (1 - chance_of_zero(mu, softplus(raw[2])));
  }
  compare("the rollout's inputs", r.previous, want_previous),
      compare("the rollout", r.raw, want_raw);
}

inline void check_decoder() {
  const i64 b = upto(20), t = upto(chance(2) ? 60 : 8), keys = upto(30), heads = upto(3),
            d = heads * (2 + upto(16));
  Attention a{b, t, keys, d, heads, upto(4), false};
  a.q = filled(b * t * d), a.kv = filled(b * keys * 2 * d), a.mask = flags(b * keys);
  check_attention(a), check_rollout(a);
}
