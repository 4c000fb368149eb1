// Turns each PTX instruction into a closure, and gives ptx.py its entry points. An opcode or a
// modifier that no decoder knows is refused, never skipped.
#include <sstream>

#include "exchanges.h"
#include "scheduler.h"
#include "tensor_memory.h"

static Run decode(const std::string& name, Modifiers& modifiers, Operands o) {
  const std::vector<Type> types = take_types(modifiers);
  const Type t = types.empty() ? Type{} : types.back();
  if (name == "mov") return BITS(a);
  if (name == "pack") return pack(t, o);  // ptx.py gives a mov with braces these two names
  if (name == "unpack") return unpack(t, o);
  if (name == "selp") return BITS(c & 1 ? a : b);
  if (name == "setp") return compare(modifiers, t, o);
  if (name == "cvt") return convert(modifiers, types[0], t, o);
  if (name == "cvta") {
    modifiers.take("to");
    return modifiers.take("global") ? BITS(a) : modifiers.take("shared") ? BITS(u32(a)) : Run{};
  }
  if (name == "ld" || name == "st") return load_or_store(name == "st", modifiers, t, o);
  if (name == "ldmatrix") return move_matrices(false, modifiers, t, o);
  if (name == "stmatrix") return move_matrices(true, modifiers, t, o);
  if (name == "cp" && modifiers.take("async")) return copy_async(modifiers, o);
  if (name == "mma") return mma(modifiers, types, o);
  if (name == "wgmma") return wgmma(modifiers, types, o);
  if (name == "tcgen05") return tcgen05(modifiers, o);
  if (name == "mbarrier") return mbarrier(modifiers, o);
  if (name == "elect") return elect(o);
  if (name == "shfl") return shuffle(modifiers, o);
  if (name == "redux") return reduce(modifiers, t, o);
  if (name == "bar" && modifiers.take("warp")) return do_nothing;
  if (name == "fence" && modifiers.take("proxy") && modifiers.take("async")) {
    modifiers.take("shared::cta");
    return do_nothing;
  }
  if (types.size() > 1) {  // sm_100 adds a half, or a product of two, to a float
    modifiers.take("rn");
    if (types[0].bits != 32) return {};
    if (name == "add") return BITS(F32.round(t.value(a) + F32.value(b)));
    return name == "fma" ? BITS(F32.round(fmaf(t.value(a), t.value(b), F32.value(c)))) : Run{};
  }
  return (t.is_float() ? float_arithmetic : integer_arithmetic)(name, modifiers, t, o);
}

extern "C" {

Kernel* new_kernel(const u64* initial, int count) {
  return new Kernel{{}, {initial, initial + count}};
}

// Returns whether it knows the instruction.
bool add_instruction(Kernel* kernel, const char* opcode, int guard, int negated,
                     const int* operands, int count) {
  Modifiers modifiers;
  std::string name;
  std::istringstream words(opcode);
  getline(words, name, '.');
  for (std::string word; getline(words, word, '.');) modifiers.words.push_back(word);
  const auto kind = modifiers.take("sync") ? Instruction::WHOLE_WARP : Instruction::PLAIN;
  modifiers.take("aligned");
  modifiers.take("uni");

  Instruction instruction{{}, kind, guard, bool(negated), 0};
  const bool is_barrier = name == "bar" || name == "barrier";
  if (name == "bra") {
    instruction.kind = Instruction::BRANCH;
    instruction.target = kernel->initial[operands[0]];
  } else if (name == "ret") {
    instruction.kind = Instruction::EXIT;
  } else if (is_barrier && modifiers.words.empty() && count == 1 && guard < 0) {
    instruction.kind = Instruction::BARRIER;
  } else {
    instruction.run = decode(name, modifiers, {operands, operands + count});
    if (!instruction.run) return false;
  }
  kernel->code.push_back(instruction);
  return modifiers.words.empty();
}

// Returns a line for each fault: its instruction's number, how often it happened, and what it is.
const char* launch(Kernel* kernel, const Sizes* sizes, const u64* parameters, const Region* regions,
                   int count, int order, int noise_seed) {
  noise = noise_seed;
  faults = {};
  global_memory.begin_launch(regions, count);
  try {
    run_grid(*kernel, *sizes, {parameters, parameters + count}, order);
  } catch (const std::exception& error) {
    faults.add(error.what());
  }
  static std::string report;
  report.clear();
  for (const auto& [fault, times] : faults.counts)
    report += std::to_string(fault.first) + " " + std::to_string(times) + " " + fault.second + "\n";
  return report.c_str();
}
}
