// Global and shared memory. Each access is checked for its bounds, for races, and for reading what
// nobody wrote.
#pragma once

#include "warp.h"

// These two are mirrored in ptx.py.
constexpr int TAG_SHIFT = 56;  // a pointer's top byte names its argument, so it cannot stray
constexpr u32 SHARED_BASE = 1024;

// What a pointer argument may reach. Mirrors Region in ptx.py.
struct Region {
  u8* start;
  u64 size;
  u8* written;  // a flag for each byte, or null for an input
};

// How often each fault happened at each instruction.
struct Faults {
  int instruction;  // the one that is running
  std::map<std::pair<int, std::string>, long> counts;

  void add(const std::string& what) { ++counts[{instruction, what}]; }
};
inline Faults faults;

// It ticks at each barrier and each new block, so accesses at the same time have no order.
struct Clock {
  u32 now, block_began;
};
inline Clock ticks;

// Who last touched a byte, and when.
struct History {
  u32 written_at, read_at, readers;
  u8 writer;
  bool in_flight, read_by_another_block;

  // Notes an access, and gives its race, or null. Two warps may store the same value.
  const char* touch(int warp, bool writes, bool changes) {
    const char* race = nullptr;
    if (written_at == ticks.now && writer != warp && (!writes || changes))
      race = writes ? "race: two warps write" : "race: read after another warp's write";
    if (writes && changes && read_at == ticks.now && readers & ~(1u << warp))
      race = "race: write after another warp's read";
    if (writes) {
      written_at = ticks.now;
      writer = warp;
    } else {
      readers = (read_at == ticks.now ? readers : 0) | 1u << warp;
      read_at = ticks.now;
    }
    return race;
  }
};

struct GlobalMemory {
  std::vector<Region> regions;  // one for each parameter
  std::vector<std::vector<History>> histories;

  void begin_launch(const Region* first, int count) {
    regions.assign(first, first + count);
    histories.clear();
    for (const Region& region : regions) histories.emplace_back(region.written ? region.size : 0);
  }

  void access(int warp, u64 address, u8* data, u32 size, u32 alignment, bool writes) {
    const u64 argument = (address >> TAG_SHIFT) - 1;
    const auto report = [&](const std::string& what) {
      faults.add("global " + what + ", argument " + std::to_string(i64(argument)));
    };
    if (address % alignment) report("misaligned");
    const Region region = argument < regions.size() ? regions[argument] : Region{};
    const u64 at = address % (1ull << TAG_SHIFT) - u64(region.start);
    if (at > region.size || at + size > region.size) {
      if (!writes) memset(data, 0xff, size);
      return report(writes ? "write out of bounds" : "read out of bounds");
    }
    if (writes && !region.written) return report("write to an input");

    const char* wrong = nullptr;
    for (u32 i = 0; region.written && i < size; ++i) {
      History& byte = histories[argument][at + i];
      const auto by_another_block = [](u32 time) { return time && time < ticks.block_began; };
      byte.read_by_another_block |= by_another_block(byte.read_at);
      if (!writes && !region.written[at + i]) wrong = "read of what nobody wrote";
      if (by_another_block(byte.written_at) || (writes && byte.read_by_another_block))
        wrong = "race: between blocks";
      if (auto race = byte.touch(warp, writes, data[i] != region.start[at + i])) wrong = race;
      region.written[at + i] |= writes;
    }
    if (wrong) report(wrong);
    if (writes) memcpy(region.start + at, data, size);
    else memcpy(data, region.start + at, size);
  }
};
inline GlobalMemory global_memory;

struct SharedMemory {
  std::vector<u8> bytes;
  std::vector<History> histories;

  void begin_block(u32 size) {
    bytes.assign(size, 0xff);
    histories.assign(size, {});
  }

  // An access that is not `noted` is checked against earlier ones, but later ones ignore it.
  void access(int warp, u32 address, u8* data, u32 size, bool writes, bool noted = true) {
    const u64 at = u32(address - SHARED_BASE);
    if (address % size) faults.add("shared misaligned");
    if (at + size > bytes.size()) return faults.add("shared out of bounds");
    const char* wrong = nullptr;
    for (u32 i = 0; i < size; ++i) {
      History byte = histories[at + i];
      if (!writes && !byte.written_at) wrong = "read of what nobody wrote";
      if (auto race = byte.touch(warp, writes, data[i] != bytes[at + i])) wrong = race;
      if (byte.in_flight) wrong = "race: cp.async has not been waited for";
      if (noted) histories[at + i] = byte;
    }
    if (wrong) faults.add(std::string("shared ") + wrong);
    if (writes) memcpy(&bytes[at], data, size);
    else memcpy(data, &bytes[at], size);
  }

  // A copy may land at any time between its start and its wait. Meanwhile its bytes hold NaN.
  void copy(int warp, Transfer transfer, bool lands) {
    const u64 at = u32(transfer.at - SHARED_BASE);
    if (at + transfer.size > bytes.size()) return faults.add("shared out of bounds");
    for (u32 i = 0; i < transfer.size; ++i) {
      const bool was_in_flight = std::exchange(histories[at + i].in_flight, false);
      if (lands) continue;
      transfer.data[i] = 0xff;
      bytes[at + i] = was_in_flight ? 0xff : 0;  // so that it counts as a change, whatever it held
    }
    access(warp, transfer.at, transfer.data, transfer.size, true);
    for (u32 i = 0; i < transfer.size; ++i) histories[at + i].in_flight = !lands;
  }

  bool still_holds(const Transfer& seen) const {
    return !memcmp(seen.data, &bytes.at(seen.at - SHARED_BASE), seen.size);
  }
};
inline SharedMemory shared_memory;
