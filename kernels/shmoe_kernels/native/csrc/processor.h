// What the processor can run, and how it likes its memory read.
#pragma once

#include "simd.h"

#if defined(__x86_64__)
#include <cpuid.h>
#if defined(__linux__)
#include <sys/syscall.h>
#include <unistd.h>
#endif
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

// Mirrors `Feature` in builds.py.
enum Feature : i64 {
  HAS_AVX2 = 1,
  HAS_AVX512 = 2,
  HAS_AVX512_BF16 = 4,
  HAS_AMX = 8,
  HAS_BFDOT = 16,
  HAS_AVX512_VNNI = 32,
  HAS_SDOT = 64,
  IS_INTEL = 128,  // asked only of those with AVX-512
};

// Linux lets a process use the matrix unit once it has asked.
inline bool may_use_amx() {
#if defined(__x86_64__) && defined(__linux__)
  constexpr long REQUEST_PERMISSION = 0x1023, TILE_DATA = 18;
  return syscall(SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA) == 0;
#else
  return false;
#endif
}

inline i64 cpu_features() {
#if defined(__x86_64__)
  // The builtins also ask whether the system saves the registers. F16C is older than AVX2.
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  if (!__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl") ||
      !__builtin_cpu_supports("avx512bw"))
    return HAS_AVX2;
  unsigned base[4] = {}, more[4] = {};  // older compilers have no names for these bits
  __get_cpuid_count(7, 0, base, base + 1, base + 2, base + 3);
  __get_cpuid_count(7, 1, more, more + 1, more + 2, more + 3);
  const bool bfloat16 = more[0] >> 5 & 1, vnni = base[2] >> 11 & 1;
  const bool amx = base[3] >> 22 & 1 && base[3] >> 25 & 1 && may_use_amx();
  return HAS_AVX2 | HAS_AVX512 | bfloat16 * HAS_AVX512_BF16 | amx * HAS_AMX |
         vnni * HAS_AVX512_VNNI | bool(__builtin_cpu_is("intel")) * IS_INTEL;
#elif defined(__aarch64__) && defined(__linux__)
  const bool bfloat16 = getauxval(AT_HWCAP2) >> 14 & 1, dots = getauxval(AT_HWCAP) >> 20 & 1;
  return bfloat16 * HAS_BFDOT | dots * HAS_SDOT;  // HWCAP2_BF16 and HWCAP_ASIMDDP
#else
  return 0;
#endif
}

// Whether to read weights as one run of memory, which AMD's AVX-512 cores fetch fastest. Others
// keep the blocks that were tuned on them. Tests set it either way.
#if defined(__AVX512F__)
inline bool reads_in_one_run = (__builtin_cpu_init(), __builtin_cpu_is("amd"));
#else
inline bool reads_in_one_run = false;
#endif

// Those cores also gain by fetching into the first cache. Others would run out of its buffers.
INLINE void fetch_weights(const void* line) {
  if (reads_in_one_run) __builtin_prefetch(line, 0, 3);
  else __builtin_prefetch(line, 0, 2);
}
