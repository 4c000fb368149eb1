// Threads and their scratch memory. The core allocates nothing: its caller lends one buffer.
#pragma once

#include <atomic>

#include "simd.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

// Runs body(0) ... body(count - 1) on OpenMP's pool, which torch shares.
template <class Body>
void run_workers(int count, Body body) {
#pragma omp parallel for num_threads(count) schedule(static, 1) if (count > 1)
  for (int worker = 0; worker < count; ++worker) body(worker);
}

// Runs body(worker, item) for each item, on whichever worker is free.
template <class Body>
void run_items(int workers, i64 items, Body body) {
  std::atomic<i64> next{0};
  run_workers(int(std::clamp<i64>(items, 1, workers)), [&](int worker) {
    for (i64 item; (item = next.fetch_add(1, std::memory_order_relaxed)) < items;)
      body(worker, item);
  });
}

// Hands out pieces of the lent buffer, each on its own cache line. Without a buffer it only counts.
struct Arena {
  float* base = nullptr;
  i64 used = 0;

  float* take(i64 floats) {
    float* piece = base ? base + used : nullptr;
    used += round_up(floats, 16);
#if defined(__SANITIZE_ADDRESS__)  // so that running from one piece into the next is caught
    used += 64;
    if (base) ASAN_POISON_MEMORY_REGION(piece + floats, 4 * (base + used - piece - floats));
#endif
    return piece;
  }
};

// The floats that one Scratch(arena, args...) takes.
template <class Scratch, class... Args>
i64 scratch_size(const Args&... args) {
  Arena counter;
  Scratch(counter, args...);
  return counter.used;
}

template <class Scratch, class... Args>
Scratch scratch_of(int worker, float* buffer, const Args&... args) {
  Arena arena{buffer + worker * scratch_size<Scratch>(args...)};
  return Scratch(arena, args...);
}
