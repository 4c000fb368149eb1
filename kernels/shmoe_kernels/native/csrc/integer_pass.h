// A tile's forward pass on int8 weights by integer dot products. Each token, and then its
// activations, are rounded to int8 with a scale of their own. The sums are exact.
#pragma once

#include "forward_tile.h"

// Each lane's lowest byte is its value as a token's.
INLINE uvec token_bytes(vec scaled) {
  return (uvec)(scaled + (12582912.0f + Quads::TOKEN_ZERO)) & 255;  // 1.5 * 2^23 rounds to a whole
}

// to[t] = token t in bytes, padded with zeros to `byte_row(depth)` words.
OUTLINED void round_rows(Tokens from, i64 depth, float* to, float* scales) {
  from.visit([&](auto row) INLINED {
    for (i64 t = 0; t < from.n; ++t, to += byte_row(depth)) {
      ivec top = {};
      for (i64 k = 0; k < depth; k += W) top = larger(top, load(row(t) + k, depth - k));
      int32_t largest = 0;
      for (int lane = 0; lane < W; ++lane) largest = std::max(largest, top[lane]);
      scales[t] = scale_for(ivec{} + largest)[0];
      const float inverse = 1 / scales[t];
      for (i64 k = 0; k < 4 * byte_row(depth); k += W) {
        const vec values = k < depth ? load(row(t) + k, depth - k) : vec{};
        store_bytes(reinterpret_cast<char*>(to) + k, token_bytes(values * inverse));
      }
    }
  });
}

// The same from panels to panels.
OUTLINED void round_panels(Panels from, i64 depth, i64 n, Panels to, float* scales) {
  for (i64 t = 0; t < n; t += W) {
    const float* values = from.lane(t);
    ivec top = {};
    for (i64 k = 0; k < depth; ++k) top = larger(top, load(values + k * LANES));
    const vec scale = scale_for(top);
    const vec inverse = 1.0f / scale;
    store(scales + t, scale);
    for (i64 k = 0; k < depth; k += 4) {
      uvec word = {};
      UNROLL for (int i = 0; i < 4; ++i)
        word |= token_bytes(load(values + (k + i) * LANES) * inverse) << 8 * i;
      store(to.lane(t) + k / 4 * LANES, (vec)word);
    }
  }
}

// Calls body(i, sums) for each four rows of `a` from i on, a row to a lane. sums[N] is what
// TOKEN_ZERO adds to a row's sum, and sums[t] is token t's sum without that.
template <int N, class Body>
INLINE void integer_sums(Matrix a, i64 m, const float* tokens, bool fetches, Body body) {
  constexpr int R = 4, STEP = 4 * W;
  const i64 depth = a.stride;
  const vec zeros = (vec)(uvec{} + 0x01010101u * Quads::TOKEN_ZERO);
  for (i64 i = 0; i < m; i += R) {
    const char* rows[R];
    UNROLL for (int r = 0; r < R; ++r)
      rows[r] = static_cast<char*>(a.data) + std::min(i + r, m - 1) * depth;
    vec acc[N + 1][R] = {};
    auto step = [&](i64 k, auto weights) INLINED {
      UNROLL for (int r = 0; r < R; ++r) {
        const vec words = load_words(weights(r));
        UNROLL for (int t = 0; t < N; ++t)
          acc[t][r] = Quads::add(acc[t][r], load(tokens + t * byte_row(depth) + k / 4), words);
        if (Quads::TOKEN_ZERO) acc[N][r] = Quads::add(acc[N][r], zeros, words);
      }
    };
    const char* next = rows[0] + std::max<i64>(R * depth, 4096);
    i64 k = 0;
    for (; k + STEP <= depth; k += STEP, next += R * STEP) {
      if (fetches) UNROLL for (int at = 0; at < R * STEP; at += 64) fetch_weights(next + at);
      step(k, [&](int r) INLINED { return rows[r] + k; });
    }
    if (k < depth) {
      char rest[R][STEP] = {};
      for (int r = 0; r < R; ++r) std::copy_n(rows[r] + k, depth - k, rest[r]);
      step(k, [&](int r) INLINED { return rest[r]; });
    }
    ivec found[N + 1];
    UNROLL for (int t = N; t >= 0; --t) {
      found[t] = (ivec)sums<R, ivec>(acc[t]);
      if (t < N) found[t] -= found[N];
    }
    body(i, found);
  }
}

constexpr int BYTE_TOKENS = ROWS == 8 ? 5 : 2;  // the most whose sums fit the registers

// out[t][i] = <a[i], token t>, for i < m and a few tokens that `round_rows` has written.
OUTLINED void integer_dots(Matrix a, i64 m, const float* tokens, const float* scales, i64 n,
                           float* out, i64 ldo) {
  const i64 passes = ceil_div(n, BYTE_TOKENS), each = passes == 1 ? m : 4;
  for (i64 first = 0; first < m; first += each)
    for (i64 pass = 0; pass < passes; ++pass) {
      const i64 low = n * pass / passes, rows = std::min(each, m - first);
      up_to<BYTE_TOKENS>(n * (pass + 1) / passes - low, [&](auto count) INLINED {
        constexpr int N = decltype(count)::value;
        const float* own = tokens + low * byte_row(a.stride);
        integer_sums<N>(a.from(first), rows, own, pass == 0, [&](i64 i, ivec* found) INLINED {
          const i64 left = std::min<i64>(4, rows - i);
          const vec of_rows = load(a.scales + first + i, left);
          UNROLL for (int t = 0; t < N; ++t)
            store(out + (low + t) * ldo + first + i,
                  __builtin_convertvector(found[t], vec) * of_rows * scales[low + t], left);
        });
      });
    }
}

// c[i] = <a[i], b>, for i < m and panels of n rounded tokens. A block of rows becomes floats
// while it is in the first cache.
inline void project_integers(Matrix a, i64 m, Panels b, const float* scales, Panels c, i64 n) {
  // What TOKEN_ZERO adds to a sum is the sum of a token of zeros, which an idle lane can hold.
  const bool has_idle_lane = n % W;
  const ivec zeros = ivec{} + int32_t(0x01010101u * Quads::TOKEN_ZERO);
  for (i64 k = 0; has_idle_lane && k < a.stride / 4; ++k)
    std::memcpy(b.lane(n) + k * LANES, &zeros, sizeof(float));

  const Multiplying<Quads> multiplying;
  for (i64 i = 0; i < m; i += BLOCK_ROWS<Quads>) {
    const i64 height = std::min<i64>(BLOCK_ROWS<Quads>, m - i);
    project_whole_rows<Quads>(a.from(i), height, b, c.from_feature(i), n, false);
    int32_t of_zero[BLOCK_ROWS<Quads>];
    for (i64 r = 0; has_idle_lane && r < height; ++r)
      std::memcpy(of_zero + r, c.lane(n) + (i + r) * LANES, sizeof(float));
    if (!has_idle_lane)
      integer_sums<0>(a.from(i), height, nullptr, false, [&](i64 first, ivec* found) INLINED {
        std::memcpy(of_zero + first, found, 4 * sizeof(float));
      });
    for (i64 t = 0; t < n; t += W) {
      float* lanes = c.lane(t) + i * LANES;
      const vec scale = load(scales + t);
      for (i64 r = 0; r < height; ++r, lanes += LANES) {
        const ivec total = (ivec)load(lanes) - of_zero[r];
        store(lanes, __builtin_convertvector(total, vec) * scale * a.scales[i + r]);
      }
    }
  }
}

struct IntegerPass : TileSteps {
  mutable float scales[TILE + W] = {};  // of the tokens that were last rounded

  bool few() const { return tile.n <= 2 * BYTE_TOKENS; }

  auto dots_of_rows() const {
    return [this](Weights a, i64 m, float* to, i64 ld) {
      integer_dots(a.stored, m, s.byte_rows, scales, tile.n, to, ld);
    };
  }

  void up(Matrix x, i64 first, i64 end) const {
    round_rows(tokens(x), l.d, s.byte_rows, scales);
    if (few()) return rows_up(first, end, dots_of_rows());
    gather(float_rows(s.byte_rows, byte_row(l.d), tile.n), l.d / 4, s.bytes);
    for (; first < end; first += l.chunk()) {
      const i64 units = std::min(l.chunk(), end - first);
      for (i64 run = 0; run < l.runs(); ++run)
        project_integers(l.in(tile.expert).from(l.first_row(run, first)).stored, units * l.spread(),
                         s.bytes, scales, s.pre.run[run], tile.n);
      add_in_bias(l, tile, first, units, s.pre);
      if (l.kept) exchange_kept<true>(l, tile, first, units, s.pre);
      l.with_unit([&](auto unit) {
        activate_panels(unit, s.pre, units, members.weight, act_panels().from_feature(first),
                        tile.n);
      });
    }
  }

  void take_activations(Tokens from) const {
    few() ? copy_to_act(from) : gather(from, l.h, act_panels());
  }

  void down(Tokens out, i64 first, i64 end) const {
    if (few()) {
      round_rows(float_rows(act, l.h, tile.n), l.h, s.byte_rows, scales);
      return rows_down(out, first, end, dots_of_rows());
    }
    round_panels(act_panels(), l.h, tile.n, s.bytes, scales);
    panels_down(out, first, end, [&](Weights a, i64 m) {
      project_integers(a.stored, m, s.bytes, scales, s.y, tile.n);
    });
  }
};
