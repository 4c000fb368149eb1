// The experts' gradients in one pass over the grouped slots, within a bounded scratch.
#pragma once

#include <numeric>

#include "backward_schedule.h"

// The floats that a backward pass may take as scratch, whatever the threads: twice the size of the
// gradients of x and the weights, or 16 MiB if that is more.
inline i64 backward_room(const Experts& l, const Slots& s) {
  const i64 weights = s.experts * l.size() * l.in(0).stored.item_size();
  const i64 x = s.n * l.d * l.like_x(nullptr).item_size();
  return std::max<i64>(2 * (weights + x), 16 << 20) / 4;
}

// A range's memory. An expert's sums need some only if its slots may take several tiles.
struct BackwardRange {
  BackwardPanels panels;
  piece* low;  // for an expert that the range begins, if its gradients are of a half type

  BackwardRange(Arena& arena, const Experts& l, const Gradients& g, const BackwardPlan& plan,
                i64 largest)
      : panels(arena, l, g, std::min(plan.tile, largest), plan.chunk,
               plan.shares_tiles() ? ceil_div(plan.chunk, PART) : 1) {
    const bool carries = largest > plan.tile || cuts_experts(plan, largest);
    low = arena.take_array<piece>(l.format != FLOAT32 && carries ? sums_size(l, g) : 0);
  }

  static bool cuts_experts(const BackwardPlan& plan, i64 largest) {
    return plan.ranges > 1 && largest >= 2 * plan.least_cut;
  }
  static i64 sums_size(const Experts& l, const Gradients& g) {
    const auto sizes = gradient_sizes(l, g);
    return std::accumulate(sizes.begin(), sizes.end(), i64{0});
  }
};

// The memory that a plan takes.
struct BackwardMemory {
  PerWorker<BackwardRange> ranges;
  float* partials;  // for each range but the first: the sums of an expert that an earlier one began
  float* packed;    // for each worker
  Piece* pieces;

  BackwardMemory(Arena& arena, const Experts& l, const Gradients& g, const BackwardPlan& plan,
                 i64 largest)
      : ranges(arena, plan.ranges, l, g, plan, largest) {
    const bool cuts = BackwardRange::cuts_experts(plan, largest);
    partials = arena.take(cuts ? (plan.ranges - 1) * BackwardRange::sums_size(l, g) : 0);
    packed = arena.take(plan.workers * intake_size(l));
    pieces = arena.take_array<Piece>(plan.ranges);
  }
};

// What a plan is made for.
struct BackwardLoad {
  i64 largest;     // the most slots of one expert
  i64 capacity;    // and of a wave
  i64 cost, used;  // of an average wave, and its experts that have slots

  BackwardLoad(const Experts& l, const Slots& s, const Gradients& g, i64 room)
      : largest(*std::max_element(s.counts, s.counts + s.experts)), capacity(s.size()), cost(0),
        used(0) {
    if (g.dx && s.k > 1) {
      const i64 wanted = std::max(Collector::capacity(s, l.d), l.threads * LONG_TILE);
      capacity = std::max(largest, std::min({wanted, s.size(), room / 2 / l.d}));
    }
    for (i64 e = 0; e < s.experts; ++e) cost += cost_of(s.counts[e]), used += s.counts[e] > 0;
    const i64 waves = used ? ceil_div(s.filled(), capacity) : 1;
    cost /= waves, used = ceil_div(used, waves);
  }
};

// The first of these that fits `room` floats: a range for each worker, on ever shorter tiles; and
// shared tiles, with ever fewer ranges, shorter tiles and fewer workers.
inline BackwardPlan plan_backward(const Experts& l, const Gradients& g, const BackwardLoad& load,
                                  i64 room) {
  auto fits = [&](const BackwardPlan& plan) {
    return scratch_size<BackwardMemory>(l, g, plan, load.largest) <= room;
  };
  const i64 workers = workers_for(2.0 * load.cost * l.size(), l.threads);
  // Cutting a large expert costs a trip to memory for its sums, which only many slots repay.
  const i64 least_cut = l.is_large() ? 64 : OVERHEAD;
  const i64 most_ranges =
      std::clamp<i64>(std::max(load.used, load.cost / (2 * least_cut)), 1, workers);

  BackwardPlan plan{most_ranges, most_ranges, l.training_tile(), l.chunk(), least_cut};
  if (workers == 1 && fits(plan)) return plan;
  const i64 items = 2 * ITEMS_A_WORKER * workers;  // fixed ranges need more than a shared list does
  if (!l.is_large() || load.cost >= items * least_cut || load.used >= items)
    for (; plan.tile >= (l.is_large() ? TILE : LANES); plan.tile -= LANES)
      if (fits(plan)) return plan;

  constexpr i64 ITEM = 4 * PART;  // the rows that an item should have
  auto shared = [&](i64 workers, i64 ranges, i64 tile) {
    const i64 parts = ceil_div(ITEMS_A_WORKER * workers, ranges);
    const i64 chunk = std::max(l.chunk(), std::min(l.h, parts * ITEM));
    return BackwardPlan{workers, ranges, tile, chunk, least_cut};
  };
  auto ranges_for = [&](i64 rows) {
    const i64 wanted = ceil_div(rows, std::min(l.d, l.h));
    return std::max<i64>(1, std::min({wanted, most_ranges, workers - 1}));
  };
  const i64 fewest = ranges_for(workers * PART);  // that give every worker a part
  plan = shared(workers, ranges_for(ITEMS_A_WORKER * workers * ITEM), l.training_tile());
  while (!fits(plan)) {
    if (plan.ranges <= fewest && plan.tile > LANES) plan.tile -= LANES;
    else if (plan.ranges > 1) plan = shared(plan.workers, plan.ranges - 1, plan.tile);
    else if (plan.workers > 1) plan = shared(plan.workers / 2, 1, plan.tile);
    else break;
  }
  return plan;
}

struct BackwardScratch {
  BackwardLoad load;
  float* wave;
  BackwardPlan plan;
  BackwardMemory memory;

  BackwardScratch(Arena& arena, const Experts& l, const Slots& s, const Gradients& g, i64 room)
      : load(l, s, g, room), wave(arena.take(g.dx && s.k > 1 ? load.capacity * l.d : 0)),
        plan(plan_backward(l, g, load, room - arena.used)),
        memory(arena, l, g, plan, load.largest) {}
};

template <class Mac>
struct Backward {
  const Experts& l;
  const Gradients& g;
  const BackwardWave& wave;
  const BackwardScratch& scratch;
  const Collector& dx;
  Matrix x;
  const BackwardPlan& plan = scratch.plan;
  std::array<i64, PARAMETERS> sizes = gradient_sizes(l, g);

  BackwardRange range(i64 i) const {
    return scratch.memory.ranges.of(i, l, g, plan, scratch.load.largest);
  }

  // Expert e's gradients, as a range that began it sums them.
  ExpertSums results(i64 e, const BackwardRange& owner, bool begins, bool ends) const {
    piece* low = l.format == FLOAT32 || (begins && ends) ? nullptr : owner.low;
    const auto totals = gradients_of(l, g, e);
    ExpertSums sums;
    for (i64 i = 0, at = 0; i < PARAMETERS; at += sizes[i++])
      sums[i] = {totals[i], begins, ends, low ? low + at : nullptr};
    return sums;
  }

  ExpertSums partials(i64 range, bool begins) const {
    float* first = scratch.memory.partials + (range - 1) * BackwardRange::sums_size(l, g);
    const auto totals = gradients_of(l, g, 0);
    ExpertSums sums;
    for (i64 i = 0, at = 0; i < PARAMETERS; at += sizes[i++])
      sums[i] = {{first + at, totals[i].stride, FLOAT32}, begins};
    return sums;
  }

  BackwardPass<Mac> pass(int worker, Piece p) const {
    const BackwardRange own = range(p.range);
    const ExpertSums sums =
        p.begins_expert ? results(p.tile.expert, own, p.begins_run, p.ends_run && p.ends_expert)
                        : partials(p.range, p.begins_run);
    const Intake intake{scratch.memory.packed + worker * intake_size(l), l.is_large()};
    return {l, wave.slots, g, x, dx, own.panels, intake, p.tile, sums};
  }

  void run_own_ranges() const {
    run_workers(plan.workers, [&](int worker) {
      wave.for_pieces(plan, worker, [&](Piece piece) {
        const BackwardPass<Mac> tile = pass(worker, piece);
        for_steps(l, plan, [&](Step step, Chunk chunk, i64 rows) {
          tile.run(step, chunk, 0, rows);
        });
      });
    });
  }

  void run_shared_tiles() const {
    Piece* pieces = scratch.memory.pieces;
    for_rounds(wave, plan, pieces, [&](i64 count) {
      for_steps(l, plan, [&](Step step, Chunk chunk, i64 rows) {
        const Parts parts(plan.workers, count, rows);
        run_items(plan.workers, parts.items(), [&](int worker, i64 item) {
          const BackwardPass<Mac> tile = pass(worker, pieces[parts.tile(item)]);
          tile.run(step, chunk, parts.first(item), parts.end(item));
        });
      });
    });
  }

  // Adds the later ranges' sums to the gradients of the experts that were cut.
  void add_partials() const {
    run_workers(plan.workers, [&](int slice) {
      auto add = [&](Sum to, Matrix from, i64 size) {
        const i64 rows = size / from.stride;
        const i64 low = rows * slice / plan.workers, high = rows * (slice + 1) / plan.workers;
        if (high > low)
          add_to(to.at(low), static_cast<float*>(from.from(low).data), from.stride, high - low,
                 from.stride);
      };
      for (i64 i = 0, owner = 0; i < plan.ranges; ++i)
        wave.for_pieces(plan, i, [&](Piece p) {
          if (p.begins_expert) owner = i;
          if (p.begins_expert || !p.ends_run) return;
          const ExpertSums to = results(p.tile.expert, range(owner), false, p.ends_expert);
          const ExpertSums from = partials(i, false);
          for (int j = 0; j < PARAMETERS; ++j) add(to[j], from[j].total, sizes[j]);
        });
    });
  }

  void run() const {
    plan.shares_tiles() ? run_shared_tiles() : run_own_ranges();
    if (BackwardRange::cuts_experts(plan, scratch.load.largest)) add_partials();
  }
};

inline void experts_backward(const Experts& l, const Slots& slots, Matrix x, const Gradients& g,
                             const BackwardScratch& scratch) {
  if (g.dweights) std::fill_n(g.dweights, slots.size(), 0.0f);
  const i64 unused = std::count(slots.counts, slots.counts + slots.experts, 0);
  run_items(workers_for(4.0 * unused * l.size(), l.threads), slots.experts, [&](int, i64 e) {
    const auto totals = gradients_of(l, g, e);
    for (int i = 0; i < PARAMETERS && !slots.counts[e]; ++i)
      totals[i].zero_rows(gradient_sizes(l, g)[i] / totals[i].stride);
  });
  for (i64 e = 0, first = 0; e < slots.experts;) {
    const BackwardWave wave(slots, e, first, scratch.load.capacity);
    const Collector dx{slots, {g.dx, l.d, FLOAT32}, g.dx, scratch.wave, first};
    l.with_mac([&](auto mac) { Backward<decltype(mac)>{l, g, wave, scratch, dx, x}.run(); });
    if (g.dx) dx.add(wave.end, l.threads);
    e = wave.end_expert, first = wave.end;
  }
}
