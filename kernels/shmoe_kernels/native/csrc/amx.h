// Intel's matrix unit. One instruction multiplies 16 rows of 16 words by 16 words of 16 lanes, so
// it reads a matrix as it lies and a panel as it is.
#pragma once

#include "panel.h"

#if defined(SHMOE_AMX)
constexpr bool HAS_MATRIX_UNIT = true;
#else
constexpr bool HAS_MATRIX_UNIT = false;
#endif

template <class Mac>
constexpr bool ON_MATRIX_UNIT = HAS_MATRIX_UNIT && Mac::TERMS > 1;
constexpr int SIDE = 16;  // of its registers, in words

// The rows that one block of a matmul takes.
template <class Mac>
constexpr int BLOCK_ROWS = ON_MATRIX_UNIT<Mac> ? SIDE : ROWS;

#if defined(SHMOE_AMX) && !defined(SHMOE_MODEL)
template <int R>
struct Square {
  static INLINE void clear() { asm volatile("tilezero %%tmm%c0" ::"i"(R)); }
  static INLINE void read(const float* from, i64 ld) {
    asm volatile("tileloadd (%0,%1,4), %%tmm%c2" ::"r"(from), "r"(ld), "i"(R) : "memory");
  }
  // What passes only once should not push the other factor out of the first cache.
  static INLINE void stream(const float* from, i64 ld) {
    asm volatile("tileloaddt1 (%0,%1,4), %%tmm%c2" ::"r"(from), "r"(ld), "i"(R) : "memory");
  }
  static INLINE void write(float* to, i64 ld) {
    asm volatile("tilestored %%tmm%c2, (%0,%1,4)" ::"r"(to), "r"(ld), "i"(R) : "memory");
  }
  template <class Mac, int A, int B>
  static INLINE void add() {
    if constexpr (Mac::TERMS == 2)
      asm volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(R), "i"(A), "i"(B));
    else
      asm volatile("tdpbsud %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(R), "i"(A), "i"(B));
  }
};

inline void claim_matrix_unit() {
  alignas(64) static constexpr struct {
    uint8_t palette = 1, reserved[15] = {};
    uint16_t bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
    uint8_t rows[16] = {SIDE, SIDE, SIDE, SIDE, SIDE, SIDE, SIDE, SIDE};
  } shapes;
  asm volatile("ldtilecfg %0" ::"m"(shapes));
}
inline void release_matrix_unit() { asm volatile("tilerelease"); }
#else  // the same in software, which tests run under sanitizers on any processor
inline thread_local vec squares[8][SIDE];

template <int R>
struct Square {
  static void clear() { std::fill_n(squares[R], SIDE, vec{}); }
  static void read(const float* from, i64 ld) {
    for (int i = 0; i < SIDE; ++i) squares[R][i] = load(from + i * ld);
  }
  static void stream(const float* from, i64 ld) { read(from, ld); }
  static void write(float* to, i64 ld) {
    for (int i = 0; i < SIDE; ++i) store(to + i * ld, squares[R][i]);
  }
  template <class Mac, int A, int B>
  static void add() {
    for (int i = 0; i < SIDE; ++i)
      for (int k = 0; k < SIDE; ++k)
        squares[R][i] = Mac::add(squares[R][i], squares[B][k], splat((float*)&squares[A][i] + k));
  }
};

inline void claim_matrix_unit() {}
inline void release_matrix_unit() {}
#endif

// While one lives, its thread may multiply with Mac. torch sets the unit up in its own ways, so
// this is done anew each time, in about 0.1 microseconds.
template <class Mac>
struct Multiplying {
  Multiplying() {
    if constexpr (ON_MATRIX_UNIT<Mac>) claim_matrix_unit();
  }
  ~Multiplying() {
    if constexpr (ON_MATRIX_UNIT<Mac>) release_matrix_unit();
  }
};

// The sums of up to SIDE rows by V vectors, in the unit's first V registers.
template <class Mac, int V>
struct MatrixSums {
  i64 rows;

  template <class Body>
  static INLINE void each(Body body) {
    body(Int<0>{});
    if constexpr (V > 1) body(Int<1>{});
    if constexpr (V > 2) body(Int<2>{});
  }

  INLINE void clear() const {
    each([](auto v) INLINED { Square<v()>::clear(); });
  }
  INLINE void read(const float* c, i64 ldc) const {
    vec room[SIDE][V];
    if (rows < SIDE) copy(c, ldc, (float*)room, V * W), c = (float*)room, ldc = V * W;
    each([&](auto v) INLINED { Square<v()>::read(c + v * W, ldc); });
  }
  INLINE void write(float* c, i64 ldc) const {
    if (rows >= SIDE) return each([&](auto v) INLINED { Square<v()>::write(c + v * W, ldc); });
    vec room[SIDE][V];
    each([&](auto v) INLINED { Square<v()>::write((float*)room + v * W, V * W); });
    copy((float*)room, V * W, c, ldc);
  }

  // Adds a[i][k] * b[k] for k < depth, in words, and calls step() for every SIDE of them.
  template <class Step>
  INLINE void add(const float* a, i64 lda, const float* b, i64 depth, Step step) const {
    i64 k = 0;
    if (rows >= SIDE) {
      for (; k + 2 * SIDE <= depth; k += 2 * SIDE) {
        step(), add_square<3>(a + k, lda, b + k * LANES);
        step(), add_square<4>(a + k + SIDE, lda, b + (k + SIDE) * LANES);
      }
      if (k + SIDE <= depth) step(), add_square<3>(a + k, lda, b + k * LANES), k += SIDE;
    }
    for (; k < depth; k += SIDE)
      step(), add_edge(a + k, lda, b + k * LANES, std::min<i64>(SIDE, depth - k));
  }

 private:
  void copy(const float* from, i64 ldf, float* to, i64 ldt) const {
    for (i64 i = 0; i < rows; ++i) std::copy_n(from + i * ldf, V * W, to + i * ldt);
  }

  template <int A>
  static INLINE void add_square(const float* a, i64 lda, const float* b) {
    Square<A>::stream(a, lda);
    each([&](auto v) INLINED {
      Square<5 + v()>::read(b + v * W, LANES);
      Square<v()>::template add<Mac, A, 5 + v()>();
    });
  }

  // Both factors are padded with zeros, since a zero times what lies beyond could be NaN.
  OUTLINED void add_edge(const float* a, i64 lda, const float* b, i64 depth) const {
    vec left[SIDE], right[SIDE][VECS];
    for (int i = 0; i < SIDE; ++i) {
      left[i] = i < rows ? load(a + i * lda, depth) : vec{};
      UNROLL for (int v = 0; v < V; ++v)
        right[i][v] = i < depth ? load(b + i * LANES + v * W) : vec{};
    }
    add_square<3>((float*)left, W, (float*)right);
  }
};
