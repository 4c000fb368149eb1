// Threads and their scratch memory. The core allocates nothing: its caller lends one buffer.
#pragma once

#include <atomic>

#include "simd.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

// How many threads a job of so many multiply-adds is worth: less would not repay waking one.
inline int workers_for(double work, i64 threads) {
  return int(std::clamp<double>(work / 200'000, 1, double(threads)));
}

// Set in a forked child that cannot start threads.
inline bool runs_alone = false;

// Runs body(0) ... body(count - 1) on OpenMP's pool, which torch shares.
template <class Body>
void run_workers(int count, Body body) {
  if (count == 1 || runs_alone) {
    for (int worker = 0; worker < count; ++worker) body(worker);
    return;
  }
#pragma omp parallel for num_threads(count) schedule(static, 1)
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

constexpr i64 ITEMS_A_WORKER = 4;  // fewer would leave workers idle at the end
constexpr i64 PART = 16;           // parts of a tile start at multiples of this many rows

// Cuts the rows of a few tiles into items, so that every worker has enough of them.
struct Parts {
  i64 tiles, rows, each, a_tile;

  Parts(int workers, i64 tiles, i64 rows, i64 a_worker = ITEMS_A_WORKER)
      : tiles(tiles), rows(rows) {
    each = round_up(ceil_div(rows, ceil_div(a_worker * workers, tiles)), PART);
    a_tile = ceil_div(rows, each);
  }

  i64 items() const { return tiles * a_tile; }
  i64 tile(i64 item) const { return item / a_tile; }
  i64 first(i64 item) const { return item % a_tile * each; }
  i64 end(i64 item) const { return std::min(rows, first(item) + each); }
};

// Hands out pieces of the lent buffer, each on its own cache line. Without a buffer it only counts.
struct Arena {
  float* base = nullptr;
  i64 used = 0;

  float* take(i64 floats) {
    float* piece = base ? base + used : nullptr;
    used += round_up(floats, 16);
#if defined(__SANITIZE_ADDRESS__)  // so that running from one piece into the next is caught
    used += 64;
    if (base) ASAN_UNPOISON_MEMORY_REGION(piece, 4 * floats);
    if (base) ASAN_POISON_MEMORY_REGION(piece + floats, 4 * (base + used - piece - floats));
#endif
    return piece;
  }

  template <class T>
  T* take_array(i64 count) {
    return reinterpret_cast<T*>(take(ceil_div(count * i64(sizeof(T)), 4)));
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
  Arena arena{worker ? buffer + worker * scratch_size<Scratch>(args...) : buffer};
  return Scratch(arena, args...);
}

// As many of the `wanted` workers as have room for a Scratch(arena, args...) each, or else one.
template <class Scratch, class... Args>
i64 workers_within(i64 floats, i64 wanted, const Args&... args) {
  return std::clamp<i64>(floats / scratch_size<Scratch>(args...), 1, wanted);
}

// One Scratch(arena, args...) for each worker, as a part of some larger scratch.
template <class Scratch>
struct PerWorker {
  float* base;
  i64 count, size;

  template <class... Args>
  PerWorker(Arena& arena, i64 workers, const Args&... args)
      : count(workers), size(scratch_size<Scratch>(args...)) {
    base = arena.take(workers * size);
  }

  template <class... Args>
  Scratch of(i64 worker, const Args&... args) const {
    Arena arena{base + worker * size};
    return Scratch(arena, args...);
  }
};
