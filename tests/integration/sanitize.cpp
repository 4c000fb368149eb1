// Drives every kernel on random shapes, with each array allocated to its exact size.
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <random>
#include <vector>

#include "core.cpp"

std::mt19937 rng(0);
std::vector<std::unique_ptr<void, decltype(&free)>> owned;

i64 upto(i64 most) { return 1 + i64(rng() % most); }

template <class T = float>
T* array(i64 n) {
  void* memory;
  if (posix_memalign(&memory, 64, n * sizeof(T))) abort();
  owned.emplace_back(memory, free);
  return static_cast<T*>(memory);
}

template <class T = float>
T* filled(i64 n) {
  T* values = array<T>(n);
  for (i64 i = 0; i < n; ++i) values[i] = std::is_same_v<T, float> ? rng() % 200 / 100.0f - 1 : rng() % 2;
  return values;
}

template <class T>
T* maybe(T* pointer) { return rng() % 4 ? pointer : nullptr; }

void layer(bool large) {
  Layer l{upto(rng() % 4 ? 300 : 6) - 1, upto(70) + 260 * large, upto(70) + 260 * large, upto(5),
          upto(2) - 1, upto(2) - 1, upto(4), nullptr, nullptr, nullptr};
  const i64 tokens = l.n * l.d, in = l.experts * l.in_rows() * l.d, out = l.experts * l.d * l.h;
  l.router = filled(l.experts * l.d), l.w_in = filled(in), l.w_out = filled(out);
  float* x = filled(tokens);
  if (tokens && rng() % 4 == 0) x[rng() % tokens] = rng() % 2 ? NAN : INFINITY;
  Routing r{array(l.n * l.experts), array<i64>(l.n), array<i64>(l.experts), array<int32_t>(l.n)};
  shmoe_moe_forward(&l, x, maybe(filled<uint8_t>(l.n)), array(tokens), &r,
                    array(shmoe_moe_forward_scratch(&l)));
  if (!shmoe_routing_in_range(&l, &r)) abort();
  Gradients g{filled(tokens), maybe(filled(l.n * l.experts)), maybe(array(tokens)),
              maybe(array(l.experts * l.d)), maybe(array(in)), maybe(array(out))};
  shmoe_moe_backward(&l, x, &r, &g, array(shmoe_moe_backward_scratch(&l)));
}

void likelihood() {
  const i64 n = upto(5000) - 1;
  Hurdle a{n, upto(4), filled(n), filled(n), filled(n), filled(n), maybe(filled(n)),
           maybe(filled<uint8_t>(n)), array(n), maybe(array(3 * n))};
  shmoe_hurdle_nll(&a);
}

void decoder() {
  const i64 b = upto(20), t = upto(60), keys = upto(60), heads = upto(3), d = heads * upto(20), h = upto(40);
  Attention a{b, t, keys, d, heads, upto(4), filled(b * t * d), filled(b * keys * 2 * d),
              filled<uint8_t>(b * keys)};
  shmoe_attention_forward(&a, array(b * t * d), array(shmoe_attention_scratch(&a)));
  shmoe_attention_backward(&a, a.q, array(b * t * d), array(b * keys * 2 * d),
                           array(shmoe_attention_scratch(&a)));
  Rollout r{b, t, keys, d, heads, h, a.threads, a.q, a.kv, a.mask, filled(b), filled(b),
            maybe(filled(b * t)), filled(d), filled(d * d), filled(d * d), filled(d), filled(d),
            filled(h * d), filled(h), filled(d * h), filled(d), filled(d), filled(d), filled(3 * d),
            filled(3), array(b * t), array(3 * b * t)};
  shmoe_rollout(&r, array(shmoe_rollout_scratch(&r)));
}

int main() {
  int rounds = 0;
  for (; rounds < 60; ++rounds, owned.clear()) {
    layer(rounds % 30 == 0);
    if (rounds % 4 == 0) likelihood(), decoder();
  }
  std::printf("%d rounds\n", rounds);
}
