// The whole layer: routing, then the experts. Its slots' weights live in the scratch.
#pragma once

#include "experts_backward.h"
#include "experts_forward.h"
#include "routing.h"
#include "scores.h"

struct LayerForwardScratch {
  float* weights;
  PerWorker<RouterWorker> router;
  ForwardScratch experts;

  LayerForwardScratch(Arena& arena, const Router& r, const Experts& l, const Slots& s)
      : weights(arena.take(s.size())), router(arena, r.threads, r, s), experts(arena, l, s) {}
};

inline void moe_forward(const Router& r, const Experts& l, Slots slots, Matrix x,
                        const uint8_t* mask, Matrix y, const LayerForwardScratch& scratch) {
  slots.weights = scratch.weights;
  route(r, slots, x, mask, scratch.router);
  weigh_slots(r, slots);
  group_slots(slots);
  experts_forward(l, slots, x, y, scratch.experts);
}

// The experts, the unchosen experts and the router take turns in `shared`.
struct LayerBackwardScratch {
  float *weights, *dweights, *scores, *shared;
  i64 room;

  LayerBackwardScratch(Arena& arena, const Router& r, const Experts& l, const Slots& s,
                       const Gradients& g)
      : weights(arena.take(s.size())), dweights(arena.take(s.size())),
        scores(arena.take(s.n * s.experts)), room(backward_room(l, s) - arena.used) {
    shared = arena.take(
        std::max({scratch_size<BackwardScratch>(l, s, g, room),
                  r.exact ? scratch_size<ScoreScratch>(l, s, room) : 0,
                  scratch_size<PerWorker<RouterWorker>>(router_workers(r, s, room), r, s)}));
  }
};

inline void moe_backward(const Router& r, const Experts& l, Slots slots, Matrix x, Gradients g,
                         const RouterGradients& gate, const LayerBackwardScratch& scratch) {
  float* shared = scratch.shared;
  const i64 room = scratch.room;
  slots.weights = scratch.weights, g.dweights = scratch.dweights;
  weigh_slots(r, slots);
  experts_backward(l, slots, x, g, scratch_of<BackwardScratch>(0, shared, l, slots, g, room));
  if (!g.dx && !gate.drouter) return;
  if (r.exact) {
    const auto unchosen = scratch_of<ScoreScratch>(0, shared, l, slots, room);
    l.with_mac([&](auto mac) {
      Scorer<decltype(mac)>{l, slots, x, l.like_y(g.dy), scratch.scores, unchosen}.run();
    });
  }
  const i64 workers = router_workers(r, slots, room);
  route_backward(r, slots, x, g.dweights, scratch.scores, gate, g.dx,
                 scratch_of<PerWorker<RouterWorker>>(0, shared, workers, r, slots));
}
