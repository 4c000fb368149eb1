// sm_100's tensor memory, its products, and the mbarriers that wait for them. A product is made as
// late as it may be: when a warp polls its mbarrier.
#pragma once

#include "matrices.h"

struct Mbarrier {
  u32 expected, missing, phase;
  u32 queued;  // arrivals that wait behind products

  void arrive() {
    if (--missing) return;
    missing = expected;
    phase ^= 1;
  }
};

struct TensorMemory {
  static constexpr u32 ROWS = 128;

  std::vector<u32> words;
  std::vector<History> histories;
  std::deque<std::function<void()>> queue;  // products and arrivals, in order
  std::map<u32, Mbarrier> barriers;

  void allocate(u32 columns) {
    words.assign(ROWS * columns, ~0u);
    histories.assign(words.size(), {});
    queue.clear();
    barriers.clear();
  }

  // An address has the row in its high half, and the column in its low half.
  u32& at(u32 address, u32 row, u32 column) {
    row += address >> 16;
    column += address & 0xffff;
    if (row >= ROWS || column >= words.size() / ROWS)
      throw std::runtime_error("tensor memory out of bounds");
    return words[column * ROWS + row];
  }

  // `noted` is as for shared memory.
  void touch(const u32& word, int warp, bool writes, bool noted = true) {
    History &history = histories[&word - words.data()], touched = history;
    if (auto race = touched.touch(warp, writes, true))
      faults.add(std::string("tensor memory ") + race);
    if (noted) history = touched;
  }

  Mbarrier& barrier(u32 address) {
    if (!barriers.count(address)) throw std::runtime_error("no mbarrier is there");
    return barriers[address];
  }
};
inline TensorMemory tensor_memory;

// tcgen05.ld and tcgen05.st. The shape says which word each lane's i-th register is.
inline Run move_tensor(bool writes, Modifiers& modifiers, Operands o) {
  const int shape = modifiers.pick({"32x32b", "16x32bx2", "16x256b", "16x128b", "16x64b"});
  if (shape < 0) return {};
  const bool is_split = shape == 1;  // one more operand gives the upper lanes' first column
  const int halves = modifiers.pick({"pack::16b", "unpack::16b"}) < 0 ? 1 : 2;
  std::erase_if(modifiers.words, [](auto& word) { return word[0] == 'x'; });
  const Access access(writes, o, 2 + is_split);
  return [=](Warp& w, u32) {
    const u32 base = w.address(o, access.address);
    const u32 split = is_split ? w[o[access.address + 2]][0] : 0;
    if ((base >> 16) / LANES != w.id % 4u) faults.add("tensor memory of another warp");
    for (int i = 0; i < access.count; ++i)
      for (int lane = 0; lane < LANES; ++lane) {
        const std::pair<int, int> places[] = {
            {lane, i},
            {lane % 16, i},
            {lane / 4 + i / 2 % 2 * 8, i / 4 * 8 + lane % 4 * 2 + i % 2},
            {lane / 4 + i % 2 * 8, i / 2 * 4 + lane % 4},
            {lane / 4 + lane % 2 * 8, 2 * i + lane / 2 % 2},
        };
        const auto [row, column] = places[shape];
        u64& value = w[o[access.first_value + i]][lane];
        for (int half = 0; half < halves; ++half) {
          u32& word = tensor_memory.at(base, row, column * halves + half + lane / 16 * split);
          tensor_memory.touch(word, w.id, writes);
          if (writes) word = value >> 16 * half;
          else value = half ? u16(value) | word << 16 : word;
        }
      }
  };
}

// The fields of a tcgen05.mma's instruction descriptor.
struct ProductShape {
  Type type;
  int rows, columns;
  bool left_transposed, right_transposed;

  explicit ProductShape(u32 bits)
      : type(std::array{F16, BF16, TF32}.at(bits >> 7 & 7)),
        rows((bits >> 24 & 31) * 16),
        columns((bits >> 17 & 63) * 8),
        left_transposed(bits >> 15 & 1),
        right_transposed(bits >> 16 & 1) {
    const bool is_plain = (bits & 0x607f) == 0x10;  // dense, not negated, with float32 sums
    if (!is_plain) throw std::runtime_error("an unknown kind of tcgen05.mma");
  }

  // 64 rows take the first half of each warp's share.
  int place_of(int row) const { return rows == 64 ? row / 16 * 32 + row % 16 : row; }
};

// The operands are the sums' address, the left factor's address or descriptor, and then these.
inline void queue_product(Warp& w, int lane, const Operands& o, bool left_in_memory) {
  enum { RIGHT, SHAPE, ADDS };
  const auto operand = [&](int i) { return w[o[3 + left_in_memory + i]][lane]; };
  const u32 sums = w.address(o, 0, lane), left_at = left_in_memory ? w.address(o, 2, lane) : 0;
  const int left_words = left_in_memory ? 8 : 0;
  const bool adds = operand(ADDS) & 1;
  const ProductShape s(operand(SHAPE));
  std::vector<Row> left(s.rows), right(s.columns);
  if (!left_in_memory)
    read_rows(w, Descriptor(w[o[2]][lane]), s.type, s.left_transposed, 0, s.rows, left.data(),
              /*noted=*/false);
  read_rows(w, Descriptor(operand(RIGHT)), s.type, s.right_transposed, 0, s.columns, right.data(),
            /*noted=*/false);
  for (int i = 0; i < s.rows; ++i) {
    for (int j = 0; j < s.columns; ++j)
      tensor_memory.touch(tensor_memory.at(sums, s.place_of(i), j), w.id, true, /*noted=*/false);
    for (int k = 0; k < left_words; ++k)
      tensor_memory.touch(tensor_memory.at(left_at, s.place_of(i), k), w.id, false,
                          /*noted=*/false);
  }

  tensor_memory.queue.push_back([=, seen = std::exchange(w.products.open, {})]() mutable {
    for (const Transfer& piece : seen)
      if (!shared_memory.still_holds(piece))
        faults.add("shared race: a tcgen05.mma's operand changed before its wait");
    for (int i = 0; i < s.rows; ++i) {
      for (int k = 0; k < left_words; ++k)
        set_word(left[i], k, s.type, tensor_memory.at(left_at, s.place_of(i), k));
      for (int j = 0; j < s.columns; ++j) {
        u32& sum = tensor_memory.at(sums, s.place_of(i), j);
        sum = dot(left[i], right[j], adds ? sum : 0);
      }
    }
  });
}

// Calls f(warp, lane, address) in each lane, for the address that starts at operand `first`.
template <class F>
Run at_each_address(Operands o, int first, F f) {
  return [=](Warp& w, u32 mask) {
    for (int lane : Active{mask}) f(w, lane, u32(w.address(o, first, lane)));
  };
}

inline Run mbarrier(Modifiers& modifiers, Operands o) {
  modifiers.pick({"shared", "shared::cta", "shared::cluster"});
  if (modifiers.take("init"))
    return at_each_address(o, 0, [=](Warp& w, int lane, u32 address) {
      const u32 count = w[o[2]][lane];
      tensor_memory.barriers[address] = {count, count, 0, 0};
    });
  if (modifiers.take("inval"))
    return at_each_address(o, 0, [](Warp&, int, u32 address) {
      if (tensor_memory.barrier(address).queued) faults.add("an mbarrier ends before its arrival");
      else tensor_memory.barriers.erase(address);
    });
  if (modifiers.take("try_wait") && modifiers.take("parity"))
    return at_each_address(o, 1, [=](Warp& w, int lane, u32 address) {
      const Mbarrier& barrier = tensor_memory.barrier(address);
      const u32 awaited = w[o[3]][lane] & 1;
      for (; barrier.queued && barrier.phase == awaited; tensor_memory.queue.pop_front())
        tensor_memory.queue.front()();
      w[o[0]][lane] = barrier.phase != awaited;
      w.polling |= barrier.phase == awaited;
    });
  return {};
}

inline Run tcgen05(Modifiers& modifiers, Operands o) {
  modifiers.take("cta_group::1");
  modifiers.pick({"shared", "shared::cta", "shared::cluster"});
  if (modifiers.pick({"relinquish_alloc_permit", "wait::ld", "wait::st"}) >= 0) return do_nothing;
  if (modifiers.take("ld")) return move_tensor(false, modifiers, o);
  if (modifiers.take("st")) return move_tensor(true, modifiers, o);
  if (modifiers.take("alloc"))
    return [=](Warp& w, u32) {
      u32 first_column = 0;
      tensor_memory.allocate(w[o[2]][0]);
      shared_memory.access(w.id, w.address(o, 0), (u8*)&first_column, 4, true);
    };
  if (modifiers.take("dealloc"))
    return [](Warp&, u32) {
      if (!tensor_memory.queue.empty()) faults.add("a product is never waited for");
      tensor_memory.words.clear();
    };
  if (modifiers.take("commit") && modifiers.take("mbarrier::arrive::one"))
    return at_each_address(o, 0, [](Warp&, int, u32 address) {
      ++tensor_memory.barrier(address).queued;
      tensor_memory.queue.push_back([=] {
        --tensor_memory.barrier(address).queued;
        tensor_memory.barrier(address).arrive();
      });
    });
  if (modifiers.take("mma") && modifiers.pick({"kind::f16", "kind::tf32"}) >= 0) {
    const bool left_in_memory = modifiers.take("left_in_memory");  // ptx.py adds this word
    if (o.size() != 6u + left_in_memory) return {};
    return [=](Warp& w, u32 mask) {
      for (int lane : Active{mask}) queue_product(w, lane, o, left_in_memory);
    };
  }
  return {};
}
