// The C interface that ctypes loads. Arguments are checked in Python; tensors are contiguous float32.
// A `buffer` is 64-byte aligned and holds as many floats as the matching *_scratch asks for.
#include "attention.h"
#include "hurdle.h"
#include "moe_backward.h"
#include "rollout.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// 2 for AVX-512, 1 for AVX2, else 0. Only the generic build is asked.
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

EXPORT i64 shmoe_moe_forward_scratch(const Layer* l) { return moe_forward_scratch(*l); }
EXPORT void shmoe_moe_forward(const Layer* l, const float* x, const uint8_t* mask, float* y,
                              const Routing* routing, float* buffer) {
  moe_forward(*l, x, mask, y, *routing, buffer);
}

EXPORT i64 shmoe_moe_backward_scratch(const Layer* l) { return moe_backward_scratch(*l); }
EXPORT void shmoe_moe_backward(const Layer* l, const float* x, const Routing* routing,
                               const Gradients* gradients, float* buffer) {
  moe_backward(*l, x, *routing, *gradients, buffer);
}

// Whether `counts` fit N tokens and `order` holds only their indices: all that moe_backward trusts.
EXPORT i64 shmoe_routing_in_range(const Layer* l, const Routing* routing) {
  i64 left = l->n;
  for (i64 e = 0; e < l->experts; ++e) {
    if (routing->counts[e] < 0 || routing->counts[e] > left) return 0;
    left -= routing->counts[e];
  }
  return std::all_of(routing->order, routing->order + l->n,
                     [&](int32_t token) { return token >= 0 && token < l->n; });
}

EXPORT void shmoe_hurdle_nll(const Hurdle* a) {
  a->scale ? hurdle_nll<true>(*a) : hurdle_nll<false>(*a);
}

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
