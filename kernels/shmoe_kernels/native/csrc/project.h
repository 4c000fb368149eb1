// Weights of any format and size against panels. They are taken a block at a time, and the next
// block comes in from memory while this one is multiplied.
#pragma once

#include "codes.h"
#include "low_rank.h"
#include "processor.h"

// Packed rows are a cache line longer than they need be, so that they fall in different cache sets.
constexpr i64 PACKED_ROW = DEPTH + 16, PACKED_FLOATS = HEIGHT * PACKED_ROW;

// How a worker takes in weights: its room for one packed block, and whether they come from memory.
// Coded weights take WIDENED_FLOATS more, after that block.
struct Intake {
  float* packed;
  bool streamed;
};

// Asks for a block of a matrix, a few cache lines at each step.
struct Fetcher {
  const char* row = nullptr;
  i64 stride = 0, bytes = 0, rows = 0, at = 0, lines_a_step = 0;

  Fetcher() = default;
  Fetcher(Matrix block, i64 height, i64 width, i64 steps)
      : row(static_cast<char*>(block.data)), stride(block.stride * block.item_size()),
        bytes(width * block.item_size()), rows(height),
        lines_a_step(ceil_div(rows * ceil_div(bytes, 64), steps)) {}

  INLINE void step() {
    for (i64 line = 0; line < lines_a_step && rows; ++line) {
      __builtin_prefetch(row + at, 0, 2);
      if ((at += 64) >= bytes) at = 0, row += stride, --rows;
    }
  }
};
template <class Mac>
constexpr i64 FETCH_EVERY = ON_MATRIX_UNIT<Mac> ? SIDE : 64;  // words

// packed[i][k] = word k of a[i], which has `terms` values. Its rows lie `ld` apart.
template <class Mac>
OUTLINED void pack_rows(Matrix a, i64 m, i64 terms, float* packed, i64 ld = PACKED_ROW) {
  constexpr int STEP = W * Mac::TERMS;
  a.visit_rows([&](auto row_at) INLINED {
    for (i64 i = 0; i < m; ++i, packed += ld) {
      const auto row = row_at(i);
      i64 k = 0;
      _Pragma("GCC unroll 4") for (; k + STEP <= terms; k += STEP)
        store(packed + k / Mac::TERMS, Mac::along(row + k));
      if (k < terms) store(packed + k / Mac::TERMS, Mac::along(row + k, terms - k));
    }
  });
}

// packed[i / ROWS][k][i % ROWS] = word k of column i, in the order that `accumulate` reads them.
template <class Mac>
OUTLINED void pack_columns(Matrix a, i64 m, i64 terms, float* packed) {
  a.visit_rows([&](auto row_at) INLINED {
    constexpr int PIECE = std::min(ROWS, W);
    for (i64 k = 0; k < terms; k += Mac::TERMS, packed += ROWS)
      for (i64 i = 0; i < m; i += W) {
        auto row = [&](int r) INLINED { return k + r < terms ? row_at(k + r) + i : nullptr; };
        const vec values = Mac::across(row, m - i);
        float* to = packed + i / ROWS * ROWS * PACKED_ROW + i % ROWS;
        UNROLL for (int lane = 0; lane < W; lane += PIECE)
          std::memcpy(to + lane * PACKED_ROW, (const float*)&values + lane, 4 * PIECE);
      }
  });
}

// packed[i][k] = word k of column i, as `pack_rows` would give for the transposed matrix.
template <class Mac>
OUTLINED void pack_turned(Matrix a, i64 m, i64 terms, float* packed) {
  a.visit_rows([&](auto row_at) INLINED {
    for (i64 k = 0; k < terms; k += W * Mac::TERMS)
      for (i64 i = 0; i < m; i += W) {
        vec block[W] = {};
        auto fill = [&](i64 left, i64 columns) INLINED {
          UNROLL for (int j = 0; j < W; ++j) {
            const i64 first = j * Mac::TERMS;
            auto row = [&](int r) INLINED {
              return first + r < left ? row_at(k + first + r) + i : nullptr;
            };
            if (first < left) block[j] = Mac::across(row, columns);
          }
        };
        if (k + W * Mac::TERMS <= terms && i + W <= m) fill(W * Mac::TERMS, W);
        else fill(terms - k, m - i);
        transpose(block);
        UNROLL for (int j = 0; j < W; ++j)
          store(packed + (i + j) * PACKED_ROW + k / Mac::TERMS, block[j]);
      }
  });
}

// One block against one panel. Its rows lie lda words apart, or as pack_columns left them.
template <class Mac, bool COLUMNS, int V>
OUTLINED void project_block(const float* a, i64 lda, i64 m, i64 depth, const float* b, float* c,
                            i64 ldc, bool add, Fetcher& next, Ahead ahead) {
  constexpr i64 EVERY = FETCH_EVERY<Mac>, HEIGHT = BLOCK_ROWS<Mac>;
  for (i64 i = 0; i < m; i += HEIGHT, a += HEIGHT * lda, c += HEIGHT * ldc)
    if constexpr (ON_MATRIX_UNIT<Mac>) {
      const MatrixSums<Mac, V> sums{std::min(HEIGHT, m - i)};
      add ? sums.read(c, ldc) : sums.clear();
      sums.add(a, lda, b, depth, [&]() INLINED { next.step(); });
      sums.write(c, ldc);
    } else {
      vec acc[ROWS][V] = {};
      auto run = [&](i64 k, i64 count, i64 height) INLINED {
        constexpr i64 STEP = COLUMNS ? ROWS : 1;
        Rows rows(a + k * STEP, COLUMNS ? 1 : lda, 0, height);
        // Or else GCC would work out each address afresh for every term.
        if constexpr (!COLUMNS)
          UNROLL for (int r = 0; r < ROWS; ++r) rows.at[r] = opaque(rows.at[r]);
        next.step();
        accumulate<Mac>(acc, rows, b + k * LANES, count, STEP, ahead);
        ahead.at += count * ahead.pace;
      };
      i64 k = 0;
      for (; k + EVERY <= depth && i + ROWS <= m; k += EVERY) run(k, EVERY, ROWS);
      if (k < depth) run(k, depth - k, m - i);
      store_block(acc, c, ldc, m - i, add);
    }
}

constexpr i64 HANDFUL = 8, RUN = 1024;  // tokens, and the columns that their sums have room for
static_assert(HANDFUL <= LANES && HANDFUL * RUN <= PACKED_FLOATS);

// sums[t][j] += sum_r b[r][t] * a[r][j], for the R words that the first `terms` rows of `a` make.
// It fetches the same columns of as many further rows.
template <class Mac, int R>
INLINE void add_rows(Matrix a, i64 terms, i64 width, const float* b, i64 n, float* sums) {
  constexpr int HEIGHT = R * Mac::TERMS;
  const i64 item = a.item_size(), row_bytes = a.stride * item;
  const char* next = static_cast<char*>(a.data) + HEIGHT * row_bytes;
  a.visit_rows([&](auto row_at) INLINED {
    for (i64 j = 0; j < width; j += W) {
      if (j * item % 64 == 0)
        UNROLL for (int r = 0; r < HEIGHT; ++r) fetch_weights(next + r * row_bytes + j * item);
      vec rows[R];
      UNROLL for (int r = 0; r < R; ++r) {
        auto row = [&](int i) INLINED {
          return r * Mac::TERMS + i < terms ? row_at(r * Mac::TERMS + i) + j : nullptr;
        };
        rows[r] = Mac::across(row, width - j);
      }
      for (i64 t = 0; t < n; ++t) {
        vec sum = load(sums + t * RUN + j);
        UNROLL for (int r = 0; r < R; ++r) sum = Mac::add(sum, rows[r], splat(b + r * LANES + t));
        store(sums + t * RUN + j, sum);
      }
    }
  });
}

// sums[t][j] = sum_k a[k][j] * b[k][t], for j < width <= RUN and a handful of tokens, which would
// leave most of a panel's lanes idle. Here the lanes run along the weights' rows, which stream from
// memory without being packed.
template <class Mac>
OUTLINED void sum_rows(Matrix a, i64 width, i64 depth, Panels b, i64 n, float* sums) {
  constexpr int TERMS = Mac::TERMS;
  for (i64 t = 0; t < n; ++t) std::fill_n(sums + t * RUN, round_up(width, W), 0.0f);
  i64 k = 0;
  for (; k + 8 <= depth; k += 8)
    add_rows<Mac, 8 / TERMS>(a.from(k), 8, width, b(0, k / TERMS), n, sums);
  for (; k < depth; k += TERMS)
    add_rows<Mac, 1>(a.from(k), depth - k, width, b(0, k / TERMS), n, sums);
}

// The TRANSPOSED `project` for a handful of tokens.
template <class Mac>
void project_along_rows(Matrix a, i64 m, i64 depth, Panels b, Panels c, i64 n, float* sums,
                        bool add) {
  for (i64 i = 0; i < m; i += RUN) {
    const i64 width = std::min(RUN, m - i);
    const Tokens rows = float_rows(sums, RUN, n);
    sum_rows<Mac>(a.from(0, i), width, depth, b, n, sums);
    if (add) scatter<true>(c.from_feature(i), width, rows);
    gather(rows, width, c.from_feature(i));
  }
}

// Whether rows of `depth` values are words as they lie.
template <class Mac>
bool holds_words(Matrix a, i64 depth) {
  return a.format == Mac::FORMAT && depth % Mac::TERMS == 0 && a.stride % Mac::TERMS == 0;
}

constexpr i64 SECOND_CACHE = 1 << 18;  // floats

// The room for a packed row of any length.
template <class Mac>
constexpr i64 whole_row(i64 depth) { return round_up(words<Mac>(depth), W) + 16; }

// `project` with one block of whole rows, which meets every panel while the next is fetched.
// Rows that are not words as they lie pass through `packed`.
template <class Mac>
void project_whole_rows(Matrix a, i64 m, Panels b, Panels c, i64 n, bool add,
                        float* packed = nullptr) {
  constexpr i64 HEIGHT = BLOCK_ROWS<Mac>;
  const i64 panels = ceil_div(n, LANES), depth = words<Mac>(a.stride);
  const i64 lda = packed ? whole_row<Mac>(a.stride) : depth;
  const i64 pace = ceil_div(HEIGHT * Mac::TERMS * a.item_size() / 4, panels);
  for (i64 i = 0; i < m; i += HEIGHT) {
    const i64 height = std::min(HEIGHT, m - i);
    if constexpr (Mac::FORMAT != INT8)
      if (packed) pack_rows<Mac>(a.from(i), height, a.stride, packed, lda);
    const float* rows = packed ? packed : static_cast<float*>(a.from(i).data);
    const float* next = static_cast<float*>(a.from(i + HEIGHT).data);
    Fetcher fetcher;  // the matrix unit's block has no steps fine enough for `Ahead`
    if constexpr (ON_MATRIX_UNIT<Mac>)
      fetcher = Fetcher(a.from(i + HEIGHT), 1, HEIGHT * a.stride, panels * ceil_div(depth, SIDE));
    for (i64 p = 0; p < panels; ++p)
      with_vectors(n - p * LANES, [&](auto vectors) INLINED {
        project_block<Mac, false, vectors()>(rows, lda, height, depth, b(p), c(p, i), LANES, add,
                                             fetcher, {next + p * pace * depth, pace});
      });
  }
}

// c[i] (+)= sum_k a[i][k] * b[k], or a[k][i] if TRANSPOSED, for i < m, k < depth and n tokens.
// b's features are words.
template <class Mac = Floats, bool TRANSPOSED = false>
void project(Matrix a, i64 m, i64 depth, Panels b, Panels c, i64 n, Intake intake,
             bool add = false) {
  if (TRANSPOSED && n <= HANDFUL && intake.streamed)
    return project_along_rows<Mac>(a, m, depth, b, c, n, intake.packed, add);
  constexpr i64 TERMS = Mac::TERMS, BLOCK = DEPTH * TERMS;
  constexpr bool COLUMNS = TRANSPOSED && !ON_MATRIX_UNIT<Mac>;
  const Multiplying<Mac> multiplying;
  const bool in_place = !TRANSPOSED && holds_words<Mac>(a, depth);
  const i64 panels = ceil_div(n, LANES);
  const bool b_stays = panels * words<Mac>(depth) * LANES <= SECOND_CACHE;
  const bool widens =
      !TRANSPOSED && a.format == INT8 && BLOCK_ROWS<Mac> * whole_row<Mac>(depth) <= PACKED_FLOATS;
  if (reads_in_one_run && (in_place || widens) && intake.streamed && depth == a.stride && b_stays)
    return project_whole_rows<Mac>(a, m, b, c, n, add, widens ? intake.packed : nullptr);
  // Eight rows that lie whole pages apart would fill a set of the first cache between them.
  const bool collide = ROWS == 8 && a.stride % (1024 * TERMS) == 0 && panels > 1;
  const bool packs = !in_place || collide;
  auto block = [&](i64 i, i64 k) { return TRANSPOSED ? a.from(k, i) : a.from(i, k); };
  for (i64 i = 0; i < m; i += HEIGHT)
    for (i64 k = 0; k < depth; k += BLOCK) {
      const i64 rows = std::min(HEIGHT, m - i), terms = std::min(BLOCK, depth - k);
      const i64 next_k = k + BLOCK < depth ? k + BLOCK : 0, next_i = next_k ? i : i + HEIGHT;
      Fetcher next;
      if (next_i < m && intake.streamed) {
        i64 height = std::min(HEIGHT, m - next_i), width = std::min(BLOCK, depth - next_k);
        if (TRANSPOSED) std::swap(height, width);
        const i64 blocks = panels * ceil_div(rows, BLOCK_ROWS<Mac>);
        const i64 steps = blocks * ceil_div(terms, FETCH_EVERY<Mac> * TERMS);
        next = Fetcher(block(next_i, next_k), height, width, steps);
      }
      if constexpr (COLUMNS) pack_columns<Mac>(block(i, k), rows, terms, intake.packed);
      else if constexpr (TRANSPOSED) pack_turned<Mac>(block(i, k), rows, terms, intake.packed);
      else if (packs) pack_rows<Mac>(block(i, k), rows, terms, intake.packed);
      const float* source = packs ? intake.packed : static_cast<float*>(block(i, k).data);
      for (i64 p = 0; p < panels; ++p)
        with_vectors(n - p * LANES, [&](auto vectors) INLINED {
          project_block<Mac, COLUMNS, vectors()>(
              source, packs ? PACKED_ROW : a.stride / TERMS, rows, words<Mac>(terms),
              b(p, k / TERMS), c(p, i), LANES, add || k, next,
              {p + 1 < panels ? b(p + 1, k / TERMS) : b(0, next_k / TERMS)});
        });
    }
}

// A matrix of outputs by terms, which may lie transposed. If it is `coded`, `stored` has no data.
struct Weights {
  Matrix stored;
  bool transposed;
  Coded coded = {};
  LowRank low = {};

  Weights from(i64 output, i64 term = 0) const {
    const i64 row = transposed ? term : output, column = transposed ? output : term;
    return {stored.from(row, column), transposed, coded.from(row, column), low.from(output, term)};
  }
  Weights flipped() const { return {stored, !transposed, coded, low.flipped()}; }
};

constexpr i64 WIDENED_FLOATS = HEIGHT * DEPTH * Pairs::TERMS;

// Coded weights are widened here a block at a time, which serves any layout and any groups.
template <class Mac>
void project_stored(const Weights& a, i64 m, i64 depth, Panels b, Panels c, i64 n, Intake intake,
                    bool add) {
  const auto run = a.transposed ? project<Mac, true> : project<Mac, false>;
  if (!a.coded.codes) return run(a.stored, m, depth, b, c, n, intake, add);
  constexpr i64 BLOCK = DEPTH * Mac::TERMS;
  const Matrix block{intake.packed + PACKED_FLOATS, a.transposed ? HEIGHT : BLOCK, FLOAT32};
  for (i64 i = 0; i < m; i += HEIGHT)
    for (i64 k = 0; k < depth; k += BLOCK) {
      const i64 rows = std::min(HEIGHT, m - i), terms = std::min(BLOCK, depth - k);
      widen(a.from(i, k).coded, a.transposed ? terms : rows, a.transposed ? rows : terms,
            static_cast<float*>(block.data), block.stride);
      run(block, rows, terms, b.from_feature(k / Mac::TERMS), c.from_feature(i), n,
          {intake.packed, false}, add || k);
    }
}

// c gains the low-rank term's share. It is linear, so a part of the terms gives its part of the sum.
template <class Mac>
OUTLINED void project_low_rank(LowRank f, i64 m, i64 depth, Panels b, Panels c, i64 n,
                               float* packed) {
  constexpr i64 RANKS = 32, PANELS = 4;
  alignas(64) float room[PANELS * RANKS * LANES];
  const Panels low{room, RANKS};
  for (i64 p = 0; p * LANES < n; p += PANELS)
    for (i64 j = 0; j < f.rank; j += RANKS) {
      const i64 ranks = std::min(RANKS, f.rank - j), count = std::min(PANELS * LANES, n - p * LANES);
      project<Mac>(f.a.from(j), ranks, depth, {b(p), b.features}, low, count, {packed, false});
      matmul_transposed(static_cast<float*>(f.b.from(j).data), f.b.stride, m, ranks, low,
                        {c(p), c.features}, count, true);
    }
}

template <class Mac>
void project(const Weights& a, i64 m, i64 depth, Panels b, Panels c, i64 n, Intake intake,
             bool add = false) {
  project_stored<Mac>(a, m, depth, b, c, n, intake, add);
  if (a.low.rank) project_low_rank<Mac>(a.low, m, depth, b, c, n, intake.packed);
}
