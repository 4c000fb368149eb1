// Drives every kernel on random shapes and checks it against scalar code, with no Python or torch.
#include "decoder.h"
#include "layer.h"

int main() {
  int rounds = 0;
  for (; rounds < 40; ++rounds, owned.clear()) {
    check_experts(rounds % 20 == 0), check_layer(rounds % 20 == 10);
    if (rounds % 5 == 0) check_likelihood(), check_counts(), check_decoder();
  }
  require(comparisons > 8 * rounds, "too few comparisons");
  std::printf("%d rounds\n", rounds);
}
