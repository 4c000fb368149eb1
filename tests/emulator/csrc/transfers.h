// Loads, stores and asynchronous copies.
#pragma once

#include "integers.h"
#include "memory.h"

// A load's operands are its values and then the address. A store's are the other way round.
struct Access {
  int count, address, first_value;

  Access(bool writes, const Operands& o, int address_operands = 2)
      : count(o.size() - address_operands),
        address(writes ? 0 : count),
        first_value(writes ? address_operands : 0) {}
};

inline Run load_or_store(bool writes, Modifiers& modifiers, Type t, Operands o) {
  if (modifiers.take("param")) return WHOLE(a);
  const bool is_global = modifiers.take("global");
  if (!is_global && modifiers.pick({"shared", "shared::cta"}) < 0) return {};
  modifiers.pick({"v2", "v4", "v8"});
  modifiers.take("nc");
  modifiers.pick({"L1::evict_first", "L1::evict_last"});
  const Access access(writes, o);
  const int each = t.bits / 8, size = access.count * each;
  return [=](Warp& w, u32 mask) {
    for (int lane : Active{mask}) {
      u8 data[32 + sizeof(u64)] = {};  // whole registers are copied, so the last may stick out
      const auto value = [&](int i) -> u64& { return w[o[access.first_value + i]][lane]; };
      const u64 address = w.address(o, access.address, lane);
      for (int i = 0; writes && i < access.count; ++i) memcpy(data + i * each, &value(i), 8);
      if (is_global) global_memory.access(w.id, address, data, size, size, writes);
      else shared_memory.access(w.id, address, data, size, writes);
      for (int i = 0; !writes && i < access.count; ++i) {
        memcpy(&value(i), data + i * each, 8);
        value(i) = t.extend(value(i));
      }
    }
  };
}

inline Run commit_group(Queue Warp::*queue) {
  return [=](Warp& w, u32) { (w.*queue).groups.push_back(std::exchange((w.*queue).open, {})); };
}

// Finishes the oldest groups, until no more are left than the operand `allowed` says.
template <class Finish>
Run wait_group(Queue Warp::*queue, int allowed, Finish finish) {
  return [=](Warp& w, u32) {
    for (auto& groups = (w.*queue).groups; groups.size() > w[allowed][0]; groups.pop_front())
      for (Transfer& transfer : groups.front()) finish(w, transfer);
  };
}

inline Run copy_async(Modifiers& modifiers, Operands o) {
  if (modifiers.take("commit_group")) return commit_group(&Warp::copies);
  if (modifiers.take("wait_group"))
    return wait_group(&Warp::copies, o[0], [](Warp& w, Transfer& transfer) {
      shared_memory.copy(w.id, transfer, /*lands=*/true);
    });
  if (modifiers.pick({"ca", "cg"}) < 0 || modifiers.pick({"shared", "shared::cta"}) < 0 ||
      !modifiers.take("global"))
    return {};
  enum { TO = 0, FROM = 2, SIZE = 4 };
  return [=](Warp& w, u32 mask) {
    for (int lane : Active{mask}) {
      Transfer transfer{u32(w.address(o, TO, lane)), u32(w[o[SIZE]][lane]), {}};
      const u32 read = w[o.back()][lane];  // the rest is zeros
      if (read > transfer.size) throw std::runtime_error("cp.async reads more than it copies");
      if (read)
        global_memory.access(w.id, w.address(o, FROM, lane), transfer.data, read, transfer.size,
                             false);
      shared_memory.copy(w.id, transfer, /*lands=*/false);
      w.copies.open.push_back(transfer);
    }
  };
}

// ldmatrix and stmatrix. For each 8 x 8 matrix, eight lanes give the rows' addresses, and every
// lane holds two neighbouring values.
inline Run move_matrices(bool writes, Modifiers& modifiers, Type t, Operands o) {
  if (t.bits != 16 || !modifiers.take("m8n8")) return {};
  modifiers.pick({"x1", "x2", "x4"});
  modifiers.pick({"shared", "shared::cta"});
  const bool transposed = modifiers.take("trans");
  const Access access(writes, o);
  return [=](Warp& w, u32) {
    Register addresses;  // a load may overwrite their register
    for (int lane = 0; lane < LANES; ++lane) addresses[lane] = w.address(o, access.address, lane);
    for (int matrix = 0; matrix < access.count; ++matrix) {
      u16 rows[8][8];
      const auto held = [&](int lane, int half) -> u16& {
        const int row = lane / 4, column = lane % 4 * 2 + half;
        return transposed ? rows[column][row] : rows[row][column];
      };
      Register& pairs = w[o[access.first_value + matrix]];
      for (int lane = 0; writes && lane < LANES; ++lane)
        for (int half : {0, 1}) held(lane, half) = pairs[lane] >> 16 * half;
      for (int row = 0; row < 8; ++row)
        shared_memory.access(w.id, addresses[8 * matrix + row], (u8*)rows[row], 16, writes);
      for (int lane = 0; !writes && lane < LANES; ++lane)
        pairs[lane] = held(lane, 0) | u32(held(lane, 1)) << 16;
    }
  };
}
