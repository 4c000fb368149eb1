// -log P(target) and its gradients, for each way in which a zero can arise. Only a count above 0
// needs the costly formulas, so within each run those are set side by side.
#pragma once

#include "lanes.h"
#include "negative_binomial.h"
#include "table.h"

// In the orders of likelihood.py. Result 1 + i is the gradient of input i.
enum Zeros { HURDLE, PLAIN, INFLATED };
enum { MU, ALPHA, LOGITS, SCALE, TARGET, MASK, WEIGHT, INPUTS };
enum { NLL, DMU, DALPHA, DLOGITS, DSCALE, RESULTS };

// Mirrors `_pack` in native/likelihood.py. Any result but the loss may be null.
struct Likelihood {
  TableLayout table;
  i64 zeros, threads;
  const void* inputs[INPUTS];  // floats, but for the mask's bytes
  float* results[RESULTS];
};

using RunOfFloats = float[RUN_SIZE + W];

// A run's elements side by side, up to a whole number of vectors. Only inputs may be null.
struct Run {
  int size;
  const float* in[INPUTS];
  float* out[RESULTS];
  const float* next[TARGET + 1];  // where the next run's inputs probably lie

  INLINE void fetch_next(int i) const {
    UNROLL for (int input : {MU, ALPHA, LOGITS, TARGET}) __builtin_prefetch(next[input] + i);
  }
  INLINE ivec kept(int i) const { return in[MASK] ? load(in[MASK] + i) != 0.0f : -1 + ivec{}; }
  INLINE ivec is_positive(int i) const { return kept(i) & (load(in[TARGET] + i) > 0.0f); }
};

// A run's counts above 0, with their parameters and their terms. Each step below is a loop of its
// own, since a short chain of operations lets the processor overlap several vectors'.
struct Positives {
  int count;
  alignas(64) RunOfFloats y, mu, alpha, scale;
  alignas(64) RunOfFloats raw_mu, mu_slope, alpha_slope;  // with a scale; a slope is of the log
  alignas(64) RunOfFloats nll, dmu, dalpha, dscale;       // in the logs, until the last step
};

template <bool RAW>
INLINE void gather_positives(const Run& run, Positives& p) {
  int count = 0;
  for (int i = 0; i < run.size; i += W) {
    const Lanes lanes(run.is_positive(i));
    lanes.pack(p.y + count, load(run.in[TARGET] + i));
    lanes.pack((RAW ? p.raw_mu : p.mu) + count, load(run.in[MU] + i));
    lanes.pack(p.alpha + count, load(run.in[ALPHA] + i));
    if constexpr (RAW) lanes.pack(p.scale + count, load(run.in[SCALE] + i));
    count += lanes.count();
  }
  for (float* values : {p.y, RAW ? p.raw_mu : p.mu, p.alpha, p.scale})
    store(values + count, splat(1));
  p.count = count;
  for (int j = 0; RAW && j < count; j += W) {
    const Softplus mu(load(p.raw_mu + j)), alpha(load(p.alpha + j));
    store(p.mu + j, load(p.scale + j) * mu.value), store(p.mu_slope + j, mu.log_slope);
    store(p.alpha + j, alpha.value), store(p.alpha_slope + j, alpha.log_slope);
  }
}

INLINE vec floored(const float* values) { return at_least(load(values), splat(FLOOR)); }

// The negative binomial's own terms, at y + 1 for a y below 1.
template <bool GRADS>
OUTLINED void plain_terms(Positives& p) {
  auto from_one = [&](int j) INLINED {
    const vec y = load(p.y + j);
    return y < 1.0f ? y + 1.0f : y;
  };
  const int count = p.count;
  for (int j = 0; j < count; j += W) {
    const Term term = deviance(from_one(j), floored(p.mu + j), floored(p.alpha + j));
    store(p.nll + j, term.nll);
    if constexpr (GRADS) store(p.dmu + j, term.dlog_mu), store(p.dalpha + j, term.dlog_alpha);
  }
  for (int j = 0; j < count; j += W) {
    const Term term = at_the_mean(from_one(j), floored(p.alpha + j));
    store(p.nll + j, load(p.nll + j) + term.nll);
    if constexpr (GRADS) store(p.dalpha + j, load(p.dalpha + j) + term.dlog_alpha);
  }
}

// Of a mu below the floor, from the j-th positive on.
template <bool RAW>
INLINE vec log_of_tiny(const Positives& p, int j) {
  const vec mu = load(p.mu + j);
  if constexpr (RAW) {
    const vec raw = load(p.raw_mu + j);
    return raw < -20.0f ? raw + vlog(load(p.scale + j)) : vlog(mu);
  }
  return mu == 0.0f ? splat(-INFINITY) : vlog(at_most(mu, splat(1)) * 0x1p30f) - 20.7944154f;
}

template <bool TRUNCATED, bool RAW, bool GRADS>
INLINE void finish_positives(Positives& p) {
  for (int j = 0, count = p.count; j < count; j += W) {
    const vec y = load(p.y + j), mu = load(p.mu + j), alpha = load(p.alpha + j);
    const vec power = TRUNCATED ? y - 1.0f : y;  // of a tiny mu, in the chance
    Term term{load(p.nll + j), GRADS ? load(p.dmu + j) : vec{}, GRADS ? load(p.dalpha + j) : vec{}};
    term = (TRUNCATED ? truncated : fractional)(term, y, floored(p.mu + j), floored(p.alpha + j));
    if (const ivec is_tiny = (mu < FLOOR) & (power > 0.0f); Lanes(is_tiny).bits)
      term.nll += is_tiny ? power * (std::log(FLOOR) - log_of_tiny<RAW>(p, j)) : vec{};
    store(p.nll + j, ((mu >= 0.0f) & (alpha >= 0.0f)) ? term.nll : splat(NAN));
    if constexpr (GRADS && RAW) {
      store(p.dmu + j, term.dlog_mu * load(p.mu_slope + j));
      store(p.dalpha + j, term.dlog_alpha * load(p.alpha_slope + j));
      store(p.dscale + j, term.dlog_mu / load(p.scale + j));
    } else if constexpr (GRADS) {
      store(p.dmu + j, term.dlog_mu / (power > 0.0f ? mu : floored(p.mu + j)));
      store(p.dalpha + j, term.dlog_alpha / floored(p.alpha + j));
    }
  }
}

// Writes the negative binomial's terms for a zero to the results.
template <bool GRADS>
OUTLINED void zero_terms(const Run run) {
  for (int i = 0; i < run.size; i += W) {
    run.fetch_next(i);
    if (!Lanes(load(run.in[TARGET] + i) == 0.0f).bits) {
      for (int r : {NLL, DMU, DALPHA}) store(run.out[r] + i, vec{});
      continue;
    }
    const vec mu = load(run.in[MU] + i), alpha = floored(run.in[ALPHA] + i);
    const ivec is_valid = (mu >= 0.0f) & (load(run.in[ALPHA] + i) >= 0.0f);
    const Zero zero(mu, alpha);
    store(run.out[NLL] + i, is_valid ? zero.t : splat(NAN));
    if constexpr (GRADS)
      store(run.out[DMU] + i, zero.over_z), store(run.out[DALPHA] + i, -mu * zero.slope / alpha);
  }
}

// Turns them into a zero-inflated one's, or for a count above 0 into what the logit adds.
// P(0) = sigmoid(logit) + sigmoid(-logit) exp(-t), and `extra` has the first part's log odds.
template <bool GRADS>
OUTLINED void inflate(const Run run) {
  for (int i = 0; i < run.size; i += W) {
    const vec logit = load(run.in[LOGITS] + i), t = load(run.out[NLL] + i);
    const ivec is_positive = load(run.in[TARGET] + i) > 0.0f;
    const Softplus prior(logit), extra(logit + t);
    const vec nll = at_most(t, at_least(-logit, vec{})) + (prior.excess - extra.excess);
    store(run.out[NLL] + i, is_positive ? prior.value : nll);
    if constexpr (!GRADS) continue;
    const vec dlogit = -extra.sigmoid * prior.complement * one_minus_exp(t);
    store(run.out[DLOGITS] + i, is_positive ? prior.sigmoid : dlogit);
    for (int r : {DMU, DALPHA}) store(run.out[r] + i, load(run.out[r] + i) * extra.complement);
  }
}

// Writes the terms of a hurdle's logit to the results.
template <bool GRADS>
OUTLINED void event_terms(const Run run) {
  for (int i = 0; i < run.size; i += W) {
    const vec logit = load(run.in[LOGITS] + i);
    const ivec is_positive = load(run.in[TARGET] + i) > 0.0f;
    const Softplus event(is_positive ? -logit : logit);
    store(run.out[NLL] + i, event.value);
    if constexpr (GRADS) store(run.out[DLOGITS] + i, is_positive ? -event.sigmoid : event.sigmoid);
    run.fetch_next(i);
  }
}

// Puts the positives' terms in their places, and applies the weights and the mask.
template <Zeros ZEROS, bool RAW, bool GRADS>
INLINE void merge(const Run& run, const Positives& p) {
  for (int i = 0, j = 0; i < run.size; i += W) {
    const ivec kept = run.kept(i), is_positive = run.is_positive(i);
    const Lanes lanes(is_positive);
    auto so_far = [&](int r) INLINED { return load(run.out[r] + i); };
    const vec y = load(run.in[TARGET] + i), shared = ZEROS == PLAIN ? vec{} : so_far(NLL);
    const vec nll = is_positive ? shared + lanes.unpack(p.nll + j) : so_far(NLL);

    ivec is_valid = (y >= 0.0f) & (y < INFINITY) & (nll == nll);
    if constexpr (ZEROS == HURDLE) is_valid &= (y >= 0x1p23f) | (y == (y + 0x1p23f) - 0x1p23f);
    const vec weight = run.in[WEIGHT] ? load(run.in[WEIGHT] + i) : splat(1);
    const vec factor = is_valid ? weight : splat(NAN);
    auto write = [&](int r, vec terms) INLINED {
      store(run.out[r] + i, kept ? terms * factor : vec{});
    };
    auto write_either = [&](int r, const float* of_positives) INLINED {
      write(r, is_positive ? lanes.unpack(of_positives + j) : ZEROS == HURDLE ? vec{} : so_far(r));
    };
    write(NLL, nll);
    if constexpr (GRADS) write_either(DMU, p.dmu), write_either(DALPHA, p.dalpha);
    if constexpr (GRADS && ZEROS != PLAIN) write(DLOGITS, so_far(DLOGITS));
    if constexpr (GRADS && RAW) write_either(DSCALE, p.dscale);
    j += lanes.count();
  }
}

template <Zeros ZEROS, bool RAW, bool GRADS>
void likelihood_run(const Run run) {
  ZEROS == HURDLE ? event_terms<GRADS>(run) : zero_terms<GRADS>(run);
  if constexpr (ZEROS == INFLATED) inflate<GRADS>(run);
  Positives p;
  gather_positives<RAW>(run, p);
  plain_terms<GRADS>(p);
  finish_positives<ZEROS == HURDLE, RAW, GRADS>(p);
  merge<ZEROS, RAW, GRADS>(run, p);
}

template <bool GRADS>
auto run_function(const Likelihood& a) {
  if (a.zeros == PLAIN) return likelihood_run<PLAIN, false, GRADS>;
  if (a.zeros == INFLATED) return likelihood_run<INFLATED, false, GRADS>;
  if (a.inputs[SCALE]) return likelihood_run<HURDLE, true, GRADS>;
  return likelihood_run<HURDLE, false, GRADS>;
}

inline void likelihood_tile(const Likelihood& a, const TableTile& tile, void (*compute)(Run)) {
  Window<const float> inputs[INPUTS] = {};
  Window<float> results[RESULTS];
  const auto mask = tile.window(static_cast<const uint8_t*>(a.inputs[MASK]), MASK);
  for (int i = 0; i < INPUTS; ++i)
    if (i != MASK) inputs[i] = tile.window(static_cast<const float*>(a.inputs[i]), i);
  for (int r = 0; r < RESULTS; ++r) {
    const i64* sums = a.table.sums + 2 * r;
    results[r] = tile.window(a.results[r], INPUTS + r, sums[0], sums[1]);
    tile.clear(results[r]);
  }

  alignas(64) RunOfFloats spare_inputs[INPUTS], spare_results[RESULTS];
  tile.for_runs([&](Patch patch) {
    Run run{int(patch.size())};
    for (int i = 0; i < INPUTS; ++i) run.in[i] = side_by_side(inputs[i], patch, spare_inputs[i]);
    for (int i = 0; i <= TARGET; ++i)
      run.next[i] = inputs[i].data ? tile.after(inputs[i], patch) : spare_inputs[i];
    run.in[MASK] = side_by_side(mask, patch, spare_inputs[MASK]);
    for (int r = 0; r < RESULTS; ++r) {
      const bool is_direct = results[r].row_stride && results[r].is_dense(patch);
      run.out[r] = is_direct ? results[r].at(patch.row, patch.column) : spare_results[r];
    }
    compute(run);
    for (int r = 0; r < RESULTS; ++r)
      if (results[r].data && run.out[r] == spare_results[r]) deliver(run.out[r], patch, results[r]);
  });
}

inline void likelihood(const Likelihood& a) {
  const bool has_grads = std::count(a.results + DMU, a.results + RESULTS, nullptr) < RESULTS - DMU;
  const auto compute = has_grads ? run_function<true>(a) : run_function<false>(a);
  run_items(int(a.threads), a.table.tiles(),
            [&](int, i64 tile) { likelihood_tile(a, {a.table, tile}, compute); });
}
