// Tensor cores' products in registers: sm_80's mma and sm_90's wgmma.
#pragma once

#include "transfers.h"

// One instruction sums over 32 bytes of each operand's rows: eight words.
using Row = std::array<double, 16>;

inline void set_word(Row& row, int word, Type t, u32 bits) {
  if (t.bits == 32) row[word] = t.value(bits);
  else
    for (int half : {0, 1}) row[2 * word + half] = t.value(bits >> 16 * half);
}

// The bits of start + <left, right>. Tensor cores truncate their sums.
inline u32 dot(const Row& left, const Row& right, u32 start) {
  double sum = bit_cast<float>(start);
  for (size_t k = 0; k < left.size(); ++k) sum += left[k] * right[k];
  return F32.round(sum) - (std::abs(float(sum)) > std::abs(sum));
}

// The left operand's 16 rows, from `count` registers. Four neighbouring lanes share a row.
inline void read_fragment(Warp& w, const int* registers, int count, Type t, Row* rows) {
  for (int lane = 0; lane < LANES; ++lane)
    for (int i = 0; i < count; ++i)
      set_word(rows[lane / 4 + i % 2 * 8], lane % 4 + i / 2 * 4, t, w[registers[i]][lane]);
}

// results = left right' + starts, if there are any. Each four registers hold 16 x 8 of them.
inline void multiply(Warp& w, const int* results, const int* starts, int count, const Row* left,
                     const Row* right) {
  for (int i = 0; i < count; ++i)
    for (int lane = 0; lane < LANES; ++lane) {
      const int row = lane / 4 + i / 2 % 2 * 8, column = i / 4 * 8 + lane % 4 * 2 + i % 2;
      w[results[i]][lane] = dot(left[row], right[column], starts ? w[starts[i]][lane] : 0);
    }
}

inline bool sums_floats(const std::vector<Type>& types) {
  return types.size() > 1 && types[0].bits == 32 && types[1].is_float();
}

// The operands are four results, 2n registers of the left factor, n of the right, and four starts.
inline Run mma(Modifiers& modifiers, const std::vector<Type>& types, Operands o) {
  if (modifiers.pick({"m16n8k16", "m16n8k8", "m16n8k4"}) < 0 || !modifiers.take("row") ||
      !modifiers.take("col") || !sums_floats(types))
    return {};
  const Type t = types[1];
  const int n = (o.size() - 8) / 3;
  return [=](Warp& w, u32) {
    Row left[16] = {}, right[8] = {};
    read_fragment(w, &o[4], 2 * n, t, left);
    for (int lane = 0; lane < LANES; ++lane)
      for (int i = 0; i < n; ++i)
        set_word(right[lane / 4], lane % 4 + i * 4, t, w[o[4 + 2 * n + i]][lane]);
    multiply(w, &o[0], &o[4 + 3 * n], 4, left, right);
  };
}

// Where an operand lies in shared memory. It is made of 16-byte pieces, eight lines to a block.
struct Descriptor {
  u32 start, leading, stride, line;  // bytes
  bool swizzled;

  explicit Descriptor(u64 bits)
      : start((bits & 0x3fff) << 4),
        leading((bits >> 16 & 0x3fff) << 4),
        stride((bits >> 32 & 0x3fff) << 4),
        swizzled(bits >> 62) {
    if (bits >> 49 & 0x1fff) throw std::runtime_error("an unknown kind of descriptor");
    line = swizzled ? 256 >> (bits >> 62) : 16;
  }

  u32 swizzle(u32 at) const { return at ^ (at >> 3 & (line - 16)); }

  // The piece with one half of a row's terms.
  u32 half_of_row(int row, int half) const {
    return swizzle(start + row / 8 * stride + row % 8 * line + half * (swizzled ? 16 : leading));
  }

  // In a transposed operand, the piece with one term of eight rows.
  u32 term_of_rows(int row, int term) const {
    const u32 across = swizzled ? leading : stride, along = swizzled ? stride : leading;
    const u32 of_row = 2 * row % line + 2 * row / line * across;
    return swizzle(start + of_row + term % 8 * line + term / 8 * along);
  }
};

// Reads rows first ... first + count - 1. What it saw joins the warp's open products.
inline void read_rows(Warp& w, Descriptor where, Type t, bool transposed, int first, int count,
                      Row* rows, bool noted = true) {
  const auto read = [&](u32 at) {
    Transfer& seen = w.products.open.emplace_back(Transfer{at, 16, {}});
    shared_memory.access(w.id, at, seen.data, 16, false, noted);
    return seen;
  };
  if (transposed && t.bits != 16) throw std::runtime_error("only half types can be transposed");
  for (int row = 0; !transposed && row < count; ++row)
    for (int half : {0, 1}) {
      const auto words =
          bit_cast<std::array<u32, 4>>(read(where.half_of_row(first + row, half)).data);
      for (int i = 0; i < 4; ++i) set_word(rows[row], 4 * half + i, t, words[i]);
    }
  for (int row = 0; transposed && row < count; row += 8)
    for (int term = 0; term < 16; ++term) {
      const auto values =
          bit_cast<std::array<u16, 8>>(read(where.term_of_rows(first + row, term)).data);
      for (int i = 0; i < 8; ++i) rows[row + i][term] = t.value(values[i]);
    }
}

// It multiplies at once, and reads its operands again at the wait: they must not have changed.
inline Run wgmma(Modifiers& modifiers, const std::vector<Type>& types, Operands o) {
  if (modifiers.take("fence")) return do_nothing;
  if (modifiers.take("commit_group")) return commit_group(&Warp::products);
  if (modifiers.take("wait_group"))
    return wait_group(&Warp::products, o[0], [](Warp& w, Transfer& seen) {
      u8 now[16];
      shared_memory.access(w.id, seen.at, now, 16, false);
      if (!shared_memory.still_holds(seen))
        faults.add("shared race: a wgmma's operand changed before its wait");
    });
  if (!modifiers.take("mma_async") || !sums_floats(types)) return {};
  const std::string shape = modifiers.words.at(0);
  if (!shape.starts_with("m64n")) return {};
  modifiers.take(shape);

  // After the results comes the left factor, as four registers or a descriptor, and then these.
  enum { RIGHT, ADDS, LEFT_SIGN, RIGHT_SIGN, LEFT_TRANSPOSED };
  const Type t = types[1];
  const int columns = atoi(&shape[4]), results = columns / 2;
  const bool left_in_registers = int(o.size()) - results == (t.bits == 32 ? 8 : 9);
  const int rest = results + (left_in_registers ? 4 : 1);
  return [=](Warp& w, u32) {
    const auto operand = [&](int i) { return w[o[rest + i]][0]; };
    if (u32(operand(LEFT_SIGN)) != 1 || u32(operand(RIGHT_SIGN)) != 1)
      throw std::runtime_error("wgmma negates");
    Row left[16] = {};
    std::vector<Row> right(columns);
    if (left_in_registers) read_fragment(w, &o[results], 4, t, left);
    else
      read_rows(w, Descriptor(w[o[results]][0]), t, t.bits == 16 && operand(LEFT_TRANSPOSED),
                w.id % 4 * 16, 16, left);
    const bool transposed = t.bits == 16 && w[o.back()][0];
    read_rows(w, Descriptor(operand(RIGHT)), t, transposed, 0, columns, right.data());
    multiply(w, &o[0], operand(ADDS) & 1 ? &o[0] : nullptr, results, left, right.data());
  };
}
