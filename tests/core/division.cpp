// Counts how the experts' work divides among threads that this machine need not have.
//
// usage: division threads d h format k count...
// It prints, for forward and for backward, the share of all threads' time that they would be busy.
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "experts_backward.h"
#include "experts_forward.h"

struct Clock {
  double work = 0, time = 0;

  // One parallel loop, in which each item goes to the worker that is free first.
  template <class Cost>
  void run(i64 workers, i64 items, Cost cost) {
    std::vector<double> busy(workers);
    for (i64 item = 0; item < items; ++item) {
      *std::min_element(busy.begin(), busy.end()) += cost(item);
      work += cost(item);
    }
    time += *std::max_element(busy.begin(), busy.end());
  }

  // The same for tiles whose rows are shared. `cost` is that of a whole tile.
  template <class Cost>
  void share(i64 workers, i64 tiles, i64 rows, Cost cost) {
    const Parts parts(workers, tiles, rows);
    run(workers, parts.items(), [&](i64 item) {
      return cost(parts.tile(item)) * (parts.end(item) - parts.first(item)) / rows;
    });
  }
};

Clock forward(const Experts& l, const Slots& s) {
  Clock clock;
  Arena arena;
  const ForwardScratch scratch(arena, l, s);
  const i64 capacity = Collector::capacity(s, l.d);
  for (i64 first = 0; first < s.size(); first += capacity) {
    const i64 end = std::min(s.size(), first + capacity);
    std::vector<double> costs;
    for_tiles(s, first, end, l.tile(), [&](Tile tile) { costs.push_back(tile.n + 4); });
    const i64 tiles = costs.size();
    const ForwardPlan plan(l, scratch, tiles, end - first);
    if (plan.shares_tiles) {
      clock.share(plan.workers, tiles, l.h, [&](i64 i) { return costs[i] * 2 / 3; });
      clock.share(plan.workers, tiles, l.d, [&](i64 i) { return costs[i] / 3; });
    } else {
      clock.run(plan.workers, tiles, [&](i64 i) { return costs[i]; });
    }
  }
  return clock;
}

Clock backward(const Experts& l, const Slots& s) {
  Clock clock;
  Arena arena;
  float wanted;
  const Gradients g{nullptr, &wanted, &wanted, &wanted, &wanted};
  const BackwardScratch scratch(arena, l, s, g, backward_room(l, s));
  const BackwardPlan& plan = scratch.plan;
  std::vector<Piece> pieces(plan.ranges);
  for (i64 e = 0, first = 0; e < s.experts;) {
    const BackwardWave wave(s, e, first, scratch.load.capacity);
    if (plan.shares_tiles())
      for_rounds(wave, plan, pieces.data(), [&](i64 count) {
        for_steps(l, plan, [&](Step, Chunk chunk, i64 rows) {
          clock.share(plan.workers, count, rows,
                      [&](i64 i) { return 0.5 * cost_of(pieces[i].tile.n) * chunk.units / l.h; });
        });
      });
    else
      clock.run(plan.workers, plan.ranges, [&](i64 range) {
        double cost = 0;
        wave.for_pieces(plan, range, [&](Piece piece) { cost += cost_of(piece.tile.n); });
        return cost;
      });
    e = wave.end_expert, first = wave.end;
  }
  return clock;
}

int main(int argc, char** argv) {
  std::vector<i64> given;
  for (int i = 1; i < argc; ++i) given.push_back(std::atol(argv[i]));
  const i64 threads = given[0], d = given[1], h = given[2], format = given[3], k = given[4];
  const Experts l{d, h, 0, format, threads, nullptr, nullptr, nullptr, format, format};
  Slots s{0, k, i64(given.size()) - 5, nullptr, nullptr, given.data() + 5, nullptr};
  s.n = s.filled() / k;
  for (const Clock& clock : {forward(l, s), backward(l, s)})
    std::printf("%.3f\n", clock.work / threads / clock.time);
}
