// The router: probs = softmax or sigmoid(x router'), each token's k best experts, and their
// gradients.
#pragma once

#include "dots.h"
#include "project.h"
#include "slots.h"

// Mirrors its part of `_pack_call` in structs.py.
struct Router {
  i64 d, format, exact, normalizes, is_sigmoid;  // exact: the straight-through gate
  i64 groups, top_groups, threads;
  void* weight;       // [E, d]
  float* probs;       // [N, E]
  const float* bias;  // [E] or null, for the choice alone
  const i64* given;   // [N, k] or null: experts that take the place of the choice

  Matrix matrix() const { return {weight, d, format}; }
  bool limits_groups() const { return top_groups < groups; }
};

constexpr int MOST_GROUPS = 64;  // as in interface.py

struct RouterWorker {
  Intake intake;
  Panels x, logits, strips;
  float *arranged, *drouter;

  RouterWorker(Arena& arena, const Router& r, const Slots& s)
      : intake{arena.take(PACKED_FLOATS), false}, x{arena.take(LANES * r.d), r.d},
        logits{arena.take(LANES * s.experts), s.experts},
        strips{arena.take(round_up(r.d, LANES) * LANES), LANES},
        arranged(arena.take(W * arranged_size(r.d))), drouter(arena.take(s.experts * r.d)) {}
};

// Turns W tokens' logits into their scores.
INLINE void score_experts(const Router& r, float* logits, i64 experts) {
  constexpr float LEAST_SCORE = 1e-30f;  // as in interface.py
  if (!r.is_sigmoid) return softmax(logits, experts, LANES);
  for (float* row = logits; row < logits + experts * LANES; row += LANES) {
    const vec score = sigmoid(load(row));
    store(row, score < LEAST_SCORE ? splat(LEAST_SCORE) : score);
  }
}

// A NaN needs some place in the order.
INLINE vec ordered(vec rank) { return rank == rank ? rank : splat(INFINITY); }

// What W tokens choose expert e by.
INLINE vec rank_of(const Router& r, const float* values, i64 e) {
  return ordered(load(values + e * LANES) + (r.bias ? r.bias[e] : 0.0f));
}

// Sets is_open[g] in the lanes of the tokens that may choose within group g.
inline void choose_groups(const Router& r, const float* values, i64 size, ivec* is_open) {
  vec totals[MOST_GROUPS];
  for (i64 g = 0; g < r.groups; ++g) {
    vec top = splat(-INFINITY), second = top;
    for (i64 e = g * size; e < (g + 1) * size; ++e) {
      const vec rank = rank_of(r, values, e), lesser = rank > top ? top : rank;
      top = rank > top ? rank : top, second = lesser > second ? lesser : second;
    }
    totals[g] = size > 1 ? ordered(top + second) : top;
  }
  for (i64 g = 0; g < r.groups; ++g) {
    ivec ahead = {};  // a comparison that holds is -1
    for (i64 other = 0; other < r.groups; ++other)
      ahead -= other < g ? totals[other] >= totals[g] : totals[other] > totals[g];
    is_open[g] = ahead < int(r.top_groups);
  }
}

// Writes the experts of the k largest values plus any bias, for n <= W tokens. A tie goes to the
// lowest index.
inline void choose_experts(const Router& r, const float* values, const Slots& s, i64 first, i64 n) {
  if (r.given) return void(std::copy_n(r.given + first * s.k, n * s.k, s.expert + first * s.k));
  const int groups = r.limits_groups() ? r.groups : 1, size = s.experts / groups;
  ivec is_open[MOST_GROUPS];
  is_open[0] = -1 + ivec{};
  if (groups > 1) choose_groups(r, values, size, is_open);
  vec last = splat(INFINITY);
  ivec last_expert = -1 + ivec{};
  for (i64 j = 0; j < s.k; ++j) {
    vec top = {};
    ivec best = -1 + ivec{};
    for (int g = 0; g < groups; ++g)
      for (int e = g * size; e < (g + 1) * size; ++e) {
        const vec rank = rank_of(r, values, e);
        const ivec remains = (rank < last) | ((rank == last) & (e > last_expert));
        const ivec better = is_open[g] & remains & ((rank > top) | (best < 0));
        best = better ? e + ivec{} : best, top = better ? rank : top;
      }
    int32_t chosen[W];
    std::memcpy(chosen, &best, sizeof best);
    for (i64 t = 0; t < n; ++t) s.expert[(first + t) * s.k + j] = chosen[t];
    last = top, last_expert = best;
  }
}

// Routes the panel of tokens that starts at `first`.
inline void route_panel(const Router& r, const Slots& slots, Matrix x, const uint8_t* mask,
                        i64 first, const RouterWorker& s) {
  const i64 n = std::min<i64>(LANES, slots.n - first), E = slots.experts;
  float* probs = r.probs + first * E;
  if (slots.n <= W / 2) {
    arrange<Floats>({x, n}, r.d, r.format, s.arranged);
    dots<Floats>(r.matrix(), E, s.arranged, n, probs, E);
    gather(float_rows(probs, E, n), E, s.logits);
  } else {
    gather({x.from(first), n}, r.d, s.x);
    project(r.matrix(), E, r.d, s.x, s.logits, n, s.intake);
  }
  // Where they can, the logits choose, since they still differ where scores round to a tie.
  const bool by_scores = r.bias || r.limits_groups();
  for (i64 t = 0; t < n; t += W) {
    if (by_scores) score_experts(r, s.logits.lane(t), E);
    choose_experts(r, s.logits.lane(t), slots, first + t, std::min<i64>(W, n - t));
    if (!by_scores) score_experts(r, s.logits.lane(t), E);
  }
  for (i64 e = 0; e < E; ++e)
    for (i64 t = 0; t < n; ++t) probs[t * E + e] = s.logits(0, e)[t];
  for (i64 t = first; t < first + n && mask; ++t) {
    if (mask[t]) continue;
    std::fill_n(slots.expert + t * slots.k, slots.k, -1);
    std::fill_n(r.probs + t * E, E, 0.0f);
  }
}

// Fills r.probs and slots.expert.
inline void route(const Router& r, const Slots& slots, Matrix x, const uint8_t* mask,
                  const PerWorker<RouterWorker>& scratch) {
  constexpr i64 RUN = 4 * LANES;  // long enough for the processor to see a stream
  const int workers = workers_for(double(slots.n) * r.d * (slots.experts + 16), r.threads);
  run_items(workers, ceil_div(slots.n, RUN), [&](int worker, i64 run) {
    const auto s = scratch.of(worker, r, slots);
    for (i64 first = run * RUN; first < std::min(slots.n, (run + 1) * RUN); first += LANES)
      route_panel(r, slots, x, mask, first, s);
  });
}

// The probability of a token's j-th expert.
INLINE float chosen_probability(const Router& r, const Slots& s, i64 token, i64 j) {
  const i64 e = s.expert[token * s.k + j];
  return s.is_expert(e) ? r.probs[token * s.experts + e] : 0;
}

// What a token's probabilities are divided by to give its weights.
INLINE float divisor(const Router& r, const Slots& s, i64 token) {
  float total = 0;
  for (i64 j = 0; j < s.k; ++j) total += chosen_probability(r, s, token, j);
  return r.normalizes ? total : 1;
}

// Fills s.weights. Like the paper's 1 + p - p, a lone weight p / p is NaN when p is.
inline void weigh_slots(const Router& r, const Slots& s) {
  const int workers = workers_for(100.0 * s.size(), r.threads);  // a scalar division each
  run_workers(workers, [&](int worker) {
    for (i64 token = s.n * worker / workers; token < s.n * (worker + 1) / workers; ++token) {
      const float total = divisor(r, s, token);
      for (i64 j = 0; j < s.k; ++j)
        s.weights[token * s.k + j] = chosen_probability(r, s, token, j) / total;
    }
  });
}

// Either may be null.
struct RouterGradients {
  const float* dprobs;
  float* drouter;
};

// Turns a token's `scores` [E] into its logits' gradient, in a lane of `dlogits`. With the exact
// gate they arrive holding the unchosen experts' scores.
inline void logit_gradients(const Router& r, const Slots& s, i64 token, const float* dweights,
                            const float* dprobs, float* scores, float* dlogits) {
  const i64 E = s.experts, slot = token * s.k;
  const float* p = r.probs + token * E;
  float shift = 0, total = 1;
  if (!r.exact) std::fill_n(scores, E, 0.0f);
  if (!r.exact && r.normalizes) {
    total = divisor(r, s, token);
    for (i64 j = slot; j < slot + s.k; ++j) shift += s.weights[j] * dweights[j];
  }
  for (i64 j = slot; j < slot + s.k; ++j)
    if (s.is_expert(s.expert[j])) scores[s.expert[j]] = (dweights[j] - shift) / total;
  float mean = 0;
  for (i64 e = 0; e < E; ++e) mean += p[e] * (scores[e] += dprobs ? dprobs[token * E + e] : 0);
  for (i64 e = 0; e < E; ++e)
    dlogits[e * LANES] = p[e] * (scores[e] - (r.is_sigmoid ? p[e] * scores[e] : mean));
}

// The workers that route_backward is worth, and has room for in so many floats.
inline i64 router_workers(const Router& r, const Slots& s, i64 room) {
  const i64 most = std::clamp<i64>(ceil_div(s.n, W), 1, r.threads);
  const int wanted = workers_for(2.0 * s.n * r.d * (s.experts + 16), most);
  return workers_within<RouterWorker>(room, wanted, r, s);
}

// drouter = dlogits' x, and dx += dlogits router. Each worker owns a fixed range of tokens.
inline void route_backward(const Router& r, const Slots& slots, Matrix x, const float* dweights,
                           float* scores, const RouterGradients& g, float* dx,
                           const PerWorker<RouterWorker>& scratch) {
  const i64 E = slots.experts, d = r.d, workers = scratch.count;
  run_workers(workers, [&](int worker) {
    const auto s = scratch.of(worker, r, slots);
    const Matrix sums{s.drouter, d, FLOAT32};
    sums.zero_rows(E);
    auto unmasked = [&](i64 token) { return slots.expert[token * slots.k] >= 0; };
    auto batch = [&](const int32_t* tokens, i64 n) {
      std::fill_n(s.logits.data, E * LANES, 0.0f);
      for (i64 t = 0; t < n; ++t)
        logit_gradients(r, slots, tokens[t], dweights, g.dprobs, scores + tokens[t] * E,
                        s.logits.lane(t));
      if (g.drouter) {
        gather_strips({x, n, tokens}, 0, d, s.strips);
        add_outer(s.logits, E, s.strips, d, n, {sums, false});
      }
      if (dx) {
        project<Floats, true>(r.matrix(), d, E, s.logits, s.x, n, s.intake);
        scatter<true>(s.x, d, float_rows(dx, d, n, tokens));
      }
    };
    for_batches(slots.n * worker / workers, slots.n * (worker + 1) / workers, LANES, unmasked,
                batch);
  });
  const Matrix result{g.drouter, d, FLOAT32};
  for (int worker = 0; worker < workers && g.drouter; ++worker)
    add_to({result, worker == 0}, scratch.of(worker, r, slots).drouter, d, E, d);
}
