// y = residual + bias + f(x) weight', where f is a LayerNorm, a ReLU or nothing: a small layer of
// the network in one pass. Its columns lie in the lanes, so rows are used as they lie in memory.
#pragma once

#include "matmul.h"
#include "workers.h"

// Mirrors `_Linear` in linear.py. x is [n, inputs], and weight [outputs, inputs].
struct Linear {
  i64 n, inputs, outputs, rectifies, threads;
  const float *x, *weight;
  const float *bias, *gain, *shift;  // or null; the last two are a LayerNorm's

  int workers() const { return workers_for(double(n) * inputs * (outputs + 8), threads); }
  // The gradients of weight, bias, gain and shift lie in one array, in this order.
  i64 parameters() const { return outputs * (inputs + 1) + 2 * inputs; }
};

constexpr i64 LINEAR_TILE = 64;  // rows

struct LinearScratch {
  Panels weight, strips;
  float *standard, *factor, *inverses, *sums;

  LinearScratch(Arena& arena, const Linear& a)
      : weight{arena.take(round_up(a.inputs, LANES) * round_up(a.outputs, LANES)), 0},
        strips{arena.take(round_up(a.inputs, LANES) * LINEAR_TILE), LINEAR_TILE},
        standard(arena.take(LINEAR_TILE * a.inputs)), factor(arena.take(LINEAR_TILE * a.inputs)),
        inverses(arena.take(LINEAR_TILE)), sums(arena.take(a.parameters())) {}
};

// Calls body(first, count) for each vector's worth of a row. Whole ones have a constant count.
template <class Body>
INLINE void along_row(i64 width, Body body) {
  i64 j = 0;
  for (; j + W <= width; j += W) body(j, W);
  if (j < width) body(j, width - j);
}

// c[i][j] (+)= sum_k a[i * lda + k * step] * b[k][j], for i < m, j < width and k < depth.
OUTLINED void times_strips(const float* a, i64 lda, i64 step, i64 m, i64 depth, Panels b, float* c,
                           i64 width, bool add) {
  for (i64 j = 0; j < width; j += LANES)
    with_vectors(width - j, [&](auto vectors) INLINED {
      constexpr int V = decltype(vectors)::value;
      for (i64 i = 0; i < m; i += ROWS) {
        vec acc[ROWS][V] = {};
        accumulate(acc, Rows(a, lda, i, m), b(j / LANES), depth, step);
        if (j + V * W <= width) {
          store_block(acc, c + i * width + j, width, m - i, add);
          continue;
        }
        float block[ROWS * LANES];
        store_block(acc, block, LANES, ROWS, false);
        const Sum edge{{c + i * width + j, width, FLOAT32}, !add};
        add_to(edge, block, LANES, std::min<i64>(ROWS, m - i), width - j);
      }
    });
}

// f of some rows. A LayerNorm also leaves them standardised, with 1 / their deviations.
inline const float* prepare_rows(const Linear& a, const float* x, i64 rows,
                                 const LinearScratch& s) {
  const i64 d = a.inputs;
  if (a.rectifies)
    along_row(rows * d, [&](i64 j, i64 n) INLINED {
      store(s.factor + j, at_least(load(x + j, n), vec{}), n);
    });
  if (!a.gain) return a.rectifies ? s.factor : x;

  const float share = 1.0f / float(d);
  for (i64 t = 0; t < rows; ++t) {
    vec total = {}, squares = {};
    along_row(d, [&](i64 j, i64 n) INLINED { total += load(x + t * d + j, n); });
    const float mean = sum(total) * share;
    along_row(d, [&](i64 j, i64 n) INLINED {
      const vec centred = LANE_NUMBERS < int(n) ? load(x + t * d + j, n) - mean : vec{};
      store(s.standard + t * d + j, centred, n), squares += centred * centred;
    });
    s.inverses[t] = sum(squares) * share + 1e-5f;
  }
  for (i64 t = 0; t < rows; ++t) s.inverses[t] = 1 / std::sqrt(s.inverses[t]);
  for (i64 t = 0; t < rows; ++t)
    along_row(d, [&](i64 j, i64 n) INLINED {
      const vec standard = load(s.standard + t * d + j, n) * s.inverses[t];
      store(s.standard + t * d + j, standard, n);
      store(s.factor + t * d + j, standard * load(a.gain + j, n) + load(a.shift + j, n), n);
    });
  return s.factor;
}

// Calls body(first, rows) for each tile of a worker's own range.
template <class Body>
INLINE void for_own_tiles(const Linear& a, int worker, Body body) {
  const i64 end = a.n * (worker + 1) / a.workers();
  for (i64 first = a.n * worker / a.workers(); first < end; first += LINEAR_TILE)
    body(first, std::min(LINEAR_TILE, end - first));
}

inline void linear_forward(const Linear& a, const float* residual, float* y, float* buffer) {
  const i64 d = a.inputs, width = a.outputs;
  run_workers(a.workers(), [&](int worker) {
    const auto s = scratch_of<LinearScratch>(worker, buffer, a);
    const Panels columns{s.weight.data, d};
    gather(float_rows(a.weight, d, width), d, columns);
    for_own_tiles(a, worker, [&](i64 first, i64 rows) {
      const bool starts = residual || a.bias;
      for (i64 t = first; starts && t < first + rows; ++t)
        along_row(width, [&](i64 j, i64 n) INLINED {
          const vec carried = residual ? load(residual + t * width + j, n) : vec{};
          store(y + t * width + j, a.bias ? carried + load(a.bias + j, n) : carried, n);
        });
      const float* factor = prepare_rows(a, a.x + first * d, rows, s);
      times_strips(factor, d, 1, rows, d, columns, y + first * width, width, starts);
    });
  });
}

// Turns some rows of the gradient of a LayerNorm's output into that of its input.
inline void through_norm(const Linear& a, i64 rows, const LinearScratch& s, float* dx) {
  const i64 d = a.inputs;
  float *dgain = s.sums + a.outputs * (d + 1), *dshift = dgain + d;
  along_row(d, [&](i64 j, i64 n) INLINED {
    vec gains = load(dgain + j, n), shifts = load(dshift + j, n);
    for (i64 at = j; at < rows * d; at += d)
      gains += load(dx + at, n) * load(s.standard + at, n), shifts += load(dx + at, n);
    store(dgain + j, gains, n), store(dshift + j, shifts, n);
  });
  const float share = 1.0f / float(d);
  for (i64 t = 0; t < rows; ++t, dx += d) {
    const float* standard = s.standard + t * d;
    vec total = {}, along = {};
    along_row(d, [&](i64 j, i64 n) INLINED {
      const vec slope = load(dx + j, n) * load(a.gain + j, n);
      total += slope, along += slope * load(standard + j, n);
    });
    const float mean = sum(total) * share, part = sum(along) * share;
    along_row(d, [&](i64 j, i64 n) INLINED {
      const vec slope = load(dx + j, n) * load(a.gain + j, n);
      store(dx + j, (slope - mean - part * load(standard + j, n)) * s.inverses[t], n);
    });
  }
}

// dx may be null if there is no LayerNorm. The workers' sums are added in order.
inline void linear_backward(const Linear& a, const float* dy, float* dx, float* dparameters,
                            float* buffer) {
  const i64 d = a.inputs, width = a.outputs;
  run_workers(a.workers(), [&](int worker) {
    const auto s = scratch_of<LinearScratch>(worker, buffer, a);
    const Panels weight{s.weight.data, width};
    gather_strips(float_rows(a.weight, d, width), 0, d, weight);
    std::fill_n(s.sums, a.parameters(), 0.0f);
    for_own_tiles(a, worker, [&](i64 first, i64 rows) {
      const float *x = a.x + first * d, *upstream = dy + first * width;
      gather_strips(float_rows(prepare_rows(a, x, rows, s), d, rows), 0, d, s.strips);
      times_strips(upstream, 1, width, width, rows, s.strips, s.sums, d, true);
      if (a.bias)
        along_row(width, [&](i64 j, i64 n) INLINED {
          vec total = load(s.sums + width * d + j, n);
          for (i64 t = 0; t < rows; ++t) total += load(upstream + t * width + j, n);
          store(s.sums + width * d + j, total, n);
        });
      if (!dx) return;
      float* result = dx + first * d;
      times_strips(upstream, width, 1, rows, width, weight, result, d, false);
      if (a.gain) through_norm(a, rows, s, result);
      if (a.rectifies)
        along_row(rows * d, [&](i64 j, i64 n) INLINED {
          store(result + j, load(x + j, n) <= 0.0f ? vec{} : load(result + j, n), n);
        });
    });
  });
  for (int worker = 0; worker < a.workers(); ++worker)
    add_to({{dparameters, a.parameters(), FLOAT32}, worker == 0},
           scratch_of<LinearScratch>(worker, buffer, a).sums, 0, 1, a.parameters());
}
