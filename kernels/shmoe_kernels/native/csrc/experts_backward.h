// The experts' gradients in one pass over the grouped slots.
//
// Each worker owns a fixed range of `order`. Where an expert's slots cross into the next range, the
// workers' sums are added in worker order afterwards, so results repeat bit for bit.
#pragma once

#include "experts.h"

// Mirrors `pack_gradients` in experts.py. A null output is not computed. dw_in and dw_out have the
// weights' format.
struct Gradients {
  const float* dy;
  float *dx, *dweights;
  void *dw_in, *dw_out;
};

// An expert's two weight gradients.
struct WeightSums {
  Matrix in, out;
};

struct BackwardWorker : TileScratch {
  Panels dy, dx, back, x_strips, act_strips;
  WeightSums shared;  // for an expert that an earlier worker began
  WeightSums own;     // for the others, if their gradients are of a half type

  BackwardWorker(Arena& arena, const Experts& l, const Slots& s, const Gradients& g)
      : TileScratch(arena, l, std::min(l.training_tile(), s.size())),
        dy(panels(arena, l.d)), dx(panels(arena, l.d)), back(panels(arena, l.chunk())) {
    auto strips = [&](i64 width) {
      return Panels{arena.take(round_up(width, LANES) * tokens), tokens};
    };
    x_strips = strips(l.d), act_strips = strips(l.chunk());
    auto sums = [&] {
      return WeightSums{{g.dw_in ? arena.take(l.in_rows() * l.d) : nullptr, l.d, FLOAT32},
                        {g.dw_out ? arena.take(l.d * l.h) : nullptr, l.h, FLOAT32}};
    };
    shared = sums(), own = l.format == FLOAT32 ? WeightSums{} : sums();
  }
};

// On entry `back` holds dy W_out. It leaves as the weighted activations and `pre` as its own
// gradient, and `scores` have gained these units' share of <dy, f(x)>.
template <bool GELU>
OUTLINED void hidden_gradients(Panels pre, Panels back, i64 units, const float* weights,
                               float* scores, i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const vec weight = load(weights + t);
    float *gates = pre.lane(t), *ups = gates + units * LANES, *backs = back.lane(t);
    vec score = load(scores + t);
    for_units<GELU>(gates, units, [&](i64 j, vec decay) INLINED {
      const vec gate = load(gates + j), upstream = load(backs + j), dact = upstream * weight;
      vec value;
      if constexpr (GELU) {
        const vec cdf = normal_cdf(gate, decay);
        value = gate * cdf;
        store(gates + j, dact * (cdf + 0.398942280f * gate * decay));
      } else {
        const vec up = load(ups + j), sig = 1.0f / (1.0f + decay), silu = gate * sig;
        value = silu * up;
        store(gates + j, dact * up * (sig + silu * (1.0f - sig)));
        store(ups + j, dact * silu);
      }
      store(backs + j, value * weight);
      score += value * upstream;
    });
    store(scores + t, score);
  }
}

inline void backward_tile(const Experts& l, const Slots& slots, const float* x, const Gradients& g,
                          Tile tile, Sum dw_in, Sum dw_out, const Collector& dx,
                          const BackwardWorker& s) {
  const Members members(slots, tile);
  const i64 d = l.d, n = tile.n, e = tile.expert;
  float scores[LONG_TILE] = {};
  gather({g.dy, d, n, members.token}, d, s.dy);
  if (!l.kept) gather({x, d, n, members.token}, d, s.x);
  if (g.dw_in) gather_strips({x, d, n, members.token}, d, s.x_strips);

  for (i64 first = 0; first < l.h; first += l.chunk()) {
    const i64 units = std::min(l.chunk(), l.h - first);
    project<true>(l.out(e).from(0, first), units, d, s.dy, s.back, n, s.intake);
    if (l.kept) exchange_kept<false>(l, tile, first, units, s);
    else project_in(l, e, first, units, s, n);
    (l.gelu ? hidden_gradients<true> : hidden_gradients<false>)(s.pre, s.back, units,
                                                                members.weight, scores, n);
    if (g.dw_out) {
      panels_to_strips(s.back, units, n, s.act_strips);
      add_outer(s.dy, d, s.act_strips, units, n, dw_out.at(0, first));
    }
    for (i64 half = 0; half < l.halves(); ++half) {
      const Panels dpre = s.pre.from_feature(half * units);
      const i64 row = half * l.h + first;
      if (g.dw_in) add_outer(dpre, units, s.x_strips, d, n, dw_in.at(row));
      if (g.dx) project<true>(l.in(e).from(row), d, units, dpre, s.dx, n, s.intake, row > 0);
    }
  }
  if (g.dx) scatter(s.dx, d, dx.rows(tile));
  for (i64 t = 0; t < n && g.dweights; ++t) g.dweights[slots.order[tile.first + t]] = scores[t];
}

// Whole experts, whose slots are order[first] ... order[end - 1], shared among workers by cost.
struct BackwardWave {
  static constexpr i64 OVERHEAD = 16;  // passing over an expert's weights costs this many slots

  const Slots& slots;
  i64 first_expert, end_expert, first, end, cost = 0;
  int workers;

  BackwardWave(const Experts& l, const Slots& slots, i64 expert, i64 start, i64 capacity)
      : slots(slots), first_expert(expert), end_expert(expert), first(start), end(start) {
    for (; end_expert < slots.experts && end + slots.counts[end_expert] <= first + capacity;) {
      const i64 count = slots.counts[end_expert++];
      end += count, cost += count ? OVERHEAD + count : 0;
    }
    workers = workers_for(2.0 * cost * l.size(), std::clamp<i64>(cost / OVERHEAD, 1, l.threads));
  }

  // Calls body(run, begins, ends) for each of a worker's runs: whether it begins its expert's
  // slots, and whether it ends them.
  template <class Body>
  void for_runs(int worker, Body body) const {
    const i64 low = cost * worker / workers, high = cost * (worker + 1) / workers;
    for (i64 e = first_expert, start = first, spent = 0; e < end_expert;
         start += slots.counts[e++]) {
      const i64 count = slots.counts[e];
      if (!count) continue;
      auto border = [&](i64 at) {  // it splits no expert into pieces that cost more than they save
        const i64 slot = (at - spent) * count / (OVERHEAD + count);
        if (slot >= OVERHEAD && count - slot >= OVERHEAD) return slot;
        return 2 * (at - spent) < OVERHEAD + count ? i64{0} : count;
      };
      const i64 from = border(low), to = border(high);
      if (from < to) body(Tile{e, start + from, to - from}, from == 0, to == count);
      spent += OVERHEAD + count;
    }
  }
};

struct BackwardScratch {
  PerWorker<BackwardWorker> workers;
  i64 capacity;
  float* wave;

  BackwardScratch(Arena& arena, const Experts& l, const Slots& s, const Gradients& g)
      : workers(arena, l.threads, l, s, g), capacity(s.size()) {
    const i64 largest = *std::max_element(s.counts, s.counts + s.experts);
    if (g.dx) capacity = std::max(largest, Collector::capacity(s, l.d));
    wave = arena.take(g.dx && s.k > 1 ? capacity * l.d : 0);
  }
};

inline void backward_wave(const Experts& l, const float* x, const Gradients& g,
                          const BackwardWave& wave, const BackwardScratch& scratch) {
  const Slots& slots = wave.slots;
  const Collector dx{slots, g.dx, scratch.wave, l.d, wave.first};
  auto result_of = [&](i64 e) { return WeightSums{l.in(e, g.dw_in), l.out(e, g.dw_out)}; };
  auto sums_of = [&](i64 e, const BackwardWorker& s) {
    return l.format == FLOAT32 ? result_of(e) : s.own;
  };

  run_workers(wave.workers, [&](int worker) {
    const auto s = scratch.workers.of(worker, l, slots, g);
    wave.for_runs(worker, [&](Tile run, bool begins, bool ends) {
      const WeightSums sums = begins ? sums_of(run.expert, s) : s.shared;
      split_run(run, l.training_tile(), [&](Tile tile) {
        const bool last = begins && ends && tile.first + tile.n == run.first + run.n;
        const WeightSums from = tile.first == run.first ? WeightSums{} : sums;
        const WeightSums to = last ? result_of(run.expert) : sums;
        backward_tile(l, slots, x, g, tile, {from.in, to.in}, {from.out, to.out}, dx, s);
      });
    });
  });

  run_workers(wave.workers, [&](int slice) {
    auto add = [&](Matrix part, Matrix from, Matrix to, i64 rows) {
      const i64 low = rows * slice / wave.workers, high = rows * (slice + 1) / wave.workers;
      if (part.data)
        write_rows(static_cast<float*>(part.from(low).data), part.stride, from.from(low),
                   to.from(low), high - low, part.stride);
    };
    WeightSums sums{};
    for (int worker = 0; worker < wave.workers; ++worker) {
      const auto s = scratch.workers.of(worker, l, slots, g);
      wave.for_runs(worker, [&](Tile run, bool begins, bool ends) {
        if (begins) return void(sums = sums_of(run.expert, s));
        const WeightSums to = ends ? result_of(run.expert) : sums;
        add(s.shared.in, sums.in, to.in, l.in_rows());
        add(s.shared.out, sums.out, to.out, l.d);
      });
    }
  });
  if (g.dx) dx.add(wave.end, l.threads);
}

inline void experts_backward(const Experts& l, const Slots& slots, const float* x,
                             const Gradients& g, const BackwardScratch& scratch) {
  if (g.dweights) std::fill_n(g.dweights, slots.size(), 0.0f);
  const i64 unused = std::count(slots.counts, slots.counts + slots.experts, 0);
  run_items(workers_for(4.0 * unused * l.size(), l.threads), slots.experts, [&](int, i64 e) {
    if (!slots.counts[e])
      l.in(e, g.dw_in).zero_rows(l.in_rows()), l.out(e, g.dw_out).zero_rows(l.d);
  });
  for (i64 e = 0, first = 0; e < slots.experts;) {
    const BackwardWave wave(l, slots, e, first, scratch.capacity);
    backward_wave(l, x, g, wave, scratch);
    e = wave.end_expert, first = wave.end;
  }
}
