// The fused linear layer against scalar code.
#pragma once

#include "harness.h"

inline void check_linear() {
  const i64 n = upto(chance(2) ? 9 : 700) - 1, d = 3 + upto(70), width = upto(110), kind = upto(3);
  Linear a{n, d, width, kind == 1, upto(4), filled(n * d), filled(width * d), maybe(filled(width))};
  if (kind == 2) a.gain = filled(d), a.shift = filled(d);
  const float *residual = maybe(filled(n * width)), *dy = filled(n * width);
  float *y = array(n * width), *dx = a.gain ? array(n * d) : maybe(array(n * d));
  float* dparameters = array(a.parameters());
  shmoe_linear_forward(&a, residual, y, array(shmoe_linear_scratch(&a)));
  shmoe_linear_backward(&a, dy, dx, dparameters, array(shmoe_linear_scratch(&a)));

  Values want_y(n * width), want_dx(n * d), want(a.parameters());
  double *dbias = &want[width * d], *dgain = dbias + width, *dshift = dgain + d;
  for (i64 t = 0; t < n; ++t) {
    const float* x = a.x + t * d;
    double mean = 0, variance = 1e-5, total = 0, along = 0;
    for (i64 i = 0; i < d; ++i) mean += x[i] / double(d);
    for (i64 i = 0; i < d; ++i) variance += (x[i] - mean) * (x[i] - mean) / d;
    Values standard(d), f(x, x + d), df(d);
    for (i64 i = 0; i < d; ++i) {
      standard[i] = (x[i] - mean) / std::sqrt(variance);
      if (a.gain) f[i] = standard[i] * a.gain[i] + a.shift[i];
      if (a.rectifies) f[i] = std::max(f[i], 0.0);
    }
    for (i64 o = 0, at = t * width; o < width; ++o, ++at) {
      want_y[at] = dot(a.weight + o * d, f.data(), d) + (residual ? residual[at] : 0);
      if (a.bias) want_y[at] += a.bias[o], dbias[o] += dy[at];
      for (i64 i = 0; i < d; ++i)
        want[o * d + i] += dy[at] * f[i], df[i] += dy[at] * a.weight[o * d + i];
    }
    for (i64 i = 0; a.gain && i < d; ++i) {
      dgain[i] += df[i] * standard[i], dshift[i] += df[i], df[i] *= a.gain[i];
      total += df[i] / d, along += df[i] * standard[i] / d;
    }
    for (i64 i = 0; i < d; ++i) {
      const double normed = (df[i] - total - along * standard[i]) / std::sqrt(variance);
      want_dx[t * d + i] = a.gain ? normed : a.rectifies && x[i] <= 0 ? 0 : df[i];
    }
  }
  compare("the linear's y", y, want_y), compare("the linear's dx", dx, want_dx);
  compare("the linear's parameters", dparameters, want);
}
