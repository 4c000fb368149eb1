// y = x W' + b for one matrix, such as a dense layer's. It runs as the way down of a lone expert,
// whose activations are x: h counts the inputs, and d the outputs.
#pragma once

#include <numeric>

#include "experts_forward.h"

// Mirrors `projection_packer` in structs.py.
struct Projection {
  i64 n, inputs, outputs, x_format, y_format, format, transposed, may_round_tokens;
  Scaling scaling;
  i64 threads;
  void* weights;
  const void* scales;
  const float* bias;
  void *x, *y;
  float* buffer;

  Experts as_expert() const {
    Experts l{outputs, inputs, true, format, threads, weights, weights};
    l.x_format = x_format, l.y_format = y_format;
    l.out_transposed = transposed, l.b_out = bias, l.out_scales = scales, l.out_scaling = scaling;
    l.in_scaling = {FLOAT32, 1, CODE_BLOCK}, l.may_round_tokens = may_round_tokens;
    return l;
  }
};

struct ProjectionWorker : ForwardWorker {
  float* act;

  ProjectionWorker(Arena& arena, const Experts& l, const Slots& s)
      : ForwardWorker(arena, narrowed(l), s), act(arena.take(act_size(l, s))) {}

  // Only the way up needs room for whole rows of d, and a vocabulary would take much.
  static Experts narrowed(Experts l) {
    l.d = std::min(l.d, std::max(l.h, 4 * HEIGHT));
    return l;
  }
};

inline i64 projection_scratch(const Projection& p) {
  return p.threads * scratch_size<ProjectionWorker>(p.as_expert(), Slots{p.n, 1, 1});
}

inline void projection(const Projection& p) {
  if (!p.n) return;
  const Experts l = p.as_expert();
  const i64 n = p.n;
  int32_t order[TILE];
  float ones[TILE];
  std::iota(order, order + TILE, 0), std::fill_n(ones, TILE, 1.0f);
  const Slots slots{n, 1, 1, nullptr, ones, nullptr, order};
  const i64 each = round_up(ceil_div(n, ceil_div(n, TILE)), LANES), tiles = ceil_div(n, each);
  const int workers = workers_for(double(l.d) * l.h * (n + 4 * tiles), l.threads);
  // Each part takes its tokens anew, so there are only as many as the workers need.
  const Parts parts(workers, tiles, l.d, tiles % workers ? 2 : 1);
  with_pass(l, [&](auto* kind) {
    run_items(workers, parts.items(), [&](int worker, i64 item) {
      const i64 first = parts.tile(item) * each, count = std::min(each, n - first);
      const auto s = scratch_of<ProjectionWorker>(worker, p.buffer, l, slots);
      const std::decay_t<decltype(*kind)> pass{{l, s, slots, {0, 0, count}, s.act}};
      pass.take_activations({Matrix{p.x, l.h, l.x_format}.from(first), count});
      pass.down({l.like_y(p.y).from(first), count}, parts.first(item), parts.end(item));
    });
  });
}
