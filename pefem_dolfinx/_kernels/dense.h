/* Products of small dense matrices, for the kernels of the boundary terms. */

#include "common.h"

/* Rows are padded to a multiple of the SIMD vector length. */
#define LANES 4
#define PADDED(n) (((n) + LANES - 1) / LANES * LANES)

/* One tile of multiply(), with LANES rows from i on and width columns from m on. The tile stays in
   registers if width is a constant. */
static inline __attribute__((always_inline)) void
multiply_tile(int64_t i, int64_t m, int width, int64_t ni, int64_t nk, int64_t nm,
              const double *const *left, const scalar *restrict right, scalar *restrict out)
{
  scalar sum[LANES][2 * LANES] = {0};
  int64_t at[LANES];
  for (int a = 0; a < LANES; ++a)
    at[a] = i + a < ni ? i + a : i;
  for (int64_t k = 0; k < nk; ++k)
    for (int a = 0; a < LANES; ++a)
#pragma omp simd
      for (int b = 0; b < width; ++b)
        sum[a][b] += left[k][at[a]] * right[k * nm + m + b];
  for (int a = 0; a < LANES; ++a)
    memcpy(out + at[a] * nm + m, sum[a], width * sizeof *out);
}

/* out[i][m] = sum_k left[k][i] right[k][m], where nm is padded. */
static inline __attribute__((always_inline)) void multiply(int64_t ni, int64_t nk, int64_t nm,
                                                           const double *const *left,
                                                           const scalar *restrict right,
                                                           scalar *restrict out)
{
  for (int64_t i = 0; i < ni; i += LANES)
  {
    int64_t m = 0;
    for (; m + 2 * LANES <= nm; m += 2 * LANES)
      multiply_tile(i, m, 2 * LANES, ni, nk, nm, left, right, out);
    if (m < nm)
      multiply_tile(i, m, LANES, ni, nk, nm, left, right, out);
  }
}

static inline void add(int64_t n, scalar a, const double *restrict x, scalar *restrict y)
{
  for (int64_t i = 0; i < n; ++i)
    y[i] += a * x[i];
}
