/* Prints one core's peak rate of fused multiply-adds, in GFLOP/s, on the vectors that the kernels use. */
#include <stdio.h>
#include <time.h>

#include "vectors.h"

enum { CHAINS = 12, ROUNDS = 100000000 };

int main(int argc, char **argv) {
  vec sum[CHAINS], factor = splat(0.5 * argc), total = splat(0);
  for (int k = 0; k < CHAINS; k++) sum[k] = splat(k);
  clock_t start = clock();
  for (int round = 0; round < ROUNDS; round++)
#pragma GCC unroll 12
    for (int k = 0; k < CHAINS; k++) sum[k] = sum[k] * factor + factor;
  double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
  for (int k = 0; k < CHAINS; k++) total += sum[k];
  printf("%g\n", 2.0 * LANES * CHAINS * ROUNDS / seconds / 1e9);
  return total[0] < 0;
}
