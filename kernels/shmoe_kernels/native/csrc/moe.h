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

inline void moe_forward(const Router& r, const Experts& l, Slots slots, const float* x,
                        const uint8_t* mask, float* y, const LayerForwardScratch& scratch) {
  slots.weights = scratch.weights;
  route(r, slots, x, mask, scratch.router);
  weigh_slots(r, slots);
  group_slots(slots);
  experts_forward(l, slots, x, y, scratch.experts);
}

struct LayerBackwardScratch {
  float *weights, *dweights, *scores;
  PerWorker<RouterWorker> router;
  PerWorker<ScoreWorker> unchosen;
  BackwardScratch experts;

  LayerBackwardScratch(Arena& arena, const Router& r, const Experts& l, const Slots& s,
                       const Gradients& g)
      : weights(arena.take(s.size())), dweights(arena.take(s.size())),
        scores(arena.take(s.n * s.experts)), router(arena, r.threads, r, s),
        unchosen(arena, r.exact ? l.threads : 0, l), experts(arena, l, s, g) {}
};

inline void moe_backward(const Router& r, const Experts& l, Slots slots, const float* x,
                         Gradients g, const RouterGradients& gate,
                         const LayerBackwardScratch& scratch) {
  slots.weights = scratch.weights, g.dweights = scratch.dweights;
  weigh_slots(r, slots);
  experts_backward(l, slots, x, g, scratch.experts);
  if (!g.dx && !gate.drouter) return;
  if (r.exact) score_unchosen(l, slots, x, g.dy, scratch.scores, scratch.unchosen);
  route_backward(r, slots, x, g.dweights, scratch.scores, gate, g.dx, scratch.router);
}
