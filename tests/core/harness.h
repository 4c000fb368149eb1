// Random arrays, each allocated to its exact size, and their comparison with scalar results.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <memory>
#include <random>
#include <vector>

#include "core.cpp"

using Values = std::vector<double>;

inline std::mt19937 rng(0);
inline std::vector<std::unique_ptr<void, void (*)(void*)>> owned;
inline int comparisons = 0;

inline i64 upto(i64 most) { return 1 + i64(rng() % most); }
inline bool chance(int one_in) { return rng() % one_in == 0; }

// Every bit is set, so a value that nobody wrote is NaN or -1.
template <class T = float>
T* array(i64 n) {
  void* memory;
  if (posix_memalign(&memory, 64, n * sizeof(T))) abort();
  owned.emplace_back(memory, free);
  return static_cast<T*>(std::memset(memory, 0xff, n * sizeof(T)));
}

inline float* filled(i64 n, float low = -1, float high = 1) {
  float* values = array(n);
  for (i64 i = 0; i < n; ++i) values[i] = low + (high - low) * (rng() % 10007 / 10007.0f);
  return values;
}

inline uint8_t* flags(i64 n) {
  uint8_t* values = array<uint8_t>(n);
  for (i64 i = 0; i < n; ++i) values[i] = !chance(4);
  return values;
}

template <class T>
T* maybe(T* pointer) { return chance(4) ? nullptr : pointer; }

inline void* array_of(i64 format, i64 n) { return array<char>(n * (format == FLOAT32 ? 4 : 2)); }

// Values of any format, decoded without the core's help.
inline Values decode(const void* data, i64 format, i64 n) {
  if (format == FLOAT32) return Values((const float*)data, (const float*)data + n);
  const int digits = format == BFLOAT16 ? 7 : 10, bias = format == BFLOAT16 ? 127 : 15;
  Values values(n);
  for (i64 i = 0; i < n; ++i) {
    const int bits = static_cast<const uint16_t*>(data)[i], exponent = (bits & 0x7fff) >> digits;
    const int mantissa = (bits & ((1 << digits) - 1)) + (exponent ? 1 << digits : 0);
    const double size = std::ldexp(mantissa, std::max(exponent, 1) - bias - digits);
    values[i] = exponent > 2 * bias ? NAN : bits & 0x8000 ? -size : size;
  }
  return values;
}

inline double nearest_bfloat16(double value) {
  int exponent;
  const double mantissa = std::frexp(value, &exponent);
  return std::ldexp(std::nearbyint(mantissa * 256), exponent - 8);
}

inline void* filled_as(i64 format, i64 n, float bound) {
  void* data = array_of(format, n);
  add_to({{data, 0, format}}, filled(n, -bound, bound), 0, 1, n);
  return data;
}

inline void* weights_of(i64 format, i64 n, i64 fan_in) {
  return filled_as(format, n, 1 / std::sqrt(float(fan_in)));
}

inline void require(bool holds, const char* what) {
  if (!holds) std::fprintf(stderr, "wrong: %s\n", what), std::exit(1);
}

// The error's bound is a share of the largest value, or of `least`. A half type adds its rounding,
// and so does a computed factor in bfloat16, which may round the other way than the scalar one.
inline void compare(const char* what, const void* data, const Values& expected,
                    i64 format = FLOAT32, double least = 0, int rounded_factors = 0) {
  if (!data) return;
  const Values actual = decode(data, format, expected.size());
  for (double value : expected) least = std::max(least, std::abs(value));
  const double rounding = format == BFLOAT16 ? 0x1p-8 : format == FLOAT16 ? 0x1p-11 : 0;
  const double share = 2e-5 + rounding + rounded_factors * 0x1p-8;
  const double bound = share * least + (format == FLOAT16 ? 0x1p-25 : 0);
  for (size_t i = 0; i < expected.size(); ++i) {
    const bool close = std::abs(actual[i] - expected[i]) <= bound;
    if (!close)
      std::fprintf(stderr, "value %zu of %zu is %g, not %g\n", i, actual.size(), actual[i],
                   expected[i]);
    require(close, what);
  }
  ++comparisons;
}

template <class A, class B>
double dot(const A* a, const B* b, i64 n) {
  double total = 0;
  for (i64 i = 0; i < n; ++i) total += double(a[i]) * b[i];
  return total;
}

inline Values softmax_of(Values p) {
  const double top = *std::max_element(p.begin(), p.end());
  double total = 0;
  for (double& value : p) total += value = std::exp(value - top);
  for (double& value : p) value /= total;
  return p;
}
