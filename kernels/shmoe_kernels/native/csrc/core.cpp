// The C interface that ctypes loads. Arguments are checked in Python; tensors are contiguous,
// and float32 unless a format goes with them.
// A `buffer` is 64-byte aligned and holds as many floats as the matching *_scratch asks for.
#include "attention.h"
#include "likelihood.h"
#include "linear.h"
#include "moe.h"
#include "processor.h"
#include "projection.h"
#include "quantile.h"
#include "rollout.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// Only the generic build is asked.
EXPORT i64 shmoe_cpu_features() { return cpu_features(); }

EXPORT i64 shmoe_has_openmp() {
#if defined(_OPENMP)
  return 1;
#else
  return 0;
#endif
}

// Mirrors `_pack_call` in structs.py. Unless it is routed, its slots are the caller's, and it has
// no router and no mask.
struct Call {
  i64 is_routed;
  Router router;
  Experts experts;
  Slots slots;
  const void* x;
  const uint8_t* mask;
  void* y;  // these two are a forward pass's, for which an argument would cost too much
  float* buffer;
};

EXPORT i64 shmoe_slots_in_range(const Call* c) { return slots_in_range(c->slots); }

EXPORT i64 shmoe_forward_scratch(const Call* c) {
  const auto& [is_routed, r, l, s, x, mask, y, buffer] = *c;
  return is_routed ? scratch_size<LayerForwardScratch>(r, l, s)
                   : scratch_size<ForwardScratch>(l, s);
}
EXPORT void shmoe_forward(const Call* c) {
  const auto& [is_routed, r, l, s, x, mask, y, buffer] = *c;
  if (is_routed)
    return moe_forward(r, l, s, l.like_x(x), mask, l.like_y(y),
                       scratch_of<LayerForwardScratch>(0, buffer, r, l, s));
  group_slots(s);
  experts_forward(l, s, l.like_x(x), l.like_y(y), scratch_of<ForwardScratch>(0, buffer, l, s));
}

EXPORT i64 shmoe_backward_scratch(const Call* c, const Gradients* g) {
  const auto& [is_routed, r, l, s, x, mask, y, buffer] = *c;
  return scratch_size<AdapterScratch>(l, s, *g, r.exact) +
         (is_routed ? scratch_size<LayerBackwardScratch>(r, l, s, *g)
                    : scratch_size<BackwardScratch>(l, s, *g, backward_room(l, s)));
}
EXPORT void shmoe_backward(const Call* c, const Gradients* gradients, const float* dprobs,
                           float* drouter, float* buffer) {
  const Router& r = c->router;
  const Slots& s = c->slots;
  const Matrix x = c->experts.like_x(c->x);
  auto pass = [&](const Experts& l, const Gradients& g, float* rest) {
    if (c->is_routed)
      return moe_backward(r, l, s, x, g, {dprobs, drouter},
                          scratch_of<LayerBackwardScratch>(0, rest, r, l, s, g));
    experts_backward(l, s, x, g, scratch_of<BackwardScratch>(0, rest, l, s, g, backward_room(l, s)));
  };
  with_adapters(c->experts, s, x, *gradients, r.exact, buffer, pass);
}

EXPORT i64 shmoe_projection_scratch(const Projection* p) { return projection_scratch(*p); }
EXPORT void shmoe_projection(const Projection* p) { projection(*p); }

EXPORT void shmoe_run_alone() { runs_alone = true; }

EXPORT void shmoe_nll(const Likelihood* a) { likelihood(*a); }
EXPORT void shmoe_hurdle_counts(const Quantiles* a) { hurdle_counts(*a); }

EXPORT i64 shmoe_attention_scratch(const Attention* a) {
  return a->threads * scratch_size<AttentionScratch>(*a);
}
EXPORT void shmoe_attention_forward(const Attention* a, float* out, float* buffer) {
  attention_forward(*a, out, buffer);
}
EXPORT void shmoe_attention_backward(const Attention* a, const float* dout, float* dq, float* dkv,
                                     float* buffer) {
  attention_backward(*a, dout, dq, dkv, buffer);
}

EXPORT i64 shmoe_linear_scratch(const Linear* a) {
  return a->workers() * scratch_size<LinearScratch>(*a);
}
EXPORT void shmoe_linear_forward(const Linear* a, const float* residual, float* y, float* buffer) {
  linear_forward(*a, residual, y, buffer);
}
EXPORT void shmoe_linear_backward(const Linear* a, const float* dy, float* dx, float* dparameters,
                                  float* buffer) {
  linear_backward(*a, dy, dx, dparameters, buffer);
}

EXPORT i64 shmoe_rollout_scratch(const Rollout* a) {
  return a->threads * scratch_size<RolloutScratch>(*a);
}
EXPORT void shmoe_rollout(const Rollout* a, float* buffer) { rollout(*a, buffer); }

// Runs independent multiply-adds from registers and returns their flops: the benchmarks' peak.
template <class Mac>
i64 burst(i64 threads, i64 rounds) {
  run_workers(int(threads), [&](int) {
    volatile float factor = 0x1p-30f, sink;
    const vec a = splat(factor);
    vec acc[ROWS * VECS];
    UNROLL for (int i = 0; i < ROWS * VECS; ++i) acc[i] = splat(float(i));
    for (i64 round = 0; round < rounds; ++round)
      UNROLL for (int i = 0; i < ROWS * VECS; ++i) acc[i] = Mac::add(acc[i], acc[i], a);
    UNROLL for (int i = 1; i < ROWS * VECS; ++i) acc[0] += acc[i];
    sink = sum(acc[0]);
    (void)sink;
  });
  return threads * rounds * ROWS * VECS * W * Mac::TERMS * 2;
}
EXPORT i64 shmoe_fma_burst(i64 threads, i64 rounds) { return burst<Floats>(threads, rounds); }
EXPORT i64 shmoe_bfloat16_burst(i64 threads, i64 rounds) {
  if constexpr (!ON_MATRIX_UNIT<Pairs>) return burst<Pairs>(threads, rounds);
  run_workers(int(threads), [&](int) {
    const Multiplying<Pairs> multiplying;
    for (i64 round = 0; round < rounds / 8; ++round) {
      Square<0>::add<Pairs, 4, 6>(), Square<1>::add<Pairs, 4, 7>();
      Square<2>::add<Pairs, 5, 6>(), Square<3>::add<Pairs, 5, 7>();
    }
  });
  return threads * (rounds / 8) * 4 * SIDE * SIDE * SIDE * Pairs::TERMS * 2;
}
