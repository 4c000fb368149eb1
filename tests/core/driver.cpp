// Drives every kernel on random shapes and checks it against scalar code, with no Python or torch.
#include "adapted.h"
#include "codes.h"
#include "decoder.h"
#include "linear.h"

// Where the instruction exists, it vouches for the model that stands in for it elsewhere.
void check_model() {
#if defined(__AVX512BF16__)
  for (int trial = 0; trial < 1000; ++trial, owned.clear()) {
    auto factor = [] { return load_words(filled_as(BFLOAT16, 2 * W, float(upto(1000)))); };
    const vec sums = load(filled(W, -1e4, 1e4)), a = factor(), b = factor();
    const vec actual = Pairs::add(sums, a, b), modelled = modelled_dot(sums, a, b);
    require(!std::memcmp(&actual, &modelled, sizeof actual), "the model of vdpbf16ps");
  }
#endif
}

int main() {
  check_model();
  int rounds = 0;
  for (; rounds < 40; ++rounds, owned.clear()) {
    check_experts(rounds % 10 == 0), check_experts(false), check_layer(rounds % 20 == 10);
    if (HAS_QUADS && rounds % 4 == 0) check_integer_pass(rounds == 0);
    check_coded_experts(rounds % 20 == 5);
    if (rounds % 2 == 0) check_adapters(rounds == 4), check_linear(), check_projection();
    if (rounds % 5 == 0) check_likelihood(), check_counts(), check_decoder();
  }
  require(comparisons > 8 * rounds, "too few comparisons");
  std::printf("%d rounds\n", rounds);
}
