// Coded weights against scalar code: in the experts, and as one dense matrix.
#pragma once

#include "layer.h"

inline double value_of(i64 format, int code) {
  if (format == INT4) return code - 8;
  const int bits = format == FP8 ? 8 : 4, digits = format == FP8 ? 3 : 1;
  const int bias = format == FP8 ? 7 : 1;
  const int exponent = code % (1 << (bits - 1)) >> digits;
  const int mantissa = code % (1 << digits) + (exponent ? 1 << digits : 0);
  const double size = std::ldexp(mantissa, std::max(exponent, 1) - bias - digits);
  return code >> (bits - 1) ? -size : size;
}

// A stack of random matrices, whose values lie within 1 / sqrt(terms) and are exact in bfloat16.
struct CodedStack {
  uint8_t* codes;
  void* scales;
  Scaling scaling;
  Values values;

  CodedStack(i64 format, i64 count, i64 outputs, i64 terms, bool transposed, Scaling by)
      : scaling(by), values(count * outputs * terms) {
    const i64 rows = transposed ? terms : outputs, columns = transposed ? outputs : terms;
    if (!scaling.columns) scaling.columns = columns;
    const i64 high = ceil_div(rows, scaling.rows), wide = ceil_div(columns, scaling.columns);
    const i64 groups = count * high * wide, each = format == FP8 ? 1 : 2;
    const int power = std::ilogb(1 / std::sqrt(terms)) - (format == FP8 ? 9 : 3);
    std::vector<float> factors(groups);
    scales = array<char>(groups * scaling.item_size());
    for (i64 g = 0; g < groups; ++g) {
      factors[g] = std::ldexp(1, power + int(rng() % 2));
      if (format == MXFP4) static_cast<uint8_t*>(scales)[g] = 127 + std::ilogb(factors[g]);
    }
    if (format != MXFP4) add_to({{scales, 0, scaling.format}}, factors.data(), 0, 1, groups);
    codes = array<uint8_t>(values.size() / each);
    for (size_t i = 0; i < values.size() / each; ++i)
      do codes[i] = rng();
      while (format == FP8 && codes[i] % 128 == 127);
    for (i64 i = 0; i < i64(values.size()); ++i) {
      const i64 row = i / columns % rows, matrix = i / columns / rows;
      const i64 group = (matrix * high + row / scaling.rows) * wide + i % columns / scaling.columns;
      const int code = each == 1 ? codes[i] : codes[i / 2] >> i % 2 * 4 & 15;
      values[i] = value_of(format, code) * factors[group];
    }
  }
};

// Groups, with 0 columns for a whole row, and what the widths must be a multiple of.
inline std::pair<Scaling, i64> random_groups(i64 format) {
  const i64 scales = upto(3) - 1, columns = chance(3) ? 0 : chance(4) ? 8 : 32 * upto(2);
  if (format == MXFP4) return {{E8M0, 1, 32}, 32};
  if (format == INT4) return {{scales, 1, columns}, std::max<i64>(8, columns)};
  return {{scales, chance(2) ? 1 : chance(4) ? 5 : 32, columns}, chance(2) ? 1 : 16};
}

// A half type's result may come from rounded tokens, and Python tests how closely.
inline int roundings(i64 y_format, bool may_round_tokens) {
  return y_format == FLOAT32 ? 0 : y_format == BFLOAT16 && may_round_tokens ? 8 : 2;
}

inline void check_coded_experts(bool large) {
  const i64 format = MXFP4 + upto(3) - 1;
  const auto [by, multiple] = random_groups(format);
  LayerCase c(large, true, multiple);
  Experts& l = c.l;
  Slots& s = c.s;
  l.format = format, l.may_round_tokens = chance(3), l.formula.limit = INFINITY;
  if (!chance(3)) l.in_transposed = l.out_transposed = false;
  auto stack = [&, by = by](i64 outputs, i64 terms, bool transposed) {
    return CodedStack(format, s.experts, outputs, terms, transposed, by);
  };
  const CodedStack in = stack(l.in_rows(), l.d, l.in_transposed);
  const CodedStack out = stack(l.d, l.h, l.out_transposed);
  l.w_in = in.codes, l.in_scales = in.scales, l.in_scaling = in.scaling, c.w_in = in.values;
  l.w_out = out.codes, l.out_scales = out.scales, l.out_scaling = out.scaling, c.w_out = out.values;
  c.g.dw_in = c.g.dw_out = nullptr, s.weights = filled(s.size());
  for (i64 slot = 0; slot < s.size(); ++slot)
    c.add_slot(slot / s.k, s.expert[slot] = upto(s.experts) - 1, s.weights[slot]);
  Call call{false, {}, l, s, c.x, nullptr, c.y};
  call.buffer = array(shmoe_forward_scratch(&call)), shmoe_forward(&call);
  shmoe_backward(&call, &c.g, nullptr, nullptr, array(shmoe_backward_scratch(&call, &c.g)));
  const int rounded = roundings(l.y_format, l.may_round_tokens);
  compare("y from codes", c.y, c.want_y, l.y_format, 0, rounded);
  compare("dx from codes", c.g.dx, c.want_dx, FLOAT32, 0, rounded);
}

inline void check_projection() {
  const i64 format = MXFP4 + upto(3) - 1;
  const auto [by, multiple] = random_groups(format);
  const i64 n = upto(chance(2) ? 6 : 280), inputs = round_up(upto(150), multiple);
  const bool transposed = chance(4);
  const i64 outputs = round_up(upto(700), transposed ? multiple : 1);
  const CodedStack w(format, 1, outputs, inputs, transposed, by);
  Projection p{n, inputs, outputs, BFLOAT16, upto(3) - 1, format, transposed, chance(3), w.scaling};
  p.threads = upto(4), p.weights = w.codes, p.scales = w.scales, p.bias = maybe(filled(outputs));
  p.x = filled_as(BFLOAT16, n * inputs, 2), p.y = array_of(p.y_format, n * outputs);
  p.buffer = array(shmoe_projection_scratch(&p)), shmoe_projection(&p);
  const Values x = decode(p.x, BFLOAT16, n * inputs);
  Values y(n * outputs);
  for (i64 t = 0; t < n; ++t)
    for (i64 i = 0; i < outputs; ++i) {
      y[t * outputs + i] = p.bias ? p.bias[i] : 0;
      for (i64 k = 0; k < inputs; ++k)
        y[t * outputs + i] +=
            x[t * inputs + k] * w.values[transposed ? k * outputs + i : i * inputs + k];
    }
  compare("a projection", p.y, y, p.y_format, 0, roundings(p.y_format, p.may_round_tokens));
}
