// A warp, whose 32 lanes run in lock step, and the code that it runs.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;
using std::bit_cast;

constexpr int LANES = 32;
constexpr u32 ALL_LANES = ~0u;

// The set bits of a mask: `for (int lane : Active{mask})`.
struct Active {
  u32 mask;

  Active begin() const { return *this; }
  Active end() const { return {0}; }
  int operator*() const { return std::countr_zero(mask); }
  void operator++() { mask &= mask - 1; }
  bool operator==(const Active&) const = default;
};

// An instruction reads only the bits of its own type.
using Register = std::array<u64, LANES>;

// The first registers. Mirrors SPECIAL in ptx.py.
enum { TID, LANE, BLOCK_X, BLOCK_Y, BLOCK_Z, GRID_X, GRID_Y, GRID_Z, THREADS, PARAMETERS };

// Every operand is a register's number, constants too. An address is two: a base and an offset.
using Operands = std::vector<int>;

// Bytes on their way to or from shared memory.
struct Transfer {
  u32 at, size;
  u8 data[16];
};

// Transfers are committed in groups, and a wait completes the oldest groups.
struct Queue {
  std::vector<Transfer> open;
  std::deque<std::vector<Transfer>> groups;
};

struct Warp {
  int id;
  std::vector<Register> registers;
  std::map<int, u32> paths;  // the lanes that wait at each instruction
  Queue copies, products;    // of cp.async, and of wgmma
  bool polling;              // on an mbarrier

  Register& operator[](int operand) { return registers[operand]; }
  u64 address(const Operands& o, int first, int lane = 0) const {
    return registers[o[first]][lane] + registers[o[first + 1]][lane];
  }
};

// What an instruction does, for the lanes in `mask`. An empty one means that it is not known.
using Run = std::function<void(Warp&, u32 mask)>;
inline void do_nothing(Warp&, u32) {}

struct Instruction {
  enum Kind { PLAIN, WHOLE_WARP, BARRIER, BRANCH, EXIT };

  Run run;
  Kind kind;
  int guard;  // a predicate's register, or -1
  bool negated;
  int target;  // of a branch
};

struct Kernel {
  std::vector<Instruction> code;
  std::vector<u64> initial;  // each register's value
};

// An opcode's words that no decoder has yet understood. If any is left, the opcode is refused.
struct Modifiers {
  std::vector<std::string> words;

  bool take(const std::string& word) { return std::erase(words, word); }

  // Takes the first of the choices that is there, and gives its position, or -1.
  int pick(std::initializer_list<const char*> choices) {
    for (auto choice = choices.begin(); choice != choices.end(); ++choice)
      if (take(*choice)) return choice - choices.begin();
    return -1;
  }
};

// o[0] = f(o[1], ..., o[4]), in each lane.
template <class F>
Run lane_by_lane(Operands o, F f) {
  o.resize(5, o[0]);
  return [=](Warp& w, u32 mask) {
    const Register &a = w[o[1]], &b = w[o[2]], &c = w[o[3]], &d = w[o[4]];
    Register result;
    for (int lane = 0; lane < LANES; ++lane) result[lane] = f(a[lane], b[lane], c[lane], d[lane]);
    if (mask == ALL_LANES) w[o[0]] = result;
    else
      for (int lane : Active{mask}) w[o[0]][lane] = result[lane];
  };
}

// The same for an expression in the bits a, b, c and d of the operands `o`.
#define BITS(result) lane_by_lane(o, [=](u64 a, u64 b, u64 c, u64 d) -> u64 { return result; })
