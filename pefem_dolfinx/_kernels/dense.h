/* Products of small dense matrices, for the kernels of the boundary terms. */

#include "common.h"

/* Rows are padded to a multiple of the SIMD vector length. */
#define LANES 4
#define PADDED(n) (((n) + LANES - 1) / LANES * LANES)

/* out[i][m] = sum_k left[k][i] right[k][m], in blocks that stay in registers. */
static inline void multiply(int64_t ni, int64_t nk, int64_t nm, const double *const *left,
                            const scalar *restrict right, scalar *restrict out)
{
  for (int64_t i = 0; i < ni; i += LANES)
    for (int64_t m = 0; m < nm; m += LANES)
    {
      scalar sum[LANES][LANES] = {0};
      int64_t at[LANES];
      for (int a = 0; a < LANES; ++a)
        at[a] = i + a < ni ? i + a : i;
      for (int64_t k = 0; k < nk; ++k)
        for (int a = 0; a < LANES; ++a)
#pragma omp simd
          for (int b = 0; b < LANES; ++b)
            sum[a][b] += left[k][at[a]] * right[k * nm + m + b];
      for (int a = 0; a < LANES; ++a)
        memcpy(out + at[a] * nm + m, sum[a], sizeof sum[a]);
    }
}

static inline void add(int64_t n, scalar a, const double *restrict x, scalar *restrict y)
{
  for (int64_t i = 0; i < n; ++i)
    y[i] += a * x[i];
}
