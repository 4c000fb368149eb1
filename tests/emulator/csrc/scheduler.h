// Runs a grid a block at a time, and a block a warp at a time from one barrier to the next.
#pragma once

#include <numeric>
#include <random>

#include "memory.h"

constexpr long MOST_STEPS = 20'000'000;  // of one warp between two barriers
constexpr int MOST_POLLS = 1000;

// The start of CUlaunchConfig.
struct Sizes {
  u32 grid[3], block[3], shared;
};

// Takes the lanes that run next. The earliest go first, so lanes that have parted join again.
inline std::pair<int, u32> take_path(const Kernel& kernel, Warp& w) {
  const auto path = std::ranges::find_if(w.paths, [&](const auto& path) {
    const auto kind = kernel.code.at(path.first).kind;
    return w.paths.size() == 1 || (kind != Instruction::WHOLE_WARP && kind != Instruction::BARRIER);
  });
  if (path == w.paths.end()) throw std::runtime_error("lanes wait at different instructions");
  const std::pair<int, u32> taken = *path;
  w.paths.erase(path);
  return taken;
}

inline u32 guarded_lanes(const Instruction& instruction, Warp& w) {
  if (instruction.guard < 0) return ALL_LANES;
  const Register& guard = w[instruction.guard];
  u32 mask = 0;
  for (int lane = 0; lane < LANES; ++lane) mask |= u32(guard[lane] & 1) << lane;
  return instruction.negated ? ~mask : mask;
}

// Runs a warp up to its next barrier, an mbarrier that is not ready, or its end.
inline void advance(const Kernel& kernel, Warp& w) {
  for (long steps = 0; !w.paths.empty();)
    for (auto [at, lanes] = take_path(kernel, w);; ++at) {
      if (++steps > MOST_STEPS) throw std::runtime_error("a warp does not end");
      const Instruction& instruction = kernel.code.at(at);
      const u32 mask = lanes & guarded_lanes(instruction, w);
      faults.instruction = at;
      if (instruction.run && mask) instruction.run(w, mask);

      const bool branches = instruction.kind == Instruction::BRANCH;
      const bool waits = instruction.kind == Instruction::BARRIER || w.polling;
      const u32 leaving = branches || instruction.kind == Instruction::EXIT ? mask : 0;
      if (!leaving && !waits && w.paths.empty()) continue;
      if (leaving && branches) w.paths[instruction.target] |= leaving;
      if (lanes & ~leaving) w.paths[at + 1] |= lanes & ~leaving;
      if (waits) return;
      break;
    }
}

inline void run_to_barrier(const Kernel& kernel, const std::vector<Warp*>& warps) {
  std::vector<Warp*> busy = warps;
  for (int polls = 0; !busy.empty(); ++polls) {
    if (polls == MOST_POLLS) throw std::runtime_error("an mbarrier never completes");
    for (Warp* w : busy) advance(kernel, *w);
    std::erase_if(busy, [](Warp* w) { return !std::exchange(w->polling, false); });
  }
  for (const Warp* w : warps)
    if (w->paths != warps[0]->paths) throw std::runtime_error("warps wait at different barriers");
}

inline std::vector<Warp*> new_warps(const Kernel& kernel, const Sizes& sizes,
                                    const std::vector<u64>& parameters) {
  static std::vector<Warp> pool(32);  // their registers take megabytes
  std::vector<Warp*> warps;
  for (u32 id = 0; id < sizes.block[0] / LANES; ++id) {
    Warp& w = *warps.emplace_back(&pool.at(id));
    w.id = id;
    w.polling = false;
    w.registers.resize(std::max(w.registers.size(), kernel.initial.size()));
    for (size_t i = 0; i < kernel.initial.size(); ++i) w[i].fill(kernel.initial[i]);
    for (size_t i = 0; i < parameters.size(); ++i) w[PARAMETERS + i].fill(parameters[i]);
    for (int axis = 0; axis < 3; ++axis) w[GRID_X + axis].fill(sizes.grid[axis]);
    w[THREADS].fill(sizes.block[0]);
    std::iota(w[TID].begin(), w[TID].end(), id * LANES);
    std::iota(w[LANE].begin(), w[LANE].end(), 0);
  }
  return warps;
}

// `order` 0 runs blocks and warps by rising index. Any other is the seed of a shuffle.
inline void run_grid(const Kernel& kernel, const Sizes& sizes, const std::vector<u64>& parameters,
                     int order) {
  std::mt19937 random(order);
  std::vector<Warp*> warps = new_warps(kernel, sizes, parameters);
  std::vector<u32> blocks(sizes.grid[0] * sizes.grid[1] * sizes.grid[2]);
  std::iota(blocks.begin(), blocks.end(), 0);
  if (order) std::ranges::shuffle(blocks, random);
  ticks = {};
  for (u32 block : blocks) {
    ticks.block_began = ticks.now + 1;
    shared_memory.begin_block(sizes.shared);
    for (Warp* w : warps) {
      w->paths = {{0, ALL_LANES}};
      w->copies = w->products = {};
      for (u32 axis = 0, rest = block; axis < 3; rest /= sizes.grid[axis++])
        (*w)[BLOCK_X + axis].fill(rest % sizes.grid[axis]);
    }
    while (!warps[0]->paths.empty()) {
      ++ticks.now;
      if (order) std::ranges::shuffle(warps, random);
      run_to_barrier(kernel, warps);
    }
  }
}
