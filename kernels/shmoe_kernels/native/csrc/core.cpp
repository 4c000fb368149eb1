// The C interface that ctypes loads. Arguments are checked in Python; tensors are contiguous,
// and float32 unless a format goes with them.
// A `buffer` is 64-byte aligned and holds as many floats as the matching *_scratch asks for.
#include "attention.h"
#include "hurdle.h"
#include "linear.h"
#include "moe.h"
#include "processor.h"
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

EXPORT i64 shmoe_slots_in_range(const Slots* s) { return slots_in_range(*s); }

// Groups the slots, and then runs them.
EXPORT i64 shmoe_experts_forward_scratch(const Experts* l, const Slots* s) {
  return scratch_size<ForwardScratch>(*l, *s);
}
EXPORT void shmoe_experts_forward(const Experts* l, const Slots* s, const void* x, void* y,
                                  float* buffer) {
  group_slots(*s);
  experts_forward(*l, *s, l->like_x(x), l->like_y(y),
                  scratch_of<ForwardScratch>(0, buffer, *l, *s));
}

EXPORT i64 shmoe_experts_backward_scratch(const Experts* l, const Slots* s, const Gradients* g) {
  return scratch_size<BackwardScratch>(*l, *s, *g, backward_room(*l, *s));
}
EXPORT void shmoe_experts_backward(const Experts* l, const Slots* s, const Gradients* g,
                                   const void* x, float* buffer) {
  experts_backward(*l, *s, l->like_x(x), *g,
                   scratch_of<BackwardScratch>(0, buffer, *l, *s, *g, backward_room(*l, *s)));
}

EXPORT i64 shmoe_moe_forward_scratch(const Router* r, const Experts* l, const Slots* s) {
  return scratch_size<LayerForwardScratch>(*r, *l, *s);
}
EXPORT void shmoe_moe_forward(const Router* r, const Experts* l, const Slots* s, const void* x,
                              const uint8_t* mask, void* y, float* buffer) {
  moe_forward(*r, *l, *s, l->like_x(x), mask, l->like_y(y),
              scratch_of<LayerForwardScratch>(0, buffer, *r, *l, *s));
}

EXPORT i64 shmoe_moe_backward_scratch(const Router* r, const Experts* l, const Slots* s,
                                      const Gradients* g) {
  return scratch_size<LayerBackwardScratch>(*r, *l, *s, *g);
}
EXPORT void shmoe_moe_backward(const Router* r, const Experts* l, const Slots* s,
                               const Gradients* g, const void* x, const float* dprobs,
                               float* drouter, float* buffer) {
  moe_backward(*r, *l, *s, l->like_x(x), *g, {dprobs, drouter},
               scratch_of<LayerBackwardScratch>(0, buffer, *r, *l, *s, *g));
}

EXPORT void shmoe_run_alone() { runs_alone = true; }

EXPORT void shmoe_hurdle_nll(const Hurdle* a) { hurdle_nll(*a); }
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
EXPORT i64 shmoe_bfloat16_burst(i64 threads, i64 rounds) { return burst<Pairs>(threads, rounds); }
