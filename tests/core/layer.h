// The experts and the layer against scalar code.
#pragma once

#include "harness.h"

struct LayerCase {
  Experts l{};
  Slots s;
  Gradients g;
  void *x, *y;
  Values xs, x_factors, dys, w_in, w_out, want_y, want_dx, want_dw_in, want_dw_out;
  Values want_db_in, want_db_out;

  // Only the experts alone take biases and transposed weights.
  LayerCase(bool large, bool alone, i64 multiple = 1) {
    const i64 n = upto(chance(3) ? 6 : large ? 70 : 280) - 1, E = upto(5), k = upto(E);
    const i64 d = round_up(upto(60) + 260 * large, multiple);
    const i64 h = round_up(upto(40) + 260 * large, multiple);
    l = {d, h, chance(2), upto(3) - 1, upto(4), nullptr, nullptr, nullptr};
    l.x_format = upto(3) - 1, l.y_format = HAS_PAIRS && !chance(4) ? BFLOAT16 : upto(3) - 1;
    reads_in_one_run = chance(2);
    if (chance(2))
      l.formula.function = upto(4) - 1, l.formula.interleaved = !l.ungated && chance(2);
    if (chance(3)) l.formula.alpha = 1.702, l.formula.offset = 1;
    // In bfloat16's coarse steps, a pre-activation could lie exactly on a rounder limit.
    if (chance(3)) l.formula.limit = 0.7071, l.formula.limits_after = chance(2);
    if (alone && chance(2)) l.in_transposed = !chance(4), l.out_transposed = !chance(4);
    if (alone && chance(2)) l.b_in = maybe(filled(E * l.in_rows())), l.b_out = maybe(filled(E * d));
    const i64 in = E * l.in_rows() * d, out = E * d * h;
    l.w_in = weights_of(l.format, in, d), l.w_out = weights_of(l.format, out, h);
    l.kept = chance(2) ? array(n * k * l.in_rows()) : nullptr;
    s = {n, k, E, array<i64>(n * k), nullptr, array<i64>(E), array<int32_t>(n * k)};
    g = {filled_as(l.y_format, n * d, 1), maybe(array(n * d)), nullptr,
         maybe(array_of(l.format, in)), maybe(array_of(l.format, out))};
    if (l.b_in) g.db_in = maybe(array(E * l.in_rows()));
    if (l.b_out) g.db_out = maybe(array(E * d));
    want_db_in = Values(E * l.in_rows()), want_db_out = Values(E * d);
    x = filled_as(l.x_format, n * d, 2), y = array_of(l.y_format, n * d);
    xs = decode(x, l.x_format, n * d), dys = decode(g.dy, l.y_format, n * d);
    w_in = decode(l.w_in, l.format, in), w_out = decode(l.w_out, l.format, out), x_factors = xs;
    for (Values* values : {&w_in, &w_out, &x_factors})
      for (double& value : *values) value = factor(value);
    want_y = want_dx = Values(n * d), want_dw_in = Values(in), want_dw_out = Values(out);
  }

  // Swaps the weights for int8 ones, which get no gradient.
  void quantise() {
    auto swap = [&](void*& data, const void*& scales, Values& values, i64 rows, i64 terms) {
      int8_t* bytes = array<int8_t>(values.size());
      const double size = 1 / (127 * std::sqrt(terms));
      float* own = array(s.experts * rows);
      // A power of two keeps each weight exact in bfloat16.
      for (i64 row = 0; row < s.experts * rows; ++row)
        own[row] = std::ldexp(1, std::ilogb(size) + int(rng() % 2));
      for (size_t i = 0; i < values.size(); ++i)
        bytes[i] = upto(256) - 129,
        values[i] = bytes[i] * own[i / (values.size() / s.experts / rows)];
      data = bytes, scales = own;
    };
    swap(l.w_in, l.in_scales, w_in, l.in_transposed ? l.d : l.in_rows(), l.d);
    swap(l.w_out, l.out_scales, w_out, l.out_transposed ? l.h : l.d, l.h);
    l.format = INT8, g.dw_in = g.dw_out = nullptr;
  }

  double factor(double value) const { return l.in_pairs() ? nearest_bfloat16(value) : value; }

  double curve(double g) const {
    switch (l.formula.function) {
      case SILU: return g / (1 + std::exp(-l.formula.alpha * g));
      case GELU: return g * std::erfc(-g / M_SQRT2) / 2;
      case GELU_TANH:
        return g * (1 + std::tanh(std::sqrt(2 / M_PI) * (g + 0.044715 * g * g * g))) / 2;
      default: return g > 0 ? g * g : 0;
    }
  }

  double unit(double gate, double up) const {
    const double limit = l.formula.limit;
    const double held =
        l.formula.limits_after ? std::min(curve(gate), limit) : curve(std::min(gate, limit));
    return l.ungated ? held : held * (std::clamp(up, -limit, limit) + l.formula.offset);
  }

  // Adds one slot's share of every result, and returns <dy, f_e(x)>.
  double add_slot(i64 token, i64 e, double weight) {
    const i64 d = l.d, h = l.h, all = l.in_rows();
    const double *xt = &x_factors[token * d], *dy = &dys[token * d];
    auto in = [&](i64 row, i64 i) {
      return e * all * d + (l.in_transposed ? i * all + row : row * d + i);
    };
    auto out = [&](i64 i, i64 j) { return e * d * h + (l.out_transposed ? j * d + i : i * h + j); };
    double score = 0;
    for (i64 i = 0; l.b_out && i < d; ++i) {
      want_y[token * d + i] += weight * l.b_out[e * d + i];
      want_db_out[e * d + i] += weight * dy[i], score += dy[i] * l.b_out[e * d + i];
    }
    for (i64 j = 0; j < h; ++j) {
      const bool in_turn = l.formula.interleaved;
      const i64 rows[] = {in_turn ? 2 * j : j, in_turn ? 2 * j + 1 : all - h + j};
      double pre[2] = {}, back = 0;
      for (int half : {0, 1}) {
        for (i64 i = 0; i < d; ++i) pre[half] += w_in[in(rows[half], i)] * xt[i];
        if (l.b_in) pre[half] += l.b_in[e * all + rows[half]];
      }
      const double value = unit(pre[0], pre[1]), act = factor(weight * value);
      for (i64 i = 0; i < d; ++i) {
        want_y[token * d + i] += act * w_out[out(i, j)];
        want_dw_out[out(i, j)] += act * dy[i], back += w_out[out(i, j)] * dy[i];
      }
      score += back * value;
      for (int half = 0; half < all / h; ++half) {
        constexpr double STEP = 1e-8;
        auto moved = [&](double by) { return unit(pre[0] + !half * by, pre[1] + half * by); };
        const double dpre = weight * back * (moved(STEP) - moved(-STEP)) / (2 * STEP);
        want_db_in[e * all + rows[half]] += dpre;
        const double rounded = factor(dpre);
        for (i64 i = 0; i < d; ++i) {
          want_dw_in[in(rows[half], i)] += rounded * xt[i];
          want_dx[token * d + i] += rounded * w_in[in(rows[half], i)];
        }
      }
    }
    return score;
  }

  void compare_all() const {
    compare("db_in", g.db_in, want_db_in), compare("db_out", g.db_out, want_db_out);
    require(slots_in_range(s), "the slots' order");
    compare("y", y, want_y, l.y_format, 0, l.in_pairs());
    compare("dx", g.dx, want_dx, FLOAT32, 0, l.in_pairs());
    compare("dw_in", g.dw_in, want_dw_in, l.format, 0, l.in_pairs());
    compare("dw_out", g.dw_out, want_dw_out, l.format, 0, l.in_pairs());
  }
};

inline void check_experts(bool large) {
  LayerCase c(large, true);
  if (chance(4)) c.quantise();
  Slots& s = c.s;
  s.weights = filled(s.size()), c.g.dweights = maybe(array(s.size()));
  Values dweights(s.size());
  for (i64 slot = 0; slot < s.size(); ++slot) {
    s.expert[slot] = upto(s.experts + 2) - 2;
    if (s.is_expert(s.expert[slot]))
      dweights[slot] = c.add_slot(slot / s.k, s.expert[slot], s.weights[slot]);
  }
  Call call{false, {}, c.l, s, c.x, nullptr, c.y};
  call.buffer = array(shmoe_forward_scratch(&call)), shmoe_forward(&call);
  shmoe_backward(&call, &c.g, nullptr, nullptr, array(shmoe_backward_scratch(&call, &c.g)));
  c.compare_all(), compare("dweights", c.g.dweights, dweights);

  // Less room gives the plans of a machine with many threads: short tiles, which workers share.
  const i64 room = shmoe_backward_scratch(&call, &c.g) * upto(9) / 10;
  c.l.threads += upto(4) - 1;
  if (c.l.format == INT8) return;
  c.g = {c.g.dy, array(s.n * c.l.d), array(s.size()), array_of(c.l.format, c.w_in.size()),
         array_of(c.l.format, c.w_out.size()), c.g.db_in, c.g.db_out};
  float* buffer = array(scratch_size<BackwardScratch>(c.l, s, c.g, room));
  experts_backward(c.l, s, c.l.like_x(c.x), c.g,
                   scratch_of<BackwardScratch>(0, buffer, c.l, s, c.g, room));
  c.compare_all(), compare("dweights", c.g.dweights, dweights);
}

// Rounding the tokens is coarse, so this shows a wrong index or scale, and Python tests the rest.
inline void check_integer_pass(bool large) {
  LayerCase c(large, true);
  while (c.l.d % 4 || c.l.h % 4 || c.l.d < 16 || c.l.h < 16 || c.l.y_format != BFLOAT16)
    c = LayerCase(large, true);
  c.l.in_transposed = c.l.out_transposed = false, c.l.may_round_tokens = true;
  c.quantise();
  Slots& s = c.s;
  s.weights = filled(s.size());
  for (i64 slot = 0; slot < s.size(); ++slot)
    c.add_slot(slot / s.k, s.expert[slot] = upto(s.experts) - 1, s.weights[slot]);
  Call call{false, {}, c.l, s, c.x, nullptr, c.y};
  call.buffer = array(shmoe_forward_scratch(&call)), shmoe_forward(&call);
  compare("y by integers", c.y, c.want_y, BFLOAT16, 0, 8);
}

// Gives false if a rounding could have closed others.
inline bool close_worst_groups(Values& ranks, i64 groups, i64 top_groups) {
  if (top_groups == groups) return true;
  const i64 size = ranks.size() / groups;
  std::vector<std::pair<double, i64>> totals;
  for (i64 g = 0; g < groups; ++g) {
    Values own(ranks.begin() + g * size, ranks.begin() + (g + 1) * size);
    std::sort(own.rbegin(), own.rend());
    totals.push_back({own[0] + (size > 1 ? own[1] : 0), g});
  }
  std::sort(totals.rbegin(), totals.rend());
  for (i64 place = top_groups; place < groups; ++place)
    std::fill_n(&ranks[totals[place].second * size], size, -INFINITY);
  return totals[top_groups - 1].first > totals[top_groups].first + 1e-5;
}

inline void check_layer(bool large) {
  LayerCase c(large, false);
  const Slots& s = c.s;
  const i64 n = s.n, d = c.l.d, E = s.experts, exact = chance(2), format = upto(3) - 1;
  Router r{d, format, exact, exact || chance(2), !exact && chance(2), 1, 1, c.l.threads};
  if (const i64 groups = upto(E); E % groups == 0)
    r.groups = groups, r.top_groups = std::max(upto(groups), ceil_div(s.k, E / groups));
  if (chance(4)) {
    i64* given = array<i64>(s.size());
    for (i64 slot = 0; slot < s.size(); ++slot) given[slot] = (slot / s.k + slot % s.k) % E;
    r.given = given;
  }
  r.weight = weights_of(format, E * d, d), r.probs = array(n * E), r.bias = maybe(filled(E));
  const uint8_t* mask = maybe(flags(n));
  float *dprobs = filled(n * E), *drouter = maybe(array(E * d));
  const bool poisoned = n && chance(8);  // then it need only stay inside its arrays
  const float poison = chance(2) ? NAN : INFINITY;
  if (poisoned) add_to({c.l.like_x(c.x).from(0, rng() % (n * d))}, &poison, 0, 1, 1);
  Call call{true, r, c.l, s, c.x, mask, c.y};
  call.buffer = array(shmoe_forward_scratch(&call)), shmoe_forward(&call);
  shmoe_backward(&call, &c.g, poisoned ? nullptr : dprobs, drouter,
                 array(shmoe_backward_scratch(&call, &c.g)));
  if (poisoned) return;

  const Values router = decode(r.weight, format, E * d);
  Values probs(n * E), want_drouter(E * d);
  double largest_term = 0;  // of drouter, before dp and its mean cancel
  for (i64 t = 0; t < n; ++t) {
    if (mask && !mask[t]) continue;
    Values p(E), chosen(E), dp(E);
    for (i64 e = 0; e < E; ++e) p[e] = dot(&router[e * d], &c.xs[t * d], d);
    if (r.is_sigmoid)
      for (double& score : p) score = 1 / (1 + std::exp(-score));
    else
      p = softmax_of(p);
    std::copy(p.begin(), p.end(), &probs[t * E]);
    Values left = p;
    for (i64 e = 0; r.bias && e < E; ++e) left[e] += r.bias[e];
    const bool is_clear = close_worst_groups(left, r.groups, r.top_groups);
    double total = 0, shift = 0, mean = 0;
    for (i64 j = 0; j < s.k; ++j) {
      const i64 e = s.expert[t * s.k + j];
      const bool is_best = left.at(e) > *std::max_element(left.begin(), left.end()) - 1e-6;
      require(r.given ? e == r.given[t * s.k + j] : is_best || !is_clear, "the choice of experts");
      total += chosen[e] = p[e], left[e] = -INFINITY;
    }
    if (!r.normalizes) total = 1;
    for (i64 e = 0; e < E; ++e)
      shift += chosen[e] / total * (dp[e] = c.add_slot(t, e, chosen[e] / total));
    for (i64 e = 0; e < E; ++e) {
      if (!exact) dp[e] = chosen[e] ? (dp[e] - r.normalizes * shift) / total : 0;
      mean += p[e] * (dp[e] += dprobs[t * E + e]);
    }
    for (i64 e = 0; e < E; ++e)
      for (i64 i = 0; i < d; ++i) {
        const double dlogit = r.is_sigmoid ? p[e] * (1 - p[e]) * dp[e] : p[e] * (dp[e] - mean);
        want_drouter[e * d + i] += dlogit * c.xs[t * d + i];
        largest_term = std::max(largest_term, std::abs(p[e] * dp[e] * c.xs[t * d + i]));
        c.want_dx[t * d + i] += dlogit * router[e * d + i];
      }
  }
  c.compare_all();
  compare("probs", r.probs, probs);  // the router never rounds
  // A sum that all but cancels still holds a few float32 roundings of its terms: 2e-5 / 64.
  compare("drouter", drouter, want_drouter, FLOAT32, std::max(1e-6, largest_term / 64),
          exact && c.l.in_pairs());
}
