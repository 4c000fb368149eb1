// The C interface that ctypes loads. Arguments are checked in Python; tensors are contiguous,
// and float32 unless a format goes with them.
// A `buffer` is 64-byte aligned and holds as many floats as the matching *_scratch asks for.
#include "attention.h"
#include "hurdle.h"
#include "moe.h"
#include "quantile.h"
#include "rollout.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// 2 for AVX-512, 1 for AVX2, else 0. Only the generic build is asked. F16C is older than AVX2.
EXPORT i64 shmoe_cpu_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 2 : 1;
#else
  return 0;
#endif
}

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
EXPORT void shmoe_experts_forward(const Experts* l, const Slots* s, const float* x, float* y,
                                  float* buffer) {
  group_slots(*s);
  experts_forward(*l, *s, x, y, scratch_of<ForwardScratch>(0, buffer, *l, *s));
}

EXPORT i64 shmoe_experts_backward_scratch(const Experts* l, const Slots* s, const Gradients* g) {
  return scratch_size<BackwardScratch>(*l, *s, *g);
}
EXPORT void shmoe_experts_backward(const Experts* l, const Slots* s, const Gradients* g,
                                   const float* x, float* buffer) {
  experts_backward(*l, *s, x, *g, scratch_of<BackwardScratch>(0, buffer, *l, *s, *g));
}

EXPORT i64 shmoe_moe_forward_scratch(const Router* r, const Experts* l, const Slots* s) {
  return scratch_size<LayerForwardScratch>(*r, *l, *s);
}
EXPORT void shmoe_moe_forward(const Router* r, const Experts* l, const Slots* s, const float* x,
                              const uint8_t* mask, float* y, float* buffer) {
  moe_forward(*r, *l, *s, x, mask, y, scratch_of<LayerForwardScratch>(0, buffer, *r, *l, *s));
}

EXPORT i64 shmoe_moe_backward_scratch(const Router* r, const Experts* l, const Slots* s,
                                      const Gradients* g) {
  return scratch_size<LayerBackwardScratch>(*r, *l, *s, *g);
}
EXPORT void shmoe_moe_backward(const Router* r, const Experts* l, const Slots* s,
                               const Gradients* g, const float* x, const float* dprobs,
                               float* drouter, float* buffer) {
  moe_backward(*r, *l, *s, x, *g, {dprobs, drouter},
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

EXPORT i64 shmoe_rollout_scratch(const Rollout* a) {
  return a->threads * scratch_size<RolloutScratch>(*a);
}
EXPORT void shmoe_rollout(const Rollout* a, float* buffer) { rollout(*a, buffer); }

// Runs independent multiply-adds from registers and returns their flops: the benchmarks' peak.
EXPORT i64 shmoe_fma_burst(i64 threads, i64 rounds) {
  run_workers(int(threads), [&](int) {
    volatile float factor = 0.999f, sink;
    const vec a = splat(factor), b = 1.0f - a;
    vec acc[ROWS * VECS];
    UNROLL for (int i = 0; i < ROWS * VECS; ++i) acc[i] = splat(float(i));
    for (i64 round = 0; round < rounds; ++round)
      UNROLL for (int i = 0; i < ROWS * VECS; ++i) acc[i] = acc[i] * a + b;
    UNROLL for (int i = 1; i < ROWS * VECS; ++i) acc[0] += acc[i];
    sink = sum(acc[0]);
    (void)sink;
  });
  return threads * rounds * ROWS * VECS * W * 2;
}
