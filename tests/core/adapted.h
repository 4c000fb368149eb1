// Low-rank adapters against scalar code on the merged weights.
#pragma once

#include "layer.h"

// One projection's, in a random type and with each factor in one of two layouts.
struct AdapterCase {
  Adapter adapter{upto(chance(4) ? 40 : 9), 0.75, {}};
  i64 experts, outputs, inputs;
  bool transposed;
  Values a, b;

  AdapterCase(i64 experts, i64 outputs, i64 inputs, bool transposed)
      : experts(experts), outputs(outputs), inputs(inputs), transposed(transposed) {
    auto make = [&](Factor& f, i64 width, i64 fan_in) {
      const i64 rank = adapter.rank, size = experts * rank * width, format = upto(3) - 1;
      void* data = weights_of(format, size, fan_in);
      if (chance(2)) f = {data, format, {rank * width, width, 1}};
      else f = {data, format, {1, experts, experts * rank}};
      return decode(data, format, size);
    };
    a = make(adapter.factors[0], inputs, inputs), b = make(adapter.factors[1], outputs, adapter.rank);
  }

  // Calls body(a weight's place, a's value and its gradient's place, and the same for b).
  template <class Body>
  void each_term(Body body) const {
    auto at = [&](int which, i64 e, i64 j, i64 i) {
      const i64* strides = adapter.factors[which].strides;
      return (which ? b : a)[e * strides[0] + j * strides[1] + i * strides[2]];
    };
    for (i64 e = 0; e < experts; ++e)
      for (i64 j = 0, row = e * adapter.rank; j < adapter.rank; ++j, ++row)
        for (i64 o = 0; o < outputs; ++o)
          for (i64 i = 0; i < inputs; ++i)
            body(e * outputs * inputs + (transposed ? i * outputs + o : o * inputs + i),
                 at(0, e, j, i), row * inputs + i, at(1, e, j, o), row * outputs + o);
  }

  void merge_into(Values& weights) const {
    each_term([&](i64 w, double a, i64, double b, i64) { weights[w] += adapter.scaling * a * b; });
  }

  void compare_gradients(float* const* actual, const Values& of_weights, int roundings) const {
    Values da(a.size()), db(b.size());
    each_term([&](i64 w, double a, i64 of_a, double b, i64 of_b) {
      const double term = adapter.scaling * of_weights[w];
      da[of_a] += term * b, db[of_b] += term * a;
    });
    compare("da", actual[0], da, FLOAT32, 0, roundings);
    compare("db", actual[1], db, FLOAT32, 0, roundings);
  }
};

inline void check_adapters(bool large) {
  LayerCase c(large, true);
  Experts& l = c.l;
  Slots& s = c.s;
  if (chance(4)) c.quantise();
  if (l.in_pairs()) l.formula.limit = INFINITY;  // which a rounded factor could carry a unit across
  const AdapterCase in(s.experts, l.in_rows(), l.d, l.in_transposed);
  const AdapterCase out(s.experts, l.d, l.h, l.out_transposed);
  l.adapters[0] = in.adapter, l.adapters[1] = out.adapter;
  in.merge_into(c.w_in), out.merge_into(c.w_out);
  for (int which = 0; which < FACTORS; ++which)
    c.g.dfactors[which] =
        maybe(array(s.experts * l.adapters[which / 2].rank * l.factor_width(which)));
  s.weights = filled(s.size());
  for (i64 slot = 0; slot < s.size(); ++slot)
    if (s.is_expert(s.expert[slot] = upto(s.experts + 2) - 2))
      c.add_slot(slot / s.k, s.expert[slot], s.weights[slot]);

  Call call{false, {}, l, s, c.x, nullptr, c.y};
  call.buffer = array(shmoe_forward_scratch(&call)), shmoe_forward(&call);
  shmoe_backward(&call, &c.g, nullptr, nullptr, array(shmoe_backward_scratch(&call, &c.g)));
  const int roundings = 4 * l.in_pairs();  // the scalar code rounds no factor of an adapter
  compare("adapted y", c.y, c.want_y, l.y_format, 0, roundings);
  compare("adapted dx", c.g.dx, c.want_dx, FLOAT32, 0, roundings);
  in.compare_gradients(c.g.dfactors + IN_A, c.want_dw_in, roundings);
  out.compare_gradients(c.g.dfactors + OUT_A, c.want_dw_out, roundings);
}
