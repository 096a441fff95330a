/* Compute the factors of the reference tensors by the chain rule:

     G[cell][pair][r][m] = sum over the coefficients C of that pair of
                           volume[cell] K[r_1][x_1] ... K[r_order][x_order] C[cell][m].

   A pair is a test component and a trial component. x are the physical axes of a coefficient's
   derivatives, and r are the reference axes. Each tuple of axes is encoded as the digits of one
   number in base tdim. */

#include "common.h"

/* chain.py mirrors this structure. */
typedef struct
{
  const scalar *moments; /* [cell * stride + m] */
  int64_t stride, pair, x;
} coefficient;

/* G must be zero on entry, and its rows have length width. chain[] is a work array of 2 tdim^(2
   order) entries. */
VECTORISED void pefem_chain(int64_t num_cells, int64_t tdim, int64_t order, int64_t num_pairs,
                            int64_t num_moments, int64_t width, const double *K,
                            const double *volume, int64_t num_coefficients,
                            const coefficient *coefficients, double *chain, scalar *G)
{
  for (int64_t cell = 0; cell < num_cells; ++cell, K += tdim * tdim, G += num_pairs * width)
  {
    /* Build chain[x][r] as a Kronecker product, with one factor K at a time. */
    double *now = chain;
    int64_t size = 1;
    *now = volume[cell];
    for (int64_t o = 0; o < order; ++o)
    {
      double *next = now + size * size;
      for (int64_t x = 0; x < size; ++x)
        for (int64_t y = 0; y < tdim; ++y)
          for (int64_t r = 0; r < size; ++r)
            for (int64_t s = 0; s < tdim; ++s)
              next[((x * tdim + y) * size + r) * tdim + s] = now[x * size + r] * K[s * tdim + y];
      now = next, size *= tdim;
    }

    for (const coefficient *e = coefficients; e < coefficients + num_coefficients; ++e)
    {
      const scalar *restrict C = e->moments + cell * e->stride;
      const double *restrict factors = now + e->x * size;
      scalar *restrict row = G + e->pair * width;
      if (num_moments == 1)
        for (int64_t r = 0; r < size; ++r)
          row[r] += factors[r] * *C;
      else
        for (int64_t r = 0; r < size; ++r)
          for (int64_t m = 0; m < num_moments; ++m)
            row[r * num_moments + m] += factors[r] * C[m];
    }
  }
}
