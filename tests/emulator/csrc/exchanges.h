// Values that pass between a warp's lanes.
#pragma once

#include "floats.h"
#include "memory.h"

// The operands are the result, perhaps a predicate, the value, the lane, the limits and the
// members.
inline Run shuffle(Modifiers& modifiers, Operands o) {
  enum { UP, DOWN, BUTTERFLY, INDEXED };
  const int how = modifiers.pick({"up", "down", "bfly", "idx"}), value = o.size() - 4;
  if (how < 0) return {};
  return [=](Warp& w, u32 mask) {
    const Register values = w[o[value]];
    for (int lane : Active{mask}) {
      const int by = w[o[value + 1]][lane] & 31, limits = w[o[value + 2]][lane];
      const int segment = limits >> 8 & 31;
      const auto in_segment = [&](int place) { return (lane & segment) | (place & ~segment); };
      const int from = std::array{lane - by, lane + by, lane ^ by, in_segment(by)}[how];
      const int limit = in_segment(limits & 31);
      const bool inside = how == UP ? from >= limit : from <= limit;
      if (inside && !(mask >> from & 1)) faults.add("shfl from a lane that is not there");
      w[o[0]][lane] = values[inside ? from : lane];
      if (value == 2) w[o[1]][lane] = inside;
    }
  };
}

inline Run reduce(Modifiers& modifiers, Type t, Operands o) {
  enum { ADD, MIN, MAX };
  const int how = modifiers.pick({"add", "min", "max", "and", "or", "xor"});
  if (how < 0) return {};
  const auto combine = [=](i64 a, i64 b) -> i64 {
    if (t.is_float()) return t.round(extreme(t.value(a), t.value(b), how == MAX));
    return std::array{a + b, std::min(a, b), std::max(a, b), a & b, a | b, a ^ b}[how];
  };
  return [=](Warp& w, u32 mask) {
    const Register values = w[o[1]];
    for (int lane : Active{mask}) {
      const u32 members = w[o[2]][lane], own = 1u << lane;
      if (members & ~mask || !(members & own)) faults.add("redux with the wrong members");
      i64 total = t.extend(values[lane]);
      for (int other : Active{members & ~own}) total = combine(total, t.extend(values[other]));
      w[o[0]][lane] = total;
    }
  };
}

inline Run elect(Operands o) {
  return [=](Warp& w, u32 mask) {
    for (int lane : Active{mask}) {
      w[o[0]][lane] = 0;
      w[o[1]][lane] = lane == 0;
    }
  };
}
