// Prints the feature bits by which the loader chooses a build.
#include <cstdio>

#include "processor.h"

int main() { std::printf("%d\n", int(cpu_features())); }
