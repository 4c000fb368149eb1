// Panels, and the moves between them and rows. A panel is [features][LANES]: up to LANES tokens
// side by side, one a lane. With tokens in the lanes, any width works without padding.
#pragma once

#include "arithmetic.h"

constexpr int LANES = VECS * W;

// Consecutive panels of `features` rows each.
struct Panels {
  float* data;
  i64 features;

  float* operator()(i64 panel, i64 feature = 0) const {
    return data + (panel * features + feature) * LANES;
  }
  // Where token t's lane starts; feature f lies f * LANES further on.
  float* lane(i64 t) const { return (*this)(t / LANES) + t % LANES; }
  Panels from_feature(i64 f) const { return {data + f * LANES, features}; }
};

// to[j * ldt + i] = word j of row(i), for i < n <= W and `width` values. The other lanes get 0.
template <class Mac = Floats, class Row>
INLINE void rows_to_lanes(Row row, i64 n, i64 width, float* to, i64 ldt) {
  constexpr int STEP = W * Mac::TERMS;
  i64 j = 0;
  vec block[W];
  if (n >= W)
    for (; j + STEP <= width; j += STEP, to += W * ldt) {
      UNROLL for (int i = 0; i < W; ++i) block[i] = Mac::along(row(i) + j);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i) store(to + i * ldt, block[i]);
    }
  for (; j < width; j += STEP, to += W * ldt) {
    vec edge[W] = {};
    for (i64 i = 0; i < std::min<i64>(n, W); ++i) edge[i] = Mac::along(row(i) + j, width - j);
    transpose(edge);
    for (i64 i = 0; i < std::min<i64>(words<Mac>(width - j), W); ++i) store(to + i * ldt, edge[i]);
  }
}

// The inverse of rows_to_lanes for floats, which may ADD to the rows.
template <bool ADD = false, class Row>
INLINE void lanes_to_rows(const float* from, i64 ldf, i64 n, i64 width, Row row) {
  auto put = [](auto* to, vec values, i64 count) INLINED {
    store(to, ADD ? load(to, count) + values : values, count);
  };
  i64 j = 0;
  vec block[W];
  if (n >= W)
    for (; j + W <= width; j += W) {
      UNROLL for (int i = 0; i < W; ++i) block[i] = load(from + (j + i) * ldf);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i) put(row(i) + j, block[i], W);
    }
  for (; j < width; j += W) {
    vec edge[W] = {};
    for (i64 i = 0; i < std::min<i64>(width - j, W); ++i) edge[i] = load(from + (j + i) * ldf);
    transpose(edge);
    for (i64 i = 0; i < std::min<i64>(n, W); ++i) put(row(i) + j, edge[i], width - j);
  }
}

// The n rows of a matrix that `index` lists, or its first n rows.
struct Tokens {
  Matrix matrix;
  i64 n;
  const int32_t* index = nullptr;

  Matrix row(i64 t) const { return matrix.from(index ? index[t] : t); }
  Tokens from_column(i64 column) const { return {matrix.from(0, column), n, index}; }

  // Calls body(row), where row(t) points to token t's values, typed as the format says.
  template <class Body>
  INLINE void visit(Body body) const {
    matrix.visit([&](auto* data) INLINED {
      body([data, *this](i64 t) INLINED { return data + (index ? index[t] : t) * matrix.stride; });
    });
  }
};

inline Tokens float_rows(const float* data, i64 stride, i64 n, const int32_t* index = nullptr) {
  return {{const_cast<float*>(data), stride, FLOAT32}, n, index};
}

// Scattered rows defeat the processor's own prefetching.
template <class Row>
INLINE void prefetch_rows(Tokens tokens, Row row, i64 first, i64 width) {
  if (!tokens.index) return;
  const i64 bytes = std::min<i64>(width * sizeof(*row(0)), 512);
  for (i64 t = first; t < std::min(first + W, tokens.n); ++t)
    for (i64 at = 0; at < bytes; at += 64) __builtin_prefetch((const char*)row(t) + at, 0, 2);
}

template <class Mac = Floats>
OUTLINED void gather(Tokens from, i64 width, Panels to) {
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; t += W) {
      prefetch_rows(from, row, t + W, width);
      rows_to_lanes<Mac>([&](i64 i) { return row(t + i); }, from.n - t, width, to.lane(t), LANES);
    }
  });
}

template <bool ADD = false>
OUTLINED void scatter(Panels from, i64 width, Tokens to) {
  to.visit([&](auto row) INLINED {
    for (i64 t = 0; t < to.n; t += W) {
      prefetch_rows(to, row, t + W, width);
      lanes_to_rows<ADD>(from.lane(t), LANES, to.n - t, width, [&](i64 i) { return row(t + i); });
    }
  });
}

// Strips are panels the other way round: columns lie in the lanes, and the features are words of
// tokens. These two fill columns first ... end - 1, where `first` is a multiple of W.
template <class Mac = Floats>
OUTLINED void gather_strips(Tokens from, i64 first, i64 end, Panels to) {
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; t += Mac::TERMS) {
      decltype(row(t)) rows[] = {row(t), Mac::TERMS > 1 && t + 1 < from.n ? row(t + 1) : nullptr};
      for (i64 j = first; j < end; j += W) {
        auto columns = [&](int i) INLINED { return rows[i] ? rows[i] + j : nullptr; };
        store(to.lane(j) + t / Mac::TERMS * LANES, Mac::across(columns, end - j));
      }
    }
  });
}

// `from` holds those columns as its features, and n words of tokens in its lanes.
OUTLINED void panels_to_strips(Panels from, i64 first, i64 end, i64 n, Panels to) {
  for (i64 t = 0; t < n; t += LANES)
    for (i64 j = first; j < end; j += W)
      rows_to_lanes([&](i64 i) { return from(t / LANES, j - first + i); }, end - j,
                    std::min<i64>(LANES, round_up(n - t, W)), to.lane(j) + t * LANES, LANES);
}

// Panels of floats as the factor of a sum over their features. They are that already for `Floats`,
// and otherwise go into `room`.
template <class Mac>
Panels in_words_of_features(Panels from, i64 features, i64 n, Panels room) {
  if constexpr (Mac::TERMS == 1) return from;
  for (i64 first = 0; first < n; first += LANES)
    for (i64 f = 0; f < features; f += Mac::TERMS)
      for (i64 t = 0; t < std::min<i64>(LANES, n - first); t += W) {
        auto row = [&](int i) INLINED {
          return f + i < features ? from(first / LANES, f + i) + t : nullptr;
        };
        store(room(first / LANES, f / Mac::TERMS) + t, Mac::across(row, W));
      }
  return room;
}

// The same for a sum over their tokens. With IN_WORDS, `from` is what the function above returns.
template <class Mac, bool IN_WORDS = false>
Panels in_words_of_tokens(Panels from, i64 features, i64 n, Panels room) {
  if constexpr (Mac::TERMS == 1) return from;
  for (i64 t = 0; t < n; t += 2 * W) {
    // A lane past the last token may hold anything, and may share a word with it.
    const ivec first_used = LANE_NUMBERS < int(n - t), second_used = LANE_NUMBERS < int(n - t - W);
    const float *first = from.lane(t), *second = t + W < n ? from.lane(t + W) : first;
    float* to = room.lane(t / 2);
    for (i64 f = 0; f < features; ++f) {
      auto values = [&](const float* lanes, ivec used) INLINED {
        const vec held = (vec)((ivec)load(lanes + (IN_WORDS ? f / 2 : f) * LANES) & used);
        return !IN_WORDS ? held : f % 2 ? odd_terms(held) : even_terms(held);
      };
      float row[2 * W];
      store(row, values(first, first_used)), store(row + W, values(second, second_used));
      store(to + f * LANES, Mac::along(row));
    }
  }
  return room;
}

// Softmax of scale * p over the `rows` vectors p[0], p[ld], ..., lane by lane.
INLINE void softmax(float* p, i64 rows, i64 ld, float scale = 1) {
  vec top = splat(-INFINITY), other = top, total = {};
  for (i64 r = 0; r < rows; r += 2) {
    top = at_least(top, load(p + r * ld));
    other = at_least(other, load(p + std::min(r + 1, rows - 1) * ld));
  }
  top = at_least(top, other);
  _Pragma("GCC unroll 4") for (i64 r = 0; r < rows; ++r) {
    vec e = vexp2((load(p + r * ld) - top) * (scale * LOG2E));
    store(p + r * ld, e);
    total += e;
  }
  vec inverse = 1.0f / total;
  for (i64 r = 0; r < rows; ++r) store(p + r * ld, load(p + r * ld) * inverse);
}

// Turns the gradient dp of a panel of such softmaxes into `scale` times that of the logits.
INLINE void softmax_backward(const float* p, float* dp, i64 rows, float scale = 1) {
  vec mean = {};
  for (i64 r = 0; r < rows; ++r) mean += load(p + r * LANES) * load(dp + r * LANES);
  for (i64 r = 0; r < rows; ++r)
    store(dp + r * LANES, scale * load(p + r * LANES) * (load(dp + r * LANES) - mean));
}
